"""Finds requests that recur, and says when they are due again.

Each new request is tried as the latest of a series: among the requests that are like it, step back
one period at a time and count those that are on the beat. A busy pair has some request near every
beat, so a series counts only if chance would rarely give as many.
"""

import math
from bisect import bisect_left
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import count, islice
from statistics import median_low
from typing import Any

from haulplan.forecasting.load import DAY_S
from haulplan.model.request import Request
from haulplan.scheduling.events import DemandExpected

_CLOCK_PERIODS_S = (3600.0, DAY_S, 7 * DAY_S)
_SHORTEST_PERIOD_S = 300.0
_JITTERS = (0.005, 0.05)  # shares of the period; the second lets a daily job follow summer time
_ALIKE = 1.5  # the greatest ratio of sizes, and of profits per byte
_CHANCE = 5e-4
_MISSES_IN_A_ROW = 2  # a weekend
_GAPS_TRIED = 12
_EXPECTED_AHEAD_S = 2 * DAY_S
_MOST_EXPECTED = 8  # of one pattern

# Bounds on memory and work. A shelf holds one tenant's requests on one pair, of about one size.
_SHELVES = 4096
_SHELF_LENGTH = 96
_TRIED_AT_ONCE = 200
_MOST_PATTERNS = 200

_Pair = tuple[str, tuple[str, ...], tuple[str, ...], str]


@dataclass(frozen=True, slots=True)
class Pattern:
    typical: Request  # as if submitted at the latest occurrence
    period_s: float
    jitter_s: float
    occurrences: int
    generous_bytes: int | None  # what is expected: room for the usual size would fail every other time
    rest_days: tuple[int, ...] = ()  # of a daily pattern: whole periods after `typical`, modulo 7

    def upcoming(self, now_s: float) -> Iterator[Request]:
        """Without end. One that is late is still expected while it could keep its deadline."""
        typical = self.typical
        grace_s = min(self.jitter_s, _window_s(typical))
        first = max(math.ceil((now_s - grace_s - typical.submitted_s) / self.period_s), 1)
        for beat in count(first):
            if beat % 7 not in self.rest_days:
                shift_s = beat * self.period_s
                yield replace(
                    typical,
                    id=f"expected-{typical.id}-{beat}",
                    size_bytes=self.generous_bytes,
                    submitted_s=typical.submitted_s + shift_s,
                    start_s=typical.start_s + shift_s,
                    deadline_s=None if typical.deadline_s is None else typical.deadline_s + shift_s,
                )

    def has_lapsed(self, now_s: float) -> bool:
        return now_s > self.typical.submitted_s + (_MISSES_IN_A_ROW + 1) * self.period_s + self.jitter_s

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Pattern":
        typical = document["typical"]
        ends = {name: tuple(typical[name]) for name in ("sources", "destinations")}
        return cls(
            **{**document, "typical": Request(**typical | ends), "rest_days": tuple(document["rest_days"])}
        )


class RecurringDemand:
    def __init__(self, patterns: Iterable[Pattern] = ()) -> None:
        self.patterns = list(patterns)
        self._shelves: OrderedDict[tuple[_Pair, int], deque[Request]] = OrderedDict()
        self._untried: dict[tuple[_Pair, int], deque[Request]] = {}
        self._expected: tuple[Request, ...] = ()

    def note(self, request: Request) -> None:
        """Every request counts, accepted or not. They come in order of submission."""
        key = _pair(request), _octave(request)
        self._shelves.setdefault(key, deque(maxlen=_SHELF_LENGTH)).append(request)
        self._shelves.move_to_end(key)
        self._untried.setdefault(key, deque(maxlen=_GAPS_TRIED)).append(request)
        if len(self._shelves) > _SHELVES:
            self._untried.pop(self._shelves.popitem(last=False)[0], None)

    def events(self, now_s: float) -> list[DemandExpected]:
        """Nothing, unless what is expected has changed."""
        tried = 0
        while self._untried and tried < _TRIED_AT_ONCE:
            for request in self._untried.pop(next(iter(self._untried))):
                self._try(request)
                tried += 1
        living = (pattern for pattern in self.patterns if not pattern.has_lapsed(now_s))
        self.patterns = sorted(living, key=lambda each: -each.typical.profit)[:_MOST_PATTERNS]
        expected = tuple(
            request
            for pattern in self.patterns
            for index, request in enumerate(islice(pattern.upcoming(now_s), _MOST_EXPECTED))
            if index == 0 or request.submitted_s < now_s + _EXPECTED_AHEAD_S
        )
        changed, self._expected = expected != self._expected, expected
        return [DemandExpected(now_s, expected)] if changed else []

    def _try(self, latest: Request) -> None:
        pair, octave = _pair(latest), _octave(latest)
        shelved = (each for near in (-1, 0, 1) for each in self._shelves.get((pair, octave + near), ()))
        alike = [
            each for each in shelved if each.submitted_s < latest.submitted_s and _are_alike(each, latest)
        ]
        found = _best_pattern([*sorted(alike, key=lambda each: each.submitted_s), latest])
        known = [each for each in self.patterns if _is_on_the_beat(latest, each)]
        if found is None and known:  # its earlier occurrences have left the shelf
            found = replace(known[0], typical=latest, occurrences=known[0].occurrences + 1, rest_days=())
        if found is not None and all(each.typical.submitted_s < latest.submitted_s for each in known):
            self.patterns = [
                each
                for each in self.patterns
                if each not in known and not _is_on_the_beat(each.typical, found)
            ] + [found]


