"""When a lane may send. Nothing here reads a clock: times are passed in.

Credit accrues at the planned rate and is spent before the bytes leave. Only a moment's worth can
be saved up, so that neither a pause nor a stall is followed by a burst. What could not be saved
becomes arrears, which are made good at the lane's catch-up rate.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence

from haulplan.protocol.agents import Lane, RateStep

_SAVED_S = 0.05  # several ticks of a coarse clock, or a late wake-up on a busy machine
_DRAINING_FACTOR = 1.03  # a little faster than the lane, or a queue would never shrink
_FRAME_S = 0.025
_SMALL_FRAME_BYTES = 4096  # below this the headers weigh too much, so slow lanes send less often
_LONGEST_FRAME_S = 0.25
LARGEST_FRAME_BYTES = 1 << 20


def frame_bytes(bytes_per_s: float) -> int:
    """How much to send at once, for an even flow at this rate."""
    small = min(_SMALL_FRAME_BYTES, bytes_per_s * _LONGEST_FRAME_S)
    return int(min(LARGEST_FRAME_BYTES, max(1, small, bytes_per_s * _FRAME_S)))


def planned_bytes(steps: Sequence[RateStep], start_s: float, end_s: float) -> float:
    return sum(
        step.bytes_per_s * max(0.0, min(end_s, step.end_s) - max(start_s, step.start_s)) for step in steps
    )


def first_use_s(lanes: Sequence[Lane]) -> float:
    """When the first of these lanes may send, which can be in the past."""
    starts = [step.start_s for lane in lanes for step in lane.steps if step.bytes_per_s]
    starts += [0.0 for lane in lanes if lane.catch_up_bytes_per_s and not lane.steps]
    return min(starts, default=math.inf)


class Pacer:
    def __init__(self, now_s: float) -> None:
        self._steps: list[RateStep] = []
        self._catch_up_bytes_per_s = 0.0
        self._at_s = now_s
        self._credit_bytes = 0.0
        self._arrears_bytes = 0.0

    def follow(self, steps: Sequence[RateStep], catch_up_bytes_per_s: float, now_s: float) -> None:
        self._accrue(now_s)
        self._steps = list(steps)
        self._catch_up_bytes_per_s = catch_up_bytes_per_s

    def rate(self, now_s: float) -> float:
        """The bytes per second allowed just now, with any catching up."""
        _, planned, extra = next(self._stretches(now_s))
        return planned + (extra if self._arrears_bytes >= 1 or not planned else 0.0)

    def pause_s(self, now_s: float) -> float:
        """How long until it may send at all."""
        start_s = now_s
        for end_s, planned, extra in self._stretches(now_s):
            if planned or extra:
                return start_s - now_s
            start_s = end_s
        return math.inf

    def spend(self, size_bytes: int, now_s: float) -> float:
        """Takes the credit and returns 0, or takes nothing and returns how long to wait at least."""
        self._accrue(now_s, size_bytes)
        missing_bytes = size_bytes - self._credit_bytes
        if missing_bytes < 0.5:
            self._credit_bytes -= size_bytes
            return 0.0
        rate = self.rate(now_s)
        return min(missing_bytes / rate if rate else math.inf, next(self._stretches(now_s))[0] - now_s)

    def _accrue(self, now_s: float, wanted_bytes: int = 0) -> None:
        for end_s, planned, extra in self._stretches(self._at_s):
            span_s = min(end_s, now_s) - self._at_s
            if span_s <= 0:
                break
            made_good = min(extra * span_s, self._arrears_bytes) if planned else extra * span_s
            credit = self._credit_bytes + planned * span_s + made_good
            rate = planned or extra
            most = max(wanted_bytes, frame_bytes(rate)) + rate * _SAVED_S
            self._credit_bytes = min(credit, most)
            self._arrears_bytes = max(0.0, self._arrears_bytes - made_good) + max(0.0, credit - most)
            self._at_s = min(end_s, now_s)
        self._at_s = now_s  # also when the clock was set back

    def _stretches(self, from_s: float) -> Iterator[tuple[float, float, float]]:
        """The end, planned rate and catch-up rate of each stretch of time, from `from_s` on."""
        for index in range(bisect_right(self._steps, from_s, key=lambda step: step.end_s), len(self._steps)):
            step = self._steps[index]
            if step.start_s > from_s:
                yield step.start_s, 0.0, 0.0
            yield step.end_s, step.bytes_per_s, self._catch_up_bytes_per_s if step.bytes_per_s else 0.0
            from_s = step.end_s
        yield math.inf, 0.0, self._catch_up_bytes_per_s


class Spacer:
    """Keeps frames that have queued behind a stall from leaving in a burst."""

    def __init__(self) -> None:
        self._free_at_s = -math.inf

    def delay_s(self, size_bytes: int, bytes_per_s: float, now_s: float) -> float:
        start_s = max(self._free_at_s, now_s - _SAVED_S)
        self._free_at_s = start_s + size_bytes / (bytes_per_s * _DRAINING_FACTOR)
        return max(0.0, start_s - now_s)
