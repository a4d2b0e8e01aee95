from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from haulplan.model.calendar import OneOffLimit, RecurringLimit, capacity_steps
from haulplan.model.errors import InputError
from haulplan.model.times import DateOrder, format_time, parse_time

PARIS = ZoneInfo("Europe/Paris")
EVERY_DAY = frozenset(range(7))


def at(text):
    return datetime.fromisoformat(text).timestamp()


NOW_S = at("2027-03-24T22:00+01:00")
SIX_TOMORROW = """
    06:00; 6am; 6:00 A.M.; 6h00 CET; 05:00Z; 05:00 UTC; tomorrow 06:00; 06:00 tomorrow; Thursday at 6:00;
    8h; in 8 hours; +480min; now+7h60m; 7 hours and 60 minutes; PT8H; 1805950800; 2027-03-25T05:00:00Z;
    2027-03-25 06:00; 2027-03-25 06:00:00 +0100; 2027-03-25 00:00 -05:00; 20270325T060000; 2027/03/25 6:00;
    25/03/2027 06:00; 3/25/27 6:00 AM; 25.03.2027 06:00; 25-Mar-2027 06:00; March 25th, 2027 6:00 am;
    Thu, 25 Mar 2027 05:00:00 GMT; Thu Mar 25 06:00:00 CET 2027; 2027-03-25 14:00 Asia/Tokyo;
    2027-03-25T06:00+01:00[Europe/Paris]; 2027-03-25 06:00 GMT+1; 2027-03-25t05:00:00z
"""


@pytest.mark.parametrize(
    "text",
    [text.strip() for text in SIX_TOMORROW.split(";")],
)
def test_usual_spellings(text):
    assert parse_time(text, now_s=NOW_S, zone=PARIS) == at("2027-03-25T05:00Z")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2027", "3 April or 4 March: write 2027-04-03 or 2027-03-04"),
        ("2027-10-31 02:30", r"occurs twice.*02:30:00\+02:00 or .*02:30:00\+01:00"),
        ("2027-03-28 02:30", "does not occur"),
        ("1805950800000", "milliseconds"),
        ("30", "needs a unit"),
        ("9999-01-01", "2200"),
        ("1969-01-01T00:00Z", "1970"),
        ("2027-02-30", "not a time"),
        ("25:00", "not a time"),
        ("18/1/7 06:00", "before 1970"),
        ("06:00 Paris", "did you mean 'Europe/Paris'"),
        ("06:00 IST", "not a time zone"),
        ("1a,," * 24 + "!", "not a time"),
    ],
)
def test_doubtful_and_absurd_times(text, message):
    with pytest.raises(InputError, match=message):
        parse_time(text, now_s=NOW_S, zone=PARIS)


def test_the_date_order_settles_a_date():
    days = [parse_time("03/04/2027", now_s=0, zone=UTC, date_order=order) for order in DateOrder]
    assert days == [at("2027-04-03T00:00Z"), at("2027-03-04T00:00Z")]


def test_a_time_of_day_is_read_and_shown_in_the_askers_zone():
    tokyo = ZoneInfo("Asia/Tokyo")
    assert format_time(parse_time("06:00", now_s=NOW_S, zone=tokyo), tokyo) == "2027-03-26 06:00:00 JST"


def limited(rules, start, end):
    """The start in UTC, and the minutes, of each limited stretch."""
    steps = capacity_steps(100.0, rules, at(f"{start}T12:00Z"), at(f"{end}T12:00Z"))
    return [(format_time(a, UTC)[5:16], (b - a) / 60) for a, b, rate in steps if rate < 100]


def daily(start_h, end_h, zone, rate=1.0):
    return RecurringLimit(EVERY_DAY, int(start_h * 60), int(end_h * 60), zone, rate)


def test_a_limit_across_midnight_returns_every_day():
    nights = [(f"01-0{day} 22:00", 480) for day in (1, 2, 3)]
    assert limited([daily(22, 6, "UTC")], "2027-01-01", "2027-01-04") == nights
    in_three = [daily(0, 6, "UTC"), daily(6, 22, "UTC", rate=100.0), daily(22, 24, "UTC")]
    assert limited(in_three, "2027-01-01", "2027-01-04") == nights


def test_a_window_that_the_clocks_skip_comes_once_each_night():
    nights = limited([daily(2.5, 3, "America/New_York")], "2027-03-12", "2027-03-15")
    assert nights == [("03-13 07:30", 30), ("03-14 07:30", 30), ("03-15 06:30", 30)]


def test_a_window_that_the_clocks_repeat_comes_once_each_night():
    nights = limited([daily(1.5, 1.75, "America/New_York")], "2027-11-05", "2027-11-08")
    assert nights == [("11-06 05:30", 15), ("11-07 05:30", 15), ("11-08 06:30", 15)]


def test_a_window_stays_on_local_time():
    evenings = limited([daily(20, 21, "Europe/Berlin")], "2027-10-30", "2027-11-02")
    assert evenings == [("10-30 18:00", 60), ("10-31 19:00", 60), ("11-01 19:00", 60)]


def test_equal_limits_that_overlap_both_count_and_the_lowest_holds():
    rules = [OneOffLimit(1, 3, 5.0), OneOffLimit(1, 6, 5.0), OneOffLimit(2, 4, 0.0)]
    assert capacity_steps(9.0, rules, 0, 8) == [(0, 1, 9), (1, 2, 5), (2, 4, 0), (4, 6, 5), (6, 8, 9)]
