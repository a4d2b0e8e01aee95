"""Limits on a link that depend on the time."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class RecurringLimit:
    """From `start_minute` to `end_minute` of the local day, past midnight if the end is not later."""

    weekdays: frozenset[int]  # of the day on which the window opens; Monday is 0
    start_minute: int
    end_minute: int
    timezone: str
    bytes_per_s: float


@dataclass(frozen=True, slots=True)
class OneOffLimit:
    start_s: float
    end_s: float
    bytes_per_s: float


CalendarRule = RecurringLimit | OneOffLimit
