"""Adding to a range of slots, and the least or greatest value in a range (section 3.2).

A fixed rate fits a window if the window's minimum covers it; the maximum is the roomiest single slot.
The two classes answer alike, with the lowest slot on ties.
"""

from collections.abc import Callable, Iterator, Sequence

from haulplan.algorithms._blocks import Blocks, Slot
from haulplan.algorithms._checks import check_number, check_numbers, check_range, check_slots

__all__ = ["RangeBlocks", "RangeTree", "Slot"]


class RangeTree:
    """A segment tree over T slots: O(T) to build, O(log T) for each update or query.

    >>> free = RangeTree([10, 10, 10, 10])
    >>> free.add(1, 2, -4)
    >>> free.minimum(0, 3), free.maximum(1, 3)
    (Slot(number=1, value=6), Slot(number=3, value=10))
    >>> free.first_outside(1, 3, low=6, high=6)
    Slot(number=3, value=10)
    """

    def __init__(self, values: Sequence[float]) -> None:
        check_slots(len(values))
        check_numbers("values", values)
        self._slots = len(values)
        self._leaves = 1 << (self._slots - 1).bit_length()
        # An addition stays at the nodes that cover its range. A node's extremes include what was added
        # to it and below it, but not above. No range covers the padding, so its values do not matter.
        self._added: list[float] = [0] * (2 * self._leaves)
        self._least: list[float] = [*[0] * self._leaves, *values, *[0] * (self._leaves - self._slots)]
        self._greatest = self._least.copy()
        level = self._leaves
        while level > 1:
            for extremes, pick in ((self._least, min), (self._greatest, max)):
                children = extremes[level : 2 * level]
                extremes[level // 2 : level] = map(pick, children[::2], children[1::2])
            level //= 2

    def __len__(self) -> int:
        return self._slots

    def add(self, first: int, last: int, amount: float) -> None:
        """Adds to every slot of the range. A negative amount books."""
        check_number("the amount", amount)
        added, least, greatest = self._added, self._least, self._greatest
        for node, _ in self._cover(first, last):
            added[node] += amount
            least[node] += amount
            greatest[node] += amount
        left, right = (first + self._leaves) // 2, (last + self._leaves) // 2
        while left:
            for node in (left,) if left == right else (left, right):
                least[node] = min(least[2 * node], least[2 * node + 1]) + added[node]
                greatest[node] = max(greatest[2 * node], greatest[2 * node + 1]) + added[node]
            left, right = left // 2, right // 2

    def minimum(self, first: int, last: int) -> Slot:
        return self._extreme(first, last, self._least, min)

    def maximum(self, first: int, last: int) -> Slot:
        return self._extreme(first, last, self._greatest, max)

    def first_outside(self, first: int, last: int, low: float, high: float) -> Slot | None:
        """The first slot of the range whose value is below `low` or above `high`. Either may be infinite."""
        pending = self._cover(first, last)[::-1]
        while pending:
            node, above = pending.pop()
            if low <= self._least[node] + above and self._greatest[node] + above <= high:
                continue
            if node >= self._leaves:
                return Slot(node - self._leaves, self._least[node] + above)
            above += self._added[node]
            pending += (2 * node + 1, above), (2 * node, above)
        return None

    def values(self) -> list[float]:
        """Every slot's value, in O(T)."""
        above: list[float] = [0, 0]
        for node in range(2, self._leaves + self._slots):
            above.append(above[node // 2] + self._added[node // 2])
        return [self._least[node] + above[node] for node in range(self._leaves, len(above))]

    def _cover(self, first: int, last: int) -> list[tuple[int, float]]:
        """The nodes that make up the range, left to right, each with the sum of what was added above it."""
        check_range(first, last, self._slots)
        cover = []
        pending: list[tuple[int, int, int, float]] = [(1, 0, self._leaves - 1, 0)]
        while pending:
            node, start, end, above = pending.pop()
            if first <= start and end <= last:
                cover.append((node, above))
                continue
            middle = (start + end) // 2
            above += self._added[node]
            if last > middle:
                pending.append((2 * node + 1, middle + 1, end, above))
            if first <= middle:
                pending.append((2 * node, start, middle, above))
        return cover

    def _extreme(self, first: int, last: int, extremes: list[float], pick: Callable[..., int]) -> Slot:
        values = {node: extremes[node] + above for node, above in self._cover(first, last)}
        node = pick(values, key=values.__getitem__)
        value = values[node]
        while node < self._leaves:
            node = pick(2 * node, 2 * node + 1, key=extremes.__getitem__)
        return Slot(node - self._leaves, value)


class RangeBlocks(Blocks[tuple[int, int]]):
    """Blocks of k slots, by default the root of T: O(k + T / k) for each update or query.

    >>> free = RangeBlocks([10, 10, 10, 10])
    >>> free.add(1, 2, -4)
    >>> free.minimum(0, 3), free.values()
    (Slot(number=1, value=6), [10, 6, 6, 10])
    """

    def minimum(self, first: int, last: int) -> Slot:
        return min(self._candidates(first, last), key=lambda slot: slot.value)

    def maximum(self, first: int, last: int) -> Slot:
        return max(self._candidates(first, last), key=lambda slot: slot.value)

    def _summarise(self, slots: range) -> tuple[int, int]:
        values = self._values[slots.start : slots.stop]
        return slots[values.index(min(values))], slots[values.index(max(values))]

    def _candidates(self, first: int, last: int) -> Iterator[Slot]:
        for block, slots, is_whole in self._pieces(first, last):
            for slot in self._summaries[block] if is_whole else self._summarise(slots):
                yield Slot(slot, self._values[slot] + self._offsets[block])
