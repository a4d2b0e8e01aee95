from dataclasses import replace

import pytest

from haulplan.model.network import Node
from haulplan.model.settings import Settings
from haulplan.scheduling.scheduler import Scheduler
from haulplan.simulation import bound
from haulplan.simulation.bound import hindsight_bound
from haulplan.simulation.simulator import plan
from tests.simulation.worlds import ask, chain, crowd, ring

LIMITED = replace(chain(), nodes={"a": Node("a", max_out_bytes_per_s=250.0), "b": Node("b")})
APART = replace(chain(), nodes={name: Node(name) for name in "abz"})


@pytest.mark.parametrize(
    ("network", "requests", "profit"),
    [
        (chain(), [], 0),
        (chain(), [ask("dear", 6000, 10, profit=60), ask("cheap", 8000, 10, profit=8)], 64),
        (chain(headroom=0.5), [ask("r", 10_000, 10, profit=8)], 4),
        (chain("abca"), [ask("both-ways", 40_000, 10, profit=8)], 4),
        (chain("abc"), [ask("replicas", 40_000, 10, sources="ac", profit=8)], 4),
        (LIMITED, [ask("r", 10_000, 10, profit=8)], 2),
        (APART, [ask("unreachable", 1, 10, destinations="z", profit=8)], 0),
        (chain(), [ask("soon", 10**9, profit=3), ask("empty", 0, 1, profit=2)], 5),
        (chain(), [ask(name, None, 10, bytes_per_s=1000.0, profit=5) for name in "xy"], 5),
        (chain(), [ask("tiny", 1, 10, profit=1e-9), ask("huge", 10**17, 10, profit=1e13)], 1),
    ],
)
def test_cases_worked_by_hand(network, requests, profit):
    assert profit - 1e-9 <= hindsight_bound(network, requests) <= profit * 1.01


@pytest.mark.parametrize("seed", range(3))
def test_it_stays_true_when_it_must_cut_corners(seed, monkeypatch):
    network = ring()
    requests = crowd(40, seed)
    tight = hindsight_bound(network, requests)
    summary = plan(Scheduler(network, Settings(), 0), requests).summary
    assert summary.profit <= tight < summary.offered_profit
    for limit, value in (("_MOST_CELLS", 5), ("_MOST_REQUESTS", 15), ("_MOST_ROUNDS", 2)):
        with monkeypatch.context() as patch:
            patch.setattr(bound, limit, value)
            assert tight * 0.998 <= hindsight_bound(network, requests) <= summary.offered_profit * (1 + 1e-9)
