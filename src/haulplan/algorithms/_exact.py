"""Exact arithmetic at the speed of integers."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm
from typing import cast


def as_integers(values: Sequence[float | Fraction]) -> tuple[list[int], int]:
    """The numerators of the values over their least common denominator, and that denominator.

    >>> as_integers([2, 0.5, Fraction(1, 3)])
    ([12, 3, 2], 6)
    """
    if set(map(type, values)) == {int}:
        return cast(list[int], list(values)), 1
    ratios = [value.as_integer_ratio() for value in values]
    scale = lcm(*{denominator for _, denominator in ratios})
    return [numerator * (scale // denominator) for numerator, denominator in ratios], scale
