"""Painting ranges of slots over one another, and reading off the maximal runs of one colour (section 3.2).

On a link that is booked whole, a colour is a booking's name or "free". Colours are only compared with `==`.
"""

from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

from sortedcontainers import SortedDict

from haulplan.algorithms._checks import InvalidProblemError, at_entry, check_range, check_slots

Colour = TypeVar("Colour")

_MOST_LISTED_SLOTS = 10_000_000


class Run(NamedTuple, Generic[Colour]):
    first: int
    last: int
    colour: Colour


class Colouring(Generic[Colour]):
    """Online, in an ordered map of runs: amortised O(log M) for each of M strokes, however many the slots.

    >>> link = Colouring(10, "free")
    >>> link.paint(2, 7, "backup")
    >>> link.paint(5, 8, "free")
    >>> [tuple(run) for run in link.runs()]
    [(0, 1, 'free'), (2, 4, 'backup'), (5, 9, 'free')]
    >>> link.run_at(3)
    Run(first=2, last=4, colour='backup')
    """

    def __init__(self, slots: int, initial: Colour) -> None:
        check_slots(slots)
        self._slots = slots
        self._colour_from: SortedDict[int, Colour] = SortedDict({0: initial})

    def paint(self, first: int, last: int, colour: Colour) -> None:
        check_range(first, last, self._slots)
        starts = self._colour_from
        following = self._colour_at(last + 1)
        for start in list(starts.irange(first, last + 1)):
            del starts[start]
        if first == 0 or self._colour_at(first - 1) != colour:
            starts[first] = colour
        if last + 1 < self._slots and following != colour:
            starts[last + 1] = following

    def run_at(self, slot: int) -> Run[Colour]:
        """The whole run that holds this slot."""
        check_range(slot, slot, self._slots)
        first = self._start_of(slot)
        end = next(self._colour_from.irange(minimum=slot + 1), self._slots)
        return Run(first, end - 1, self._colour_from[first])

    def runs(self, first: int = 0, last: int | None = None) -> list[Run[Colour]]:
        """The runs of a range, cut off at its ends."""
        last = self._slots - 1 if last is None else last
        check_range(first, last, self._slots)
        starts = self._colour_from.irange(self._start_of(first), last)
        return _runs(((max(start, first), self._colour_from[start]) for start in starts), last + 1)

    def _start_of(self, slot: int) -> int:
        return next(self._colour_from.irange(maximum=slot, reverse=True))

    def _colour_at(self, slot: int) -> Colour:
        return self._colour_from[self._start_of(slot)]


def colour_by_sweep(slots: int, initial: Colour, ops: Sequence[tuple[int, int, Colour]]) -> list[Run[Colour]]:
    """Offline: sweeps over the ends of the M strokes in `ops` with a heap of the open ones. O(M log M).

    >>> [tuple(run) for run in colour_by_sweep(3, 0, [(0, 1, 1), (1, 1, 2)])]
    [(0, 0, 1), (1, 1, 2), (2, 2, 0)]
    """
    layers = _layers(slots, initial, ops)
    unopened = sorted(range(len(layers)), key=lambda layer: layers[layer][0], reverse=True)
    latest_first: list[int] = []
    changes = []
    for slot in sorted({end for first, last, _ in layers for end in (first, last + 1)} - {slots}):
        while unopened and layers[unopened[-1]][0] == slot:
            heappush(latest_first, -unopened.pop())
        while layers[-latest_first[0]][1] < slot:
            heappop(latest_first)
        changes.append((slot, layers[-latest_first[0]][2]))
    return _runs(changes, slots)


def colour_by_union_find(
    slots: int, initial: Colour, ops: Sequence[tuple[int, int, Colour]]
) -> list[Run[Colour]]:
    """Offline: paints the last stroke first, and jumps over painted slots, which form disjoint sets.

    O((M + T) alpha(T)) time and O(T) memory for T slots.

    >>> [tuple(run) for run in colour_by_union_find(2, 7, [(0, 0, 1)])]
    [(0, 0, 1), (1, 1, 7)]
    """
    layers = _layers(slots, initial, ops)
    if slots > _MOST_LISTED_SLOTS:
        raise InvalidProblemError(
            f"union-find lists every slot and takes at most {_MOST_LISTED_SLOTS:,}; the sweep has no limit"
        )
    colours = [initial] * slots
    unpainted = _Unpainted(slots)
    for first, last, colour in reversed(layers):
        slot = unpainted.next_from(first)
        while slot <= last:
            colours[slot] = colour
            slot = unpainted.remove(slot)
    return _runs(enumerate(colours), slots)


class _Unpainted:
    """Each set is a run of painted slots with the unpainted slot that ends it, or the end of the row."""

    def __init__(self, slots: int) -> None:
        self._parent = list(range(slots + 1))
        self._end = self._parent.copy()
        self._rank = bytearray(slots + 1)

    def next_from(self, slot: int) -> int:
        return self._end[self._find(slot)]

    def remove(self, slot: int) -> int:
        """Marks an unpainted slot as painted, and returns the next one that is not."""
        lower, higher = self._find(slot), self._find(slot + 1)
        end = self._end[higher]
        if self._rank[lower] > self._rank[higher]:
            lower, higher = higher, lower
        self._parent[lower] = higher
        self._rank[higher] += self._rank[lower] == self._rank[higher]
        self._end[higher] = end
        return end

    def _find(self, slot: int) -> int:
        parent = self._parent
        while parent[slot] != slot:
            parent[slot] = parent[parent[slot]]
            slot = parent[slot]
        return slot


def _layers(
    slots: int, initial: Colour, ops: Sequence[tuple[int, int, Colour]]
) -> list[tuple[int, int, Colour]]:
    """The strokes, checked, on top of one that gives every slot the initial colour."""
    check_slots(slots)
    for index, (first, last, _) in enumerate(ops):
        try:
            check_range(first, last, slots)
        except InvalidProblemError as error:
            raise at_entry("ops", index, error) from None
    return [(0, slots - 1, initial), *ops]


def _runs(colour_from: Iterable[tuple[int, Colour]], end: int) -> list[Run[Colour]]:
    starts: list[int] = []
    colours: list[Colour] = []
    for start, colour in colour_from:
        if not colours or colours[-1] != colour:
            starts.append(start)
            colours.append(colour)
    spans = pairwise([*starts, end])
    return [Run(start, stop - 1, colour) for (start, stop), colour in zip(spans, colours, strict=True)]
