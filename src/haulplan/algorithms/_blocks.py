"""A row of slots cut into blocks, each with a summary of its values and an offset that it adds to them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from math import isqrt
from typing import Generic, NamedTuple, TypeVar

from haulplan.algorithms._checks import check_number, check_numbers, check_range, check_slots, check_whole

Summary = TypeVar("Summary")


class Slot(NamedTuple):
    number: int
    value: float


class Blocks(ABC, Generic[Summary]):
    def __init__(self, values: Sequence[float], block_size: int | None = None) -> None:
        check_slots(len(values))
        check_numbers("values", values)
        self._size = isqrt(len(values)) if block_size is None else block_size
        check_whole("the block size", self._size, 1)
        self._values = list(values)
        self._summaries = [self._summarise(slots) for _, slots, _ in self._pieces(0, len(values) - 1)]
        self._offsets: list[float] = [0] * len(self._summaries)

    def __len__(self) -> int:
        return len(self._values)

    def add(self, first: int, last: int, amount: float) -> None:
        """Adds to every slot of the range. A negative amount books."""
        check_number("the amount", amount)
        for block, slots, is_whole in self._pieces(first, last):
            if is_whole:
                self._offsets[block] += amount
                continue
            for slot in slots:
                self._values[slot] += amount
            self._summaries[block] = self._summarise(self._slots_of(block))

    def values(self) -> list[float]:
        return [value + self._offsets[slot // self._size] for slot, value in enumerate(self._values)]

    @abstractmethod
    def _summarise(self, slots: range) -> Summary:
        """What answers a query that covers the whole block, from its values without the offset."""

    def _slots_of(self, block: int) -> range:
        return range(block * self._size, min((block + 1) * self._size, len(self._values)))

    def _pieces(self, first: int, last: int) -> Iterator[tuple[int, range, bool]]:
        """Each block that the range meets, the slots that they share, and whether that is all of it."""
        check_range(first, last, len(self._values))
        size = self._size
        for block in range(first // size, last // size + 1):
            start = block * size
            if first <= start and start + size <= last + 1:
                yield block, range(start, start + size), True
            else:
                yield block, range(max(first, start), min(last + 1, start + size)), False
