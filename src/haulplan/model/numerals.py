"""Numbers as people write them, with either decimal mark and any grouping of thousands."""

import math
import re
from enum import Enum

from haulplan.model.errors import InputError

NUMERAL = r"[+\u2212-]?[\d.,](?:[\d.,'\u2019_]|[ \xa0\u2009\u202f](?=\d{3}))*+(?:[eE][+-]?\d+)?"
_LONGEST_TEXT = 100
_GROUPED = re.compile(r"\d{1,3}(?:(?P<mark>[.,' _])(?:\d{2,3}(?P=mark))*\d{3})")
_SIMPLE = re.compile(r"[0-9]{1,40}(?:\.[0-9]{1,40})?")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PARTS = re.compile(r"([+-]?)([\d.,' _]+?)([eE][+-]?\d{1,3})?", re.ASCII)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2019": "'", "\u00b5": "u", "\u03bc": "u", "\u200b": None})
_LOOKALIKES |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)}


class AmbiguousNumber(InputError):
    """Knowing the decimal mark would settle it."""


class DecimalMark(Enum):
    """What is known about a source's decimal mark. It matters only for the likes of 1,500 and 1.500."""

    POINT = "point"
    COMMA = "comma"
    PROBABLY_POINT = "probably point"  # 1.500 is one and a half, and 1,500 is in doubt
    PROBABLY_COMMA = "probably comma"
    UNKNOWN = "unknown"


_DOUBTED = {DecimalMark.PROBABLY_POINT: ",", DecimalMark.PROBABLY_COMMA: ".", DecimalMark.UNKNOWN: ".,"}


def tidy_text(text: str) -> str:
    """With plain spaces and signs, in place of those that word processors put in."""
    if len(text) > _LONGEST_TEXT:
        raise InputError(f"{text[:20]!r}… is longer than {_LONGEST_TEXT} characters")
    return " ".join((text if text.isascii() else text.translate(_LOOKALIKES)).split())


def parse_number(text: str, mark: DecimalMark = DecimalMark.PROBABLY_POINT) -> float:
    """
    >>> [parse_number(text) for text in ("1,5", "1 500", "1.500,25", "1,500,000", "2e3")]
    [1.5, 1500.0, 1500.25, 1500000.0, 2000.0]
    """
    if _SIMPLE.fullmatch(text) and (mark is not DecimalMark.COMMA or "." not in text):
        is_doubted = mark in (DecimalMark.UNKNOWN, DecimalMark.PROBABLY_COMMA) and _EITHER.fullmatch(text)
        if not is_doubted:
            return float(text)
    match = _PARTS.fullmatch(tidy_text(text))
    digits = match and _plain_digits(match[2], mark)
    number = float(f"{match[1]}{digits}{match[3] or ''}") if match and digits else math.nan
    if not math.isfinite(number):
        raise InputError(f"{text!r} is not a number")
    return number


def mark_shown_by(numeral: str) -> DecimalMark | None:
    """The decimal mark that this numeral proves, if it proves one."""
    digits = numeral.lstrip("+-").lower().partition("e")[0]
    last = max(digits.rfind("."), digits.rfind(","))
    if last < 0 or _EITHER.fullmatch(digits):
        return None
    is_decimal = digits.count(digits[last]) == 1
    return DecimalMark.POINT if (digits[last] == ".") == is_decimal else DecimalMark.COMMA


def _plain_digits(digits: str, mark: DecimalMark) -> str | None:
    mark = mark_shown_by(digits) or mark
    if _EITHER.fullmatch(digits) and digits[-4] in _DOUBTED.get(mark, ""):
        whole, rest = re.split("[.,]", digits)
        fraction = f"{whole}.{rest.rstrip('0') or '0'}" if rest.endswith("0") else f"{whole}.{rest}0"
        raise AmbiguousNumber(f"{digits} is ambiguous: write {whole}{rest} or {fraction}")
    whole, _, fraction = digits.partition("," if mark.value.endswith("comma") else ".")
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    return f"{whole or 0}.{fraction or 0}" if (whole + fraction).isdigit() else None
