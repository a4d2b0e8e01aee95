"""Whether a batch of preemptive requests fits on one link, and in which slots (section 3.1).

This is a maximum flow: source -> request (its demand) -> each slot of its window -> sink (the slot's
capacity). Every request reaches a run of consecutive slots, so no augmenting path is ever needed. If a
slot serves a request while another with an earlier deadline goes short, the two can trade places; hence
filling the slots from left to right, earliest deadline first, is a maximum flow.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import NamedTuple

from haulplan.algorithms._checks import (
    InvalidProblemError,
    at_entry,
    check_number,
    check_numbers,
    check_range,
)

__all__ = ["Flow", "Request", "max_flow"]


class Request(NamedTuple):
    """`demand` is to be spread over slots `first` to `last`. It has the unit of a slot's capacity."""

    first: int
    last: int
    demand: float
    profit: float = 1


@dataclass(frozen=True)
class Flow:
    allocation: dict[int, dict[int, float]]  # request -> slot -> amount, slots in order
    shortfall: dict[int, float]  # request -> what it lacks; only those that lack something

    @property
    def is_feasible(self) -> bool:
        return not self.shortfall

    @property
    def value(self) -> float:
        return sum(sum(amounts.values()) for amounts in self.allocation.values())


def max_flow(capacities: Sequence[float], requests: Sequence[Request]) -> Flow:
    """Serves as much of the total demand as any allocation can. O((m + T) log m) for m requests, T slots.

    >>> flow = max_flow([1, 2], [Request(0, 1, 2), Request(0, 0, 1)])
    >>> flow.is_feasible, flow.allocation
    (True, {0: {1: 2}, 1: {0: 1}})
    >>> max_flow([1, 1], [Request(0, 1, 3)]).shortfall
    {0: 1}
    """
    check_batch(capacities, requests)
    return sweep(capacities, requests, range(len(requests)))


def check_batch(capacities: Sequence[float], requests: Sequence[Request]) -> None:
    check_numbers("capacities", capacities, 0)
    for index, request in enumerate(requests):
        try:
            check_range(request.first, request.last, len(capacities))
            check_number("the demand", request.demand, 0)
            check_number("the profit", request.profit, 0)
        except InvalidProblemError as error:
            raise at_entry("requests", index, error) from None


def sweep(capacities: Sequence[float], requests: Sequence[Request], chosen: Iterable[int]) -> Flow:
    """The maximum flow for some of the requests. The order in which they are named makes no difference."""
    allocation: dict[int, dict[int, float]] = {index: {} for index in sorted(chosen)}
    lacking = {index: requests[index].demand for index in allocation if requests[index].demand}
    unopened = sorted(lacking, key=lambda index: requests[index].first, reverse=True)
    waiting: list[tuple[int, int]] = []
    slot = 0
    while unopened or waiting:
        if not waiting:
            slot = requests[unopened[-1]].first
        while unopened and requests[unopened[-1]].first == slot:
            index = unopened.pop()
            heappush(waiting, (requests[index].last, index))
        room = capacities[slot]
        while waiting and room:
            index = waiting[0][1]
            if lacking[index] > room:
                allocation[index][slot] = room
                lacking[index] -= room
                break
            amount = allocation[index][slot] = lacking.pop(index)
            room -= amount
            heappop(waiting)
        while waiting and waiting[0][0] == slot:
            heappop(waiting)
        slot += 1
    return Flow(allocation, lacking)
