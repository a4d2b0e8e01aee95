import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from haulplan.model.errors import InputError
from haulplan.model.numerals import DecimalMark, parse_number
from haulplan.model.units import exact_rate, parse_checksum, parse_duration, parse_rate, parse_size

READ = {
    parse_rate: {
        64_000: ["512kbit/s", "512 kbps", "512 Kb/s", "512 kilobits per second", "64 kB/s", "64 ko/s"],
        524_288: ["512 KiB/s"],
        187_500_000: ["1,5 Gbit/s", "1.5Gbps", "1\xa0500 Mbit/s", "1.5e9 bit/s", "675 GB/h"],
        1_250_000_000: ["10GbE", "10 Gbit"],
        4 * 2**40: ["4 TiB/s"],
        1: ["1 B/s"],
        0: ["0", "0 Gbit/s"],
    },
    parse_size: {
        1_500_000: ["1500000", "1,500,000", "1.500.000", "1'500'000", "1.5 MB", "1,5mb", "1.5M", "1.5E+06"],
        2**30: ["1 GiB", "1Gi", "1024 mebibytes"],
        10**18 - 1: ["999999999999999999"],
    },
    parse_duration: {
        5400: ["90min", "1h30", "1h 30m", "1 hour and 30 minutes", "1,5 h", "1:30:00", "PT1H30M"]
    },
    parse_checksum: {"adler32:00620062": ["adler32:00620062", "adler32:620062", "ADLER32:0X620062"]},
}


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [(parse, text, value) for parse in READ for value, texts in READ[parse].items() for text in texts],
)
def test_usual_spellings(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_rate, "512k", "bits or bytes: write 512 kbit/s or 512 kB/s"),
        (parse_rate, "512", "bits or bytes: write 512 bit/s or 512 B/s"),
        (parse_rate, "10 gb/s", "bits or bytes"),
        (parse_rate, "10 MBPS", "bits or bytes"),
        (parse_rate, "10 GB", "a size, not a rate"),
        (parse_rate, "-1 B/s", "negative"),
        (parse_rate, "NaN", "not a rate"),
        (parse_rate, "1e999 B/s", "not a number"),
        (parse_rate, "9 PB/s", "limit"),
        (parse_size, "1,500 GB", "ambiguous: write 1500 or 1.5"),
        (parse_size, "10 Gb", "bits or bytes"),
        (parse_size, "1.5", "whole number of bytes"),
        (parse_size, "1,2,3", "not a number"),
        (parse_duration, "1:30", "write 1h30m or 1m30s"),
        (parse_duration, "1700000000000", "century"),
        (parse_checksum, "md5:abc", "32 hexadecimal digits"),
    ],
)
def test_what_is_in_doubt_is_refused_with_a_remedy(parse, text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_a_known_decimal_mark_settles_a_number():
    assert [parse_number(text, DecimalMark.COMMA) for text in ("1,500", "1.500", "1.5")] == [1.5, 1500, 1.5]
    assert [parse_number(text, DecimalMark.POINT) for text in ("1,500", "1.500")] == [1500, 1.5]
    with pytest.raises(InputError, match="ambiguous"):
        parse_number("1.500", DecimalMark.UNKNOWN)


@given(st.floats(0, 2**43))
def test_an_exact_rate_reads_back(bytes_per_s):
    assert math.isclose(parse_rate(exact_rate(bytes_per_s)), bytes_per_s, rel_tol=0)
