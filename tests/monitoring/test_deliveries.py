import asyncio

import pytest

from haulplan.model.network import Arc, Link, Network, Node
from haulplan.model.plan import Hop
from haulplan.monitoring.agents import AgentSource
from haulplan.monitoring.deliveries import DeliveryMonitor
from haulplan.monitoring.readings import Delivery
from haulplan.protocol.agents import HopReport, TransferReport

NODES = {name: Node(name, router=name == "r") for name in "abcr"}
STAR = Network(NODES, tuple(Link(f"{end}-r", end, "r", 1000.0) for end in "abc"))
FIRST, LAST = Arc("a-r", "a", "r"), Arc("b-r", "r", "b")


def run(monitor, seconds, true_rate, *, held_back=True, beside=0):
    """a sends to b as fast as it is allowed; `beside` also goes from a to c, untroubled."""

    def room(arc):
        return 1000 - monitor.lost_bytes_per_s(arc)

    events = []
    for now_s in seconds:
        planned = round(min(room(FIRST) - beside, room(LAST)))
        monitor.note(Delivery(Hop("a", "b"), now_s, 1.0, min(planned, true_rate), planned, held_back))
        monitor.note(Delivery(Hop("a", "c"), now_s, 1.0, beside, beside, False))
        events += monitor.events(now_s, room)
    return events


def test_a_link_that_falls_short_is_derated_until_it_recovers():
    monitor = DeliveryMonitor(STAR, 0)
    assert run(monitor, range(1, 10), 300) == []
    (loss,) = run(monitor, range(10, 21), 300)[-1].losses[FIRST]
    assert (loss.bytes_per_s, loss.end_s) == (700, 915)
    run(monitor, range(21, 600), 300)
    assert monitor.lost_bytes_per_s(FIRST) >= 450
    restarted = DeliveryMonitor(STAR, 600)
    restarted.restore(monitor.to_json(), 600)
    assert restarted.events(600, lambda arc: 300)[0].losses[FIRST]
    assert run(monitor, range(600, 900), 1000)[-1].losses == {FIRST: ()}
    assert not monitor.deratings


def test_a_slow_disk_is_not_the_links_fault():
    assert run(DeliveryMonitor(STAR, 0), range(1, 60), 300, held_back=False) == []


def test_a_link_that_serves_another_hop_well_is_not_blamed():
    monitor = DeliveryMonitor(STAR, 0)
    run(monitor, range(1, 30), 100, beside=500)
    assert list(monitor.deratings) == [LAST]


def test_a_dead_link_keeps_a_trickle_to_show_its_return():
    monitor = DeliveryMonitor(STAR, 0)
    run(monitor, range(1, 300), 0)
    assert max(map(monitor.lost_bytes_per_s, STAR.arcs)) == 980


def test_our_own_traffic_is_averaged_over_the_samples_window_and_shared_by_parallel_links():
    network = Network(NODES, (Link("thin", "a", "b", 100.0), Link("thick", "a", "b", 300.0)))
    monitor = DeliveryMonitor(network, 0)
    monitor.note(Delivery(Hop("a", "b"), 60, 30, 12_000, 12_000, False))
    monitor.note(Delivery(Hop("a", "nobody"), 60, 30, 12_000, 12_000, False))
    assert [monitor.own_bytes_per_s(arc, 60, 60) for arc in network.arcs] == pytest.approx([50, 0, 150, 0])


def test_reports_of_nonsense_or_of_a_dead_peer_blame_no_link():
    source = AgentSource(is_up=lambda node: node == "b")
    hops = [
        HopReport(receiver=receiver, sent_bytes=sent, planned_bytes=9, interval_s=interval_s, stalled=True)
        for receiver, sent, interval_s in (
            ("b", 0, 1),
            ("c", 0, 1),
            ("b", 1, 0),
        )
    ]
    source.hear("a", [TransferReport(transfer_id="t", epoch=1, hops=hops)], 5.0)
    assert [each.held_back for each in asyncio.run(source.read(STAR, 5.0))] == [True, False]
