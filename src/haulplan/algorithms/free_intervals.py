"""The longest run of free slots on a link that is reserved whole (section 3.2).

Each node of a segment tree counts the reservations that cover it, and the count is never pushed down, so a
cancellation undoes exactly what its reservation did even where reservations overlap.
"""

from collections import Counter
from typing import TypeVar

from haulplan.algorithms._checks import InvalidProblemError, check_range, check_slots

Key = TypeVar("Key")

# Of a stretch of slots: its length, the free slots that it starts and ends with, and the length of its
# longest free run with that run's distance from the start. A plain tuple, which is far quicker to make.
_Stretch = tuple[int, int, int, int, int]


class FreeIntervals:
    """O(log T) for each operation. Only nodes with something reserved are stored, so T may be vast.

    >>> link = FreeIntervals(10)
    >>> link.reserve(3, 4)
    >>> link.reserve(4, 7)
    >>> link.longest(0, 9), link.longest(4, 6)
    ((0, 2), None)
    >>> link.cancel(4, 7)
    >>> link.longest(0, 9)
    (5, 9)
    """

    def __init__(self, slots: int) -> None:
        check_slots(slots)
        self._slots = slots
        self._reservations: Counter[tuple[int, int]] = Counter()
        self._covers: Counter[int] = Counter()
        self._stretches: dict[int, _Stretch] = {}

    def reserve(self, first: int, last: int) -> None:
        """It may overlap others: a slot is free again once all that cover it are cancelled."""
        check_range(first, last, self._slots)
        _count(self._reservations, (first, last), 1)
        self._update(1, 0, self._slots - 1, first, last, 1)

    def cancel(self, first: int, last: int) -> None:
        """The ends are those of an active reservation."""
        check_range(first, last, self._slots)
        if (first, last) not in self._reservations:
            raise InvalidProblemError(f"no active reservation runs from slot {first} to slot {last}")
        _count(self._reservations, (first, last), -1)
        self._update(1, 0, self._slots - 1, first, last, -1)

    def longest(self, first: int, last: int) -> tuple[int, int] | None:
        """The ends of the longest free run inside the range, the leftmost on ties."""
        check_range(first, last, self._slots)
        *_, length, distance = self._query(1, 0, self._slots - 1, first, last)
        return (first + distance, first + distance + length - 1) if length else None

    def _update(self, node: int, start: int, end: int, first: int, last: int, change: int) -> None:
        middle = (start + end) // 2
        if first <= start and end <= last:
            _count(self._covers, node, change)
        else:
            if first <= middle:
                self._update(2 * node, start, middle, first, last, change)
            if last > middle:
                self._update(2 * node + 1, middle + 1, end, first, last, change)
        left, right = self._stretches.get(2 * node), self._stretches.get(2 * node + 1)
        if node in self._covers:
            self._stretches[node] = _taken(end - start + 1)
        elif left or right:
            self._stretches[node] = _join(left or _free(middle - start + 1), right or _free(end - middle))
        else:
            del self._stretches[node]

    def _query(self, node: int, start: int, end: int, first: int, last: int) -> _Stretch:
        """The range lies inside the node."""
        if node not in self._stretches:
            return _free(last - first + 1)
        if node in self._covers:
            return _taken(last - first + 1)
        if first == start and last == end:
            return self._stretches[node]
        middle = (start + end) // 2
        if last <= middle:
            return self._query(2 * node, start, middle, first, last)
        if first > middle:
            return self._query(2 * node + 1, middle + 1, end, first, last)
        return _join(
            self._query(2 * node, start, middle, first, middle),
            self._query(2 * node + 1, middle + 1, end, middle + 1, last),
        )


def _count(counts: Counter[Key], key: Key, change: int) -> None:
    counts[key] += change
    if not counts[key]:
        del counts[key]


def _free(length: int) -> _Stretch:
    return length, length, length, length, 0


def _taken(length: int) -> _Stretch:
    return length, 0, 0, 0, 0


def _join(left: _Stretch, right: _Stretch) -> _Stretch:
    left_length, head, left_tail, longest, distance = left
    right_length, right_head, tail, right_longest, right_distance = right
    if left_tail + right_head > longest:
        longest, distance = left_tail + right_head, left_length - left_tail
    if right_longest > longest:
        longest, distance = right_longest, left_length + right_distance
    if head == left_length:
        head += right_head
    if tail == right_length:
        tail += left_tail
    return left_length + right_length, head, tail, longest, distance
