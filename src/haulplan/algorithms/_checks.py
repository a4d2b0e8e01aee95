"""The checks of input that the algorithms share."""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

_MOST_SLOTS = 2**64  # bounds the depth of recursion over a sparse tree of slots


class InvalidProblemError(ValueError):
    """The input breaks a condition of the algorithm, and the message names the value."""


def check_number(name: str, value: Any, least: float | None = None) -> None:
    is_finite = math.isfinite(value) if isinstance(value, float) else isinstance(value, int | Fraction)
    if not is_finite:
        raise InvalidProblemError(f"{name} must be a finite number, not {value!r}")
    if least is not None and value < least:
        raise InvalidProblemError(f"{name} must be at least {least}, not {value}")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value)
    if value <= 0:
        raise InvalidProblemError(f"{name} must be above 0, not {value}")


def check_whole(name: str, value: Any, least: int | None = None) -> None:
    check_number(name, value, least)
    if not isinstance(value, int):
        raise InvalidProblemError(f"{name} must be a whole number, not {value}")


def check_numbers(name: str, values: Sequence[Any], least: float | None = None) -> None:
    if set(map(type, values)) == {int} and (least is None or min(values) >= least):
        return  # many times quicker than the loop, whose work is to name the culprit
    for index, value in enumerate(values):
        check_number(f"{name}[{index}]", value, least)


def check_sorted(name: str, values: Sequence[Any], start: int = 0) -> None:
    for index, (before, value) in enumerate(pairwise(values[start:]), start + 1):
        if value < before:
            raise InvalidProblemError(f"{name} must not fall, but {name}[{index}] is {value} after {before}")


def check_length(name: str, values: Sequence[Any], length: int, per: str) -> None:
    if len(values) != length:
        raise InvalidProblemError(f"{name} needs one entry for each {per}: {length}, not {len(values)}")


def check_index(kind: str, index: Any, count: int) -> None:
    if not (isinstance(index, int) and 0 <= index < count):
        known = f"they are numbered 0 to {count - 1}" if count else "there are none"
        raise InvalidProblemError(f"there is no {kind} {index}: {known}")


def check_slots(slots: int) -> None:
    check_whole("the number of slots", slots, 1)
    if slots > _MOST_SLOTS:
        raise InvalidProblemError("the number of slots must be at most 2**64")


def check_range(first: int, last: int, slots: int) -> None:
    check_index("slot", first, slots)
    check_index("slot", last, slots)
    if first > last:
        raise InvalidProblemError(f"the range ends at slot {last}, before it starts at slot {first}")


def check_method(method: str, known: Collection[str]) -> None:
    if method not in known:
        raise InvalidProblemError(f"there is no method {method!r}: the methods are {', '.join(known)}")


def at_entry(name: str, index: int, error: InvalidProblemError) -> InvalidProblemError:
    """The same error, for one entry of a list."""
    return InvalidProblemError(f"{name}[{index}]: {error}")
