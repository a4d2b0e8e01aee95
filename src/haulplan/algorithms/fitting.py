"""Choosing one slot for a request so that roomier slots stay free for larger ones (section 3.2)."""

from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from operator import add

from haulplan.algorithms._blocks import Blocks, Slot, Summary
from haulplan.algorithms._checks import InvalidProblemError, check_number

__all__ = ["BestFit", "ExactFit", "Slot"]


class _Fit(Blocks[Summary]):
    @abstractmethod
    def find(self, first: int, last: int, need: float) -> Slot | None:
        """The slot of the range that suits the need, the lowest on ties."""

    def book(self, first: int, last: int, need: float) -> Slot | None:
        """Finds a slot and takes the need from it. The value returned is what it had before."""
        check_number("the need", need, 0)
        slot = self.find(first, last, need)
        if slot is not None:
            self.add(slot.number, slot.number, -need)
        return slot


class BestFit(_Fit[tuple[list[float], list[int]]]):
    """Finds the least value that is at least the need, in sorted blocks of k slots (default: root of T).

    An update costs O(T / k + k log k) and a query O(k + (T / k) log k).

    >>> free = BestFit([9, 4, 6, 4])
    >>> free.book(0, 3, need=4), free.book(0, 2, need=4), free.find(1, 3, need=5)
    (Slot(number=1, value=4), Slot(number=2, value=6), None)
    """

    def find(self, first: int, last: int, need: float) -> Slot | None:
        check_number("the need", need)
        best: Slot | None = None
        for block, slots, is_whole in self._pieces(first, last):
            rising, numbers = self._summaries[block]
            offset = self._offsets[block]
            # Floats could round `need - offset` otherwise than they round the value that is reported.
            for place in range(bisect_left(rising, need, key=partial(add, offset)), len(rising)):
                if is_whole or numbers[place] in slots:
                    if best is None or rising[place] + offset < best.value:
                        best = Slot(numbers[place], rising[place] + offset)
                    break
        return best

    def _summarise(self, slots: range) -> tuple[list[float], list[int]]:
        numbers = sorted(slots, key=self._values.__getitem__)
        return [self._values[slot] for slot in numbers], numbers


class ExactFit(_Fit[dict[float, int]]):
    """Finds a value equal to the need, in hashed blocks: O(k + T / k) for each update or query.

    It takes no floats, whose rounding would hide a match.

    >>> free = ExactFit([9, 4, 6, 4])
    >>> free.add(2, 3, 1)
    >>> free.find(0, 3, need=5), free.find(0, 3, need=6)
    (Slot(number=3, value=5), None)
    """

    def __init__(self, values: Sequence[float], block_size: int | None = None) -> None:
        _refuse_floats(*values)
        super().__init__(values, block_size)

    def add(self, first: int, last: int, amount: float) -> None:
        _refuse_floats(amount)
        super().add(first, last, amount)

    def find(self, first: int, last: int, need: float) -> Slot | None:
        check_number("the need", need)
        _refuse_floats(need)
        for block, slots, is_whole in self._pieces(first, last):
            slot_of = self._summaries[block] if is_whole else self._summarise(slots)
            slot = slot_of.get(need - self._offsets[block])
            if slot is not None:
                return Slot(slot, need)
        return None

    def _summarise(self, slots: range) -> dict[float, int]:
        return {self._values[slot]: slot for slot in reversed(slots)}


def _refuse_floats(*values: float) -> None:
    for value in values:
        if isinstance(value, float):
            raise InvalidProblemError(f"an exact fit needs integers or fractions, not the float {value}")
