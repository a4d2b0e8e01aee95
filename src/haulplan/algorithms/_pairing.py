"""Joining two paths out of one centroid into the best path through it that a budget allows."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, chain
from operator import itemgetter
from typing import Any

from haulplan.algorithms._checks import InvalidProblemError

# A path out of the centroid: its cost, its revenue, its far end, and the neighbour that it leaves by.
Arm = tuple[Any, Any, int, int]

_NO_ARM: Arm = (0, -math.inf, -1, -1)
_LARGEST_TABLE = 1_000_000


class SearchedArms:
    """Arms by rising cost. Binary search finds how many of them a remaining budget affords."""

    def __init__(self, arms: list[Arm]) -> None:
        self.arms = self._by_cost(arms)

    def best_pair(self, others: "SearchedArms", budget: float) -> tuple[float, int, int]:
        """The revenue and both ends of the best of these arms with one of the others on another branch."""
        leaders, runners_up = self._records
        best, u, v = -math.inf, -1, -1
        for (_, revenue, end, branch), count in zip(others.arms, self._afford(others, budget), strict=True):
            if not count:
                break
            partner = leaders[count]
            if partner[3] == branch:
                partner = runners_up[count]
            if partner is not _NO_ARM and revenue + partner[1] > best:
                best, u, v = revenue + partner[1], end, partner[2]
        return best, u, v

    def _by_cost(self, arms: list[Arm]) -> list[Arm]:
        return sorted(arms, key=itemgetter(0))

    def _afford(self, others: "SearchedArms", budget: float) -> Iterator[int]:
        """For each of the others, how many of these arms cost no more than it leaves of the budget."""
        costs = self._costs
        return (bisect_right(costs, budget - arm[0]) for arm in others.arms)

    @cached_property
    def _costs(self) -> list[Any]:
        return [arm[0] for arm in self.arms]

    @cached_property
    def _records(self) -> tuple[list[Arm], list[Arm]]:
        """Among the k cheapest arms: the most profitable, and the most profitable on another branch."""
        leader = runner_up = _NO_ARM
        leaders, runners_up = [leader], [runner_up]
        for arm in self.arms:
            if arm[1] > leader[1]:
                if arm[3] != leader[3]:
                    runner_up = leader
                leader = arm
            elif arm[1] > runner_up[1] and arm[3] != leader[3]:
                runner_up = arm
            leaders.append(leader)
            runners_up.append(runner_up)
        return leaders, runners_up


class ScannedArms(SearchedArms):
    """Two pointers: as the other arm gets dearer, the number that it affords can only fall."""

    def _afford(self, others: SearchedArms, budget: float) -> Iterator[int]:
        costs, count = self._costs, len(self.arms)
        for arm in others.arms:
            left = budget - arm[0]
            while count and costs[count - 1] > left:
                count -= 1
            yield count


class TabledArms(SearchedArms):
    """Whole costs: a bucket sort, and a table from cost to count that ends at the dearest arm."""

    def _by_cost(self, arms: list[Arm]) -> list[Arm]:
        dearest = max(arm[0] for arm in arms)
        if dearest > _LARGEST_TABLE:
            raise InvalidProblemError(
                f"the table takes paths that cost up to {_LARGEST_TABLE:,}, and one within the budget costs "
                f"{dearest:,}; the other methods have no limit"
            )
        buckets: list[tuple[()] | list[Arm]] = [()] * (dearest + 1)
        for arm in arms:
            bucket = buckets[arm[0]] = buckets[arm[0]] or []
            bucket.append(arm)
        self._count_up_to = list(accumulate(map(len, buckets)))
        return list(chain.from_iterable(buckets))

    def _afford(self, others: SearchedArms, budget: float) -> Iterator[int]:
        table, whole_budget = self._count_up_to, math.floor(budget)
        for arm in others.arms:
            left = whole_budget - arm[0]
            yield 0 if left < 0 else table[min(left, len(table) - 1)]
