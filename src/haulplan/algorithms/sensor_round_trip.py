"""The least time for content to pass along a line of sensors and back, each processing it once (section 5.3).

A node cannot process before its release time. Reached earlier, it may wait or pass the content on and
process it on the way back; reached later, it must process. The last node always waits if it has to, and has
the latest release, so nobody waits on the way back. Travel and processing take the same total in any case,
which leaves the waiting to minimise. Of two ways to have processed for equally long, the one that has
waited less is never worse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, get_args

from haulplan.algorithms._checks import (
    InvalidProblemError,
    check_length,
    check_method,
    check_numbers,
    check_positive,
    check_sorted,
)
from haulplan.algorithms._exact import as_integers

Method = Literal["integer", "equal", "zero"]

_MOST_STATES = 2_000_000

# The nodes that have processed so far as a linked list, latest first, so that states share their past.
_Processed = tuple[int, "_Processed"] | None


@dataclass(frozen=True)
class RoundTrip:
    time: Fraction
    outbound: list[int]  # the nodes that process on the way out, the last one included
    waits: dict[int, Fraction]  # those of them that wait for their release, and for how long


def sensor_round_trip(
    x: Sequence[float | Fraction],
    speed: float | Fraction,
    release: Sequence[float | Fraction],
    duration: Sequence[float | Fraction],
    method: Method = "integer",
) -> RoundTrip:
    """`x` and `release` are sorted. Node 0 is the source, whose release and duration are not used.

    The method names what holds for the durations of the nodes between the ends. `zero` takes O(n). The
    others keep the least wait for each total of processing. With `equal` durations a total is a count of
    nodes, which makes O(n^2). With `integer` ones it is O(n S) for durations that add up to S; fractions
    count as whole multiples of their common unit.

    >>> trip = sensor_round_trip([0, 1, 2], speed=1, release=[0, 2, 6], duration=[0, 3, 1])
    >>> int(trip.time), trip.outbound, trip.waits
    (9, [1, 2], {1: Fraction(1, 1)})
    """
    _check(x, speed, release, duration, method)
    n = len(x)
    travel = [(Fraction(place) - Fraction(x[0])) / Fraction(speed) for place in x]
    times, scale = as_integers([*travel, *release, *duration])
    # How much waiting and processing must precede a node for it to be released when it is reached.
    early = [times[n + node] - times[node] for node in range(n)]
    work = times[2 * n :]
    if method == "zero":
        outbound = [node for node in range(1, n - 1) if early[node] <= 0]
    else:
        outbound = _least_waiting(early, work)
    outbound.append(n - 1)

    waits, delay = {}, 0
    for node in outbound:
        if early[node] > delay:
            waits[node] = Fraction(early[node] - delay, scale)
        delay = max(delay, early[node]) + work[node]
    return RoundTrip(2 * travel[-1] + Fraction(sum(work[1:]), scale) + sum(waits.values()), outbound, waits)


def _least_waiting(early: list[int], work: list[int]) -> list[int]:
    """The inner nodes that should process on the way out."""
    states: dict[int, tuple[int, _Processed]] = {0: (0, None)}  # time processed -> least time waited, by whom
    for node in range(1, len(early) - 1):
        # Only states that can occur are kept: a node that is already released cannot be passed over.
        following = {done: state for done, state in states.items() if done + state[0] < early[node]}
        for done, (waited, processed) in states.items():
            waited = max(waited, early[node] - done)
            rival = following.get(done + work[node])
            if rival is None or waited < rival[0]:
                following[done + work[node]] = waited, (node, processed)
        states = following
        if len(states) > _MOST_STATES:
            raise InvalidProblemError(
                f"the durations add up in more than {_MOST_STATES:,} ways; round them to a coarser unit"
            )
    _, processed = states[min(states, key=lambda done: max(states[done][0], early[-1] - done))]
    nodes = []
    while processed:
        node, processed = processed
        nodes.append(node)
    return nodes[::-1]


def _check(
    x: Sequence[float | Fraction],
    speed: float | Fraction,
    release: Sequence[float | Fraction],
    duration: Sequence[float | Fraction],
    method: Method,
) -> None:
    check_method(method, get_args(Method))
    if len(x) < 2:
        raise InvalidProblemError(f"x must hold at least two nodes, not {len(x)}")
    check_numbers("x", x)
    check_sorted("x", x)
    check_positive("the speed", speed)
    for name, values in (("release", release), ("duration", duration)):
        check_length(name, values, len(x), "node")
        check_numbers(name, [0, *values[1:]], 0)
        check_numbers(name, values[:1])
    check_sorted("release", release, start=1)
    if method != "integer":
        expected = 0 if method == "zero" else duration[1]
        for node in range(1, len(x) - 1):
            if duration[node] != expected:
                raise InvalidProblemError(
                    f"the method {method} needs {method} durations between the ends, "
                    f"but duration[{node}] is {duration[node]}, not {expected}"
                )