def _best_pattern(alike: Sequence[Request]) -> Pattern | None:
    times_s = [request.submitted_s for request in alike]
    gaps_s = [times_s[-1] - at_s for at_s in times_s[-_GAPS_TRIED - 1 : -1]]
    gaps_s = [gap_s for gap_s in gaps_s if gap_s >= _SHORTEST_PERIOD_S * (1 - _JITTERS[0])]
    best, least_chance = None, _CHANCE
    for period_s in (*_CLOCK_PERIODS_S, *gaps_s):
        is_guessed = period_s not in _CLOCK_PERIODS_S
        for jitter in _JITTERS:
            beats = _beats(times_s, period_s, jitter * period_s)
            if len(beats) < 3:
                continue
            first = beats[max(beats)]
            near_a_beat = min(
                2 * jitter * period_s * (len(alike) - 1 - first) / (times_s[-1] - times_s[first]), 1
            )
            # A period that was taken from a gap fits that gap by construction, and was one of many tried.
            tried, met = max(beats) - is_guessed, len(beats) - 1 - is_guessed
            chance = math.comb(tried, met) * near_a_beat**met * (len(gaps_s) if is_guessed else 1)
            if chance < least_chance:
                best, least_chance = (beats, jitter), chance
    return (
        None if best is None else _pattern({beat: alike[index] for beat, index in best[0].items()}, best[1])
    )


def _beats(times_s: Sequence[float], period_s: float, jitter_s: float) -> dict[int, int]:
    """Periods before the last time -> the index of the time that is on that beat."""
    beats, last = {0: len(times_s) - 1}, 0
    for beat in count(1):
        if beat - last > _MISSES_IN_A_ROW + 1:
            break
        due_s = times_s[beats[last]] - (beat - last) * period_s
        index = bisect_left(times_s, due_s)
        if index and due_s - times_s[index - 1] < times_s[index] - due_s:
            index -= 1
        if abs(times_s[index] - due_s) <= jitter_s:
            beats[beat], last = index, beat
    return beats if len(beats) > 0.6 * (last + 1) else {}


def _pattern(beats: Mapping[int, Request], jitter: float) -> Pattern:
    latest, span = beats[0], max(beats)
    period_s = (latest.submitted_s - beats[span].submitted_s) / span
    period_s = next((each for each in _CLOCK_PERIODS_S if abs(each / period_s - 1) < 0.03), period_s)
    recent = list(beats.values())[:7]
    sizes = [each.size_bytes or 0 for each in recent]
    typical = replace(
        latest,
        size_bytes=latest.size_bytes and median_low(sizes),
        profit=median_low(each.profit for each in recent),
    )
    seen = {-beat % 7 for beat in beats}
    rest_days = tuple(sorted(set(range(7)) - seen)) if period_s == DAY_S and span >= 13 else ()
    # Lateness eats into the window as size does.
    late_s = max(
        abs(latest.submitted_s - beat * period_s - each.submitted_s) for beat, each in list(beats.items())[:3]
    )
    allowance = 1 + min(2 * late_s / max(_window_s(latest), 1.0), 0.1)
    generous_bytes = latest.size_bytes and round((max(sizes) + (max(sizes) - min(sizes)) / 4) * allowance)
    return Pattern(typical, period_s, jitter * period_s, len(beats), generous_bytes, rest_days)


def _is_on_the_beat(request: Request, pattern: Pattern) -> bool:
    typical = pattern.typical
    if _pair(request) != _pair(typical) or not _are_alike(request, typical):
        return False
    return (
        abs(math.remainder(request.submitted_s - typical.submitted_s, pattern.period_s)) <= pattern.jitter_s
    )


def _pair(request: Request) -> _Pair:
    return request.tenant, request.sources, request.destinations, request.kind


def _window_s(request: Request) -> float:
    return math.inf if request.deadline_s is None else request.deadline_s - request.submitted_s


def _amount(request: Request) -> float:
    """Its size or its rate. All that ask for a whole route are of one amount."""
    amount = request.size_bytes or request.bytes_per_s or 1.0
    return 1.0 if math.isinf(amount) else amount


def _octave(request: Request) -> int:
    return math.frexp(_amount(request))[1]


def _are_alike(one: Request, other: Request) -> bool:
    def close(a: float, b: float) -> bool:
        return a <= b * _ALIKE and b <= a * _ALIKE

    sizes = _amount(one), _amount(other)
    return close(*sizes) and (
        one.profit == other.profit or close(one.profit / sizes[0], other.profit / sizes[1])
    )
