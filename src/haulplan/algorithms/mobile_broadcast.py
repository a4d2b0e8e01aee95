"""The least time in which mobile nodes on a line all receive what the leftmost one holds (section 5.2).

A node relays at once to any other within `reach`, and may move before it has the content. Nothing is gained
by relaying early, so the question is how far each must be able to travel for the nodes to form a chain with
no gap above `reach`. That distance is half of a sum of inputs; lengths are doubled here to keep it whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from haulplan.algorithms._checks import (
    InvalidProblemError,
    check_method,
    check_number,
    check_numbers,
    check_positive,
    check_sorted,
)
from haulplan.algorithms._exact import as_integers

Method = Literal["linear", "binary-search"]


@dataclass(frozen=True)
class Broadcast:
    """Each node goes straight to its place from time 0, and at `time` the content passes down the chain."""

    time: Fraction
    _scaled_places: list[int] = field(repr=False)
    _scale: int = field(repr=False)

    def places(self) -> list[Fraction]:
        """Where each node is to stand. It stays put unless the chain, built from the left, needs it."""
        return [Fraction(place, self._scale) for place in self._scaled_places]


def mobile_broadcast(
    x: Sequence[float | Fraction], reach: float | Fraction, speed: float | Fraction, method: Method = "linear"
) -> Broadcast:
    """`x` holds the starting places, sorted. Both methods are exact.

    `linear` takes O(n); `binary-search` takes O(n log L) for a line that is L units of precision long.

    >>> broadcast = mobile_broadcast([0, 2, 2, 4], reach=1, speed=1)
    >>> str(broadcast.time), [float(place) for place in broadcast.places()]
    ('1/2', [0.5, 1.5, 2.5, 3.5])
    """
    check_method(method, _TRAVELS)
    if not x:
        raise InvalidProblemError("x must hold at least one node")
    check_numbers("x", x)
    check_sorted("x", x)
    check_number("the reach", reach, 0)
    check_positive("the speed", speed)
    lengths, scale = as_integers([*x, reach])
    starts = [2 * length for length in lengths]
    gap = starts.pop()
    travel = _TRAVELS[method](starts, gap)
    return Broadcast(Fraction(travel, 2 * scale) / Fraction(speed), _places(starts, gap, travel), 2 * scale)


def _travel_by_scan(starts: list[int], gap: int) -> int:
    """Keeps the least travel so far, and the rightmost place at which the last node can then be informed."""
    travel, rightmost = 0, starts[0]
    for start in starts:
        edge = rightmost + gap
        if start - travel > edge:  # it and the node before it close the rest of the gap together
            travel += (start - travel - edge) // 2
            rightmost = start - travel
        else:
            rightmost = start + travel if start + travel < edge else edge
    return travel


def _travel_by_search(starts: list[int], gap: int) -> int:
    def is_enough(travel: int) -> bool:
        needed = starts[-1] - travel
        for start in reversed(starts):
            needed -= gap
            if needed < start - travel:
                needed = start - travel
            elif needed > start + travel:
                return False
        return True

    too_little, enough = -1, (starts[-1] - starts[0]) // 2
    while enough - too_little > 1:
        middle = (too_little + enough) // 2
        too_little, enough = (too_little, middle) if is_enough(middle) else (middle, enough)
    return enough


def _places(starts: list[int], gap: int, travel: int) -> list[int]:
    leftmost = []  # where each node must at least be for all those after it to be reached
    needed = starts[-1] - travel
    for start in reversed(starts):
        needed = needed - gap if needed - gap > start - travel else start - travel
        leftmost.append(needed)
    places = []
    edge = starts[0] + travel
    for start, needed in zip(starts, reversed(leftmost), strict=True):
        place = needed if start < needed else start if start < edge else edge
        places.append(place)
        edge = place + gap
    return places


_TRAVELS = {"linear": _travel_by_scan, "binary-search": _travel_by_search}
