"""Limits on a link that depend on the time."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

MINUTES_PER_DAY = 24 * 60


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


def capacity_steps(
    bytes_per_s: float, rules: Iterable[CalendarRule], start_s: float, end_s: float
) -> list[tuple[float, float, float]]:
    """(start, end, bytes per second) without gaps. Where limits overlap, the lowest holds.

    >>> capacity_steps(10.0, [OneOffLimit(2.0, 5.0, 1.0)], 0.0, 9.0)
    [(0.0, 2.0, 10.0), (2.0, 5.0, 1.0), (5.0, 9.0, 10.0)]
    """
    changes: defaultdict[float, Counter[float]] = defaultdict(Counter)
    for rule in rules:
        for opens_s, closes_s in _windows(rule, start_s, end_s):
            opens_s, closes_s = max(opens_s, start_s), min(closes_s, end_s)
            if opens_s < closes_s:
                changes[opens_s][rule.bytes_per_s] += 1
                changes[closes_s][rule.bytes_per_s] -= 1
    steps: list[tuple[float, float, float]] = []
    in_force: Counter[float] = Counter()
    for from_s, until_s in pairwise(sorted({start_s, end_s, *changes})):
        in_force += changes[from_s]
        rate = min(in_force, default=bytes_per_s)
        if steps and steps[-1][2] == rate:
            from_s = steps.pop()[0]
        steps.append((from_s, until_s, rate))
    return steps


def _windows(rule: CalendarRule, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
    if isinstance(rule, OneOffLimit):
        yield rule.start_s, rule.end_s
        return
    zone = ZoneInfo(rule.timezone)
    length = timedelta(minutes=(rule.end_minute - rule.start_minute) % MINUTES_PER_DAY or MINUTES_PER_DAY)
    day = datetime.fromtimestamp(start_s, zone).date() - timedelta(days=1)
    while True:
        # Sums of zoned times follow the wall clock. A time that occurs twice is taken the first time.
        opens = datetime.combine(day, time(), zone) + timedelta(minutes=rule.start_minute)
        opens_s, closes_s = opens.timestamp(), (opens + length).timestamp()
        if opens_s >= end_s:
            return
        if day.weekday() in rule.weekdays:
            # A start that the clocks skip comes an hour late, and the window must not vanish for it.
            yield opens_s, closes_s if closes_s > opens_s else opens_s + length.total_seconds()
        day += timedelta(days=1)
