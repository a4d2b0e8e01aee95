"""Which requests of a batch to grant when not all of them fit (section 3.1).

Both rules are heuristics with no bound on the profit that they lose. Both grant a maximal set: no rejected
request could join it. For that, slots are assigned once, at the end, since a request that is pinned to its
slots early can block another that would have fitted.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from typing import TypeVar

from haulplan.algorithms._checks import InvalidProblemError, check_number, check_positive
from haulplan.algorithms.batch_flow import Request, check_batch, sweep

T = TypeVar("T")

_LARGEST_EXPONENT = 16


@dataclass(frozen=True)
class Admission:
    granted: list[int]  # rising, as is `rejected`
    rejected: list[int]
    profit: float
    allocation: dict[int, dict[int, float]]  # granted request -> slot -> amount


def grant_repeatedly(capacities: Sequence[float], requests: Sequence[Request]) -> Admission:
    """Grants what a maximum flow completes, and repeats with the rest on the capacity that is left.

    A flow can spend everything on requests that it cannot finish. So those that do not fit even alone
    stay out of each round, and when the rounds stall the rest are tried by falling profit per unit.
    One sweep of O((m + T) log m) for each round and O(log m) sweeps for each rejection.

    >>> grant_repeatedly([1], [Request(0, 0, 2), Request(0, 0, 1)]).granted
    [1]
    """
    check_batch(capacities, requests)
    left = list(capacities)
    granted: set[int] = set()
    while True:
        rest = [index for index in _fitting_alone(left, requests) if index not in granted]
        flow = sweep(left, requests, rest)
        completed = [index for index in rest if index not in flow.shortfall]
        if not completed:
            break
        granted.update(completed)
        for index in completed:
            for slot, amount in flow.allocation[index].items():
                left[slot] = max(left[slot] - amount, 0)
    # The granted come first and so are all kept, unless floats round otherwise in a single sweep.
    order = sorted(_by_desirability(capacities, requests, 0), key=lambda index: index not in granted)
    return _admit(capacities, requests, order)


def grant_by_desirability(
    capacities: Sequence[float], requests: Sequence[Request], exponent: float = 1
) -> Admission:
    """Goes by falling `desirability`, and keeps each request that fits with those kept so far.

    The earlier request wins a tie. O(log m) sweeps of O((m + T) log m) for each rejection.

    >>> requests = [Request(0, 1, 2, profit=3), Request(0, 0, 1, profit=2), Request(1, 1, 1, profit=2)]
    >>> [grant_by_desirability([1, 1], requests, exponent).granted for exponent in (1, 0)]
    [[0], [1, 2]]
    """
    check_batch(capacities, requests)
    _check_exponent(exponent)
    return _admit(capacities, requests, _by_desirability(capacities, requests, exponent))


def desirability(profit: float, width: float, demand: float, exponent: float = 1) -> Fraction | float:
    """`profit * width ** exponent / demand`, and infinite for no demand. Exact for a whole exponent. O(1).

    >>> desirability(profit=3, width=2, demand=4)
    Fraction(3, 2)
    """
    check_number("the profit", profit, 0)
    check_positive("the width", width)
    check_number("the demand", demand, 0)
    _check_exponent(exponent)
    if not demand:
        return float("inf")
    return Fraction(profit) * Fraction(Fraction(width) ** Fraction(exponent)) / Fraction(demand)


def keep_in_order(candidates: Sequence[T], fit_together: Callable[[list[T]], bool]) -> list[T]:
    """Keeps each candidate that fits together with those kept before it, under any test of feasibility.

    Any part of a set that fits must fit too. The next misfit is found by doubling, then binary search, so
    r rejections among m candidates cost O((r + 1) log(m / (r + 1)) + r) tests, and none costs one test.
    Unless it is empty, the list returned is the last one that passed the test.

    >>> keep_in_order([5, 4, 3, 2, 1], lambda sizes: sum(sizes) <= 11)
    [5, 4, 2]
    """
    if not candidates or fit_together(list(candidates)):
        return list(candidates)
    kept: list[T] = []
    start = 0

    def overflows(end: int) -> bool:
        return not fit_together([*kept, *candidates[start:end]])

    while start < len(candidates):
        fits_to, probe = start, start + 1
        while probe <= len(candidates) and not overflows(probe):
            fits_to, probe = probe, 2 * probe - start
        ends = range(len(candidates) + 1)
        misfit = bisect_left(ends, True, fits_to + 1, min(probe, len(ends)), key=overflows) - 1
        kept += candidates[start:misfit]
        start = misfit + 1
    return kept


def _check_exponent(exponent: float) -> None:
    check_number("the exponent", exponent, -_LARGEST_EXPONENT)
    if exponent > _LARGEST_EXPONENT:
        raise InvalidProblemError(f"the exponent must be at most {_LARGEST_EXPONENT}, not {exponent}")


def _fitting_alone(capacities: Sequence[float], requests: Sequence[Request]) -> list[int]:
    # Summed exactly: as a difference of two large floats, a small window would be lost.
    exact = (Fraction(room) if isinstance(room, float) else room for room in capacities)
    before: list[Fraction | int] = [0, *accumulate(exact)]
    return [
        index
        for index, request in enumerate(requests)
        if request.demand <= before[request.last + 1] - before[request.first]
    ]


def _by_desirability(capacities: Sequence[float], requests: Sequence[Request], exponent: float) -> list[int]:
    def rank(index: int) -> Fraction | float:
        first, last, demand, profit = requests[index]
        return desirability(profit, last - first + 1, demand, exponent)

    return sorted(_fitting_alone(capacities, requests), key=rank, reverse=True)


def _admit(capacities: Sequence[float], requests: Sequence[Request], order: list[int]) -> Admission:
    kept = keep_in_order(order, lambda chosen: sweep(capacities, requests, chosen).is_feasible)
    allocation = sweep(capacities, requests, kept).allocation
    return Admission(
        granted=list(allocation),
        rejected=[index for index in range(len(requests)) if index not in allocation],
        profit=sum(requests[index].profit for index in allocation),
        allocation=allocation,
    )
