"""Aggregates, and a segment tree that folds a range of values with one."""

import math
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

AggregateName = Literal["sum", "xor", "min", "max"]


class Aggregate(NamedTuple):
    """A commutative and associative operation."""

    combine: Callable[[Any, Any], float]
    neutral: float
    invert: Callable[[Any], float] | None


AGGREGATES = {
    "sum": Aggregate(operator.add, 0, operator.neg),
    "xor": Aggregate(operator.xor, 0, operator.pos),
    "min": Aggregate(min, math.inf, None),
    "max": Aggregate(max, -math.inf, None),
}


class FoldTree:
    """O(log n) to set one value or fold a range. It never subtracts, so updates leave no trace in floats."""

    def __init__(self, values: list[float], aggregate: Aggregate) -> None:
        self._combine, self._neutral, _ = aggregate
        self._leaves = len(values)
        self._nodes = nodes = values * 2
        for node in range(self._leaves - 1, 0, -1):
            nodes[node] = self._combine(nodes[2 * node], nodes[2 * node + 1])

    def set(self, place: int, value: float) -> None:
        nodes, node = self._nodes, place + self._leaves
        nodes[node] = value
        while node := node // 2:
            nodes[node] = self._combine(nodes[2 * node], nodes[2 * node + 1])

    def fold(self, start: int, stop: int) -> float:
        """Of the places from `start` up to but without `stop`."""
        nodes, combine, result = self._nodes, self._combine, self._neutral
        start += self._leaves
        stop += self._leaves
        while start < stop:
            if start & 1:
                result = combine(result, nodes[start])
            if stop & 1:
                result = combine(result, nodes[stop - 1])
            start, stop = (start + 1) // 2, stop // 2
        return result
