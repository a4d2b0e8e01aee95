from fractions import Fraction
from itertools import combinations
from random import Random

import pytest

from haulplan.algorithms.admission import grant_by_desirability, grant_repeatedly, keep_in_order
from haulplan.algorithms.batch_flow import Request, max_flow
from tests.algorithms.drawing import draw_range, seeded


def draw_batch(rng):
    unit = rng.choice([1, 2**70 + 1, Fraction(1, 3), 0.25])
    capacities = [unit * rng.randint(0, 5) for _ in range(rng.randint(1, 6))]
    return capacities, [
        Request(*draw_range(rng, len(capacities)), unit * rng.randint(0, 7), rng.randint(0, 9))
        for _ in range(rng.randint(0, 7))
    ]


def least_cut(capacities, requests):
    """A cut takes the slots of some requests, and the demands of the others."""
    total = sum(request.demand for request in requests)
    return min(
        total
        - sum(request.demand for request in some)
        + sum(capacities[slot] for slot in {slot for r in some for slot in range(r.first, r.last + 1)})
        for size in range(len(requests) + 1)
        for some in combinations(requests, size)
    )


def fit(capacities, requests):
    """Hall's condition: no window is asked for more than it has."""
    return all(
        sum(r.demand for r in requests if first <= r.first and r.last < end) <= sum(capacities[first:end])
        for first, end in combinations(range(len(capacities) + 1), 2)
    )


def replay(capacities, requests, allocation):
    """Returns what each request receives."""
    left = list(capacities)
    for index, amounts in allocation.items():
        for slot, amount in amounts.items():
            assert requests[index].first <= slot <= requests[index].last
            assert 0 < amount <= left[slot]
            left[slot] -= amount
    return {index: sum(amounts.values()) for index, amounts in allocation.items()}


def check_admission(capacities, requests, admission):
    granted = [requests[index] for index in admission.granted]
    assert replay(capacities, requests, admission.allocation) == {
        i: requests[i].demand for i in admission.granted
    }
    assert sorted(admission.granted + admission.rejected) == list(range(len(requests)))
    assert admission.profit == sum(request.profit for request in granted)
    assert not any(fit(capacities, [*granted, requests[index]]) for index in admission.rejected)


def test_the_flow_equals_the_least_cut():
    for rng in seeded(400):
        capacities, requests = draw_batch(rng)
        flow = max_flow(capacities, requests)
        assert flow.value == least_cut(capacities, requests)
        assert flow.is_feasible == fit(capacities, requests)
        received = replay(capacities, requests, flow.allocation)
        assert flow.shortfall == {
            i: r.demand - received[i] for i, r in enumerate(requests) if received[i] != r.demand
        }


def test_repeated_granting_keeps_the_first_round_and_leaves_out_nothing_that_fits():
    for rng in seeded(400):
        capacities, requests = draw_batch(rng)
        admission = grant_repeatedly(capacities, requests)
        check_admission(capacities, requests, admission)
        possible = [index for index, request in enumerate(requests) if fit(capacities, [request])]
        short = max_flow(capacities, [requests[index] for index in possible]).shortfall
        assert {index for place, index in enumerate(possible) if place not in short} <= set(admission.granted)


@pytest.mark.parametrize("exponent", [-1, 0, 1, 2])
def test_desirability_equals_trying_each_in_turn(exponent):
    def rank(request):
        first, last, demand, profit = request
        return (
            -profit * Fraction(last - first + 1) ** exponent / Fraction(demand) if demand else -float("inf")
        )

    for rng in seeded(150):
        capacities, requests = draw_batch(rng)
        kept = []
        for index in sorted(range(len(requests)), key=lambda index: rank(requests[index])):
            if fit(capacities, [requests[other] for other in [*kept, index]]):
                kept.append(index)
        admission = grant_by_desirability(capacities, requests, exponent)
        assert admission.granted == sorted(kept)
        check_admission(capacities, requests, admission)


def test_a_granted_request_moves_over_for_a_later_one():
    requests = [Request(0, 1, 1, 9), Request(0, 1, 2, 5), Request(0, 0, 1, 1)]
    assert grant_by_desirability([1, 1], requests).allocation == {0: {1: 1}, 2: {0: 1}}


@pytest.mark.parametrize("grant", [grant_repeatedly, grant_by_desirability])
def test_rounding_never_overbooks_or_short_changes(grant):
    for rng in seeded(100):
        capacities = [rng.randint(0, 9) * 0.1 for _ in range(6)]
        requests = [Request(*draw_range(rng, 6), rng.randint(1, 9) * 0.1) for _ in range(9)]
        allocation = grant(capacities, requests).allocation
        for index, amounts in allocation.items():
            assert sum(amounts.values()) == pytest.approx(requests[index].demand)
        for slot, capacity in enumerate(capacities):
            assert sum(amounts.get(slot, 0) for amounts in allocation.values()) <= capacity + 1e-12


def test_a_few_misfits_take_few_tests_and_the_last_pass_is_the_result():
    misfits = set(Random(1).sample(range(1000), 3))
    tests = []

    def fit_together(chosen):
        tests.append((chosen, misfits.isdisjoint(chosen)))
        return tests[-1][1]

    kept = keep_in_order(range(1000), fit_together)
    assert kept == sorted(set(range(1000)) - misfits) == [chosen for chosen, passed in tests if passed][-1]
    assert len(tests) < 80
