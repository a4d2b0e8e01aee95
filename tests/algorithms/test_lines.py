from collections import Counter
from fractions import Fraction
from itertools import combinations, pairwise, permutations, product
from math import factorial

import pytest

from haulplan.algorithms.mobile_broadcast import mobile_broadcast
from haulplan.algorithms.packet_orders import count_orders, example_order
from haulplan.algorithms.sensor_round_trip import sensor_round_trip
from tests.algorithms.drawing import seeded


@pytest.mark.parametrize("method", ["linear", "binary-search"])
def test_a_broadcast_can_be_carried_out_and_meets_the_bound_of_every_pair(method):
    for rng in seeded(400):
        unit = rng.choice([1, 10**20 + 1, Fraction(1, 3), 0.25])
        x = sorted(unit * rng.randint(-12, 12) for _ in range(rng.randint(1, 9)))
        reach, speed = unit * rng.randint(0, 4), Fraction(rng.randint(1, 5), rng.randint(1, 2))
        broadcast = mobile_broadcast(x, reach, speed, method)
        places = broadcast.places()
        assert all(abs(to - Fraction(at)) <= speed * broadcast.time for at, to in zip(x, places, strict=True))
        assert all(abs(b - a) <= reach for a, b in pairwise(places))
        # Two nodes must close whatever distance those between them cannot bridge.
        gaps = [x[j] - x[i] - (j - i) * reach for i, j in combinations(range(len(x)), 2)]
        assert broadcast.time == Fraction(max([0, *gaps])) / (2 * speed)
        assert broadcast.time or places == x


def walk_there_and_back(x, speed, release, duration, willing):
    """The time, who processed on the way out and who waited, when the `willing` wait for their release."""
    now, done, waits, last = Fraction(0), [], {}, len(x) - 1
    for step, (before, node) in enumerate(pairwise([*range(last), *range(last, -1, -1)]), 1):
        now += Fraction(abs(x[node] - x[before])) / speed
        if node and node not in done:
            if now < release[node] and (node in willing or step >= last):
                waits[node], now = release[node] - now, release[node]
            if now >= release[node]:
                done.append(node)
                now += duration[node]
    return now, done[: done.index(last) + 1], waits


@pytest.mark.parametrize("method", ["zero", "equal", "integer"])
def test_a_round_trip_equals_trying_every_decision(method):
    for rng in seeded(200):
        n, unit = rng.randint(2, 7), rng.choice([1, 1, Fraction(2, 3)])
        x, speed = sorted(rng.randint(-3, 6) for _ in range(n)), rng.randint(1, 3)
        release = [99, *sorted(rng.randint(0, 18) for _ in range(n - 1))]
        choices = {"zero": [0], "equal": [rng.randint(0, 5)], "integer": range(7)}[method]
        duration = [99, *(unit * rng.choice(choices) for _ in range(n - 2)), rng.randint(0, 5)]
        trip = sensor_round_trip(x, speed, release, duration, method)
        decisions = product(*([None, node] for node in range(1, n - 1)))
        assert trip.time == min(
            walk_there_and_back(x, speed, release, duration, each)[0] for each in decisions
        )
        assert walk_there_and_back(x, speed, release, duration, trip.waits) == (
            trip.time,
            trip.outbound,
            trip.waits,
        )


def pairs_in(order):
    return sum(b == a + 1 for a, b in pairwise(order))


@pytest.mark.parametrize("method", ["closed-form", "recurrence"])
def test_packet_orders_equal_listing_them(method):
    for n in range(1, 8):
        counts = Counter(map(pairs_in, permutations(range(n))))
        for k in range(n + 2):
            assert count_orders(n, k, method=method) == counts[k]
            example = example_order(n, k)
            assert (
                (sorted(example), pairs_in(example)) == (list(range(n)), k) if counts[k] else example is None
            )


@pytest.mark.parametrize("method", ["closed-form", "recurrence"])
def test_large_counts_stay_exact_under_any_modulus(method):
    counts = [count_orders(40, k, method=method) for k in range(40)]
    assert sum(counts) == factorial(40)
    for modulus in (1, 12, 10**9 + 7, 2**63 // 41 - 1, 2**62, 10**30):
        assert [count_orders(40, k, modulus, method) for k in range(40)] == [c % modulus for c in counts]
