from itertools import groupby

import pytest

from haulplan.algorithms.colouring import Colouring, colour_by_sweep, colour_by_union_find
from haulplan.algorithms.fitting import BestFit, ExactFit
from haulplan.algorithms.free_intervals import FreeIntervals
from haulplan.algorithms.ranges import RangeBlocks, RangeTree
from tests.algorithms.drawing import draw_range, seeded


def while_adding(kind, units):
    """A structure, a plain list that is kept like it, and a range, after each of many additions."""
    for rng in seeded(80):
        unit = rng.choice(units)
        plain = [unit * rng.randint(0, 6) for _ in range(rng.randint(1, 40))]
        structure = kind(plain) if kind is RangeTree else kind(plain, rng.choice([None, 1, 2, 3, 5, 99]))
        for _ in range(25):
            first, last = draw_range(rng, len(plain))
            amount = unit * rng.randint(-2, 2)
            structure.add(first, last, amount)
            plain[first : last + 1] = [value + amount for value in plain[first : last + 1]]
            yield structure, plain, *draw_range(rng, len(plain)), unit * rng.randint(0, 6)
            assert structure.values() == plain


def runs_of(colours, start=0):
    groups = ((colour, list(run)) for colour, run in groupby(enumerate(colours, start), key=lambda s: s[1]))
    return [(run[0][0], run[-1][0], colour) for colour, run in groups]


@pytest.mark.parametrize("kind", [RangeTree, RangeBlocks])
def test_extremes_equal_a_scan(kind):
    for structure, plain, first, last, _ in while_adding(kind, [1, 2**70 + 1, 0.125]):
        for query, pick in ((structure.minimum, min), (structure.maximum, max)):
            value = pick(plain[first : last + 1])
            assert query(first, last) == (plain.index(value, first), value)


def test_the_first_slot_outside_a_band_equals_a_scan():
    for tree, plain, first, last, low in while_adding(RangeTree, [1]):
        for high in (low, low + 4, float("inf")):
            outside = (
                (slot, plain[slot]) for slot in range(first, last + 1) if not low <= plain[slot] <= high
            )
            assert tree.first_outside(first, last, low, high) == next(outside, None)


@pytest.mark.parametrize(("kind", "units"), [(BestFit, [1, 2**70 + 1, 0.125]), (ExactFit, [1, 2**70 + 1])])
def test_fits_equal_a_scan(kind, units):
    for structure, plain, first, last, need in while_adding(kind, units):
        suitable = [
            s for s in range(first, last + 1) if (plain[s] >= need if kind is BestFit else plain[s] == need)
        ]
        slot = min(suitable, key=plain.__getitem__, default=None)
        expected = None if slot is None else (slot, plain[slot])
        assert structure.find(first, last, need) == expected
        assert structure.book(first, last, need) == expected
        if expected:
            plain[slot] -= need


def test_colourings_equal_painting_each_slot():
    for rng in seeded(300):
        slots, initial = rng.randint(1, 25), rng.randrange(3)
        plain, online = [initial] * slots, Colouring(slots, initial)
        ops = [(*draw_range(rng, slots), rng.choice([0, 1, 2, None])) for _ in range(rng.randint(0, 10))]
        for first, last, colour in ops:
            plain[first : last + 1] = [colour] * (last - first + 1)
            online.paint(first, last, colour)
            start, end = draw_range(rng, slots)
            assert online.runs(start, end) == runs_of(plain[start : end + 1], start)
            assert online.run_at(end) == next(run for run in runs_of(plain) if run[1] >= end)
        assert online.runs() == runs_of(plain)
        assert colour_by_sweep(slots, initial, ops) == runs_of(plain)
        assert colour_by_union_find(slots, initial, ops) == runs_of(plain)


def test_the_longest_free_interval_equals_a_scan_where_reservations_overlap():
    for rng in seeded(150):
        slots, active = rng.randint(1, 40), []
        link = FreeIntervals(slots)
        for _ in range(25):
            if active and rng.random() < 0.4:
                link.cancel(*active.pop(rng.randrange(len(active))))
            else:
                first, last = draw_range(rng, slots)
                active.append((first, min(last, first + rng.choice([0, 2, slots]))))
                link.reserve(*active[-1])
            first, last = draw_range(rng, slots)
            taken = [any(a <= slot <= b for a, b in active) for slot in range(first, last + 1)]
            free = [(a, b) for a, b, is_taken in runs_of(taken, first) if not is_taken]
            assert link.longest(first, last) == max(free, key=lambda run: run[1] - run[0], default=None)


def test_sparse_structures_take_any_number_of_slots():
    slots = 2**64
    link, online = FreeIntervals(slots), Colouring(slots, 0)
    link.reserve(5, 2**60)
    online.paint(5, 2**60, 1)
    assert link.longest(0, slots - 1) == (2**60 + 1, slots - 1)
    expected = [(0, 4, 0), (5, 2**60, 1), (2**60 + 1, slots - 1, 0)]
    assert online.runs() == colour_by_sweep(slots, 0, [(5, 2**60, 1)]) == expected
