"""What happens to promises when the world changes, in both time models."""

import math
from dataclasses import replace
from functools import partial

import pytest

from haulplan.model.network import Arc
from haulplan.model.settings import Policy, TimeModel
from haulplan.scheduling import events
from haulplan.scheduling.scheduler import Scheduler
from tests.scheduling.stories import MB, Story, link, network_of, of_kind

AB = Arc("ab", "a", "b")


@pytest.fixture(
    params=[(policy, model) for policy in (Policy.FIRST_COME, Policy.AUTO) for model in TimeModel]
)
def story_on(request):
    return partial(Story, policy=request.param[0], time_model=request.param[1], slot_s=5.0)


def lose(story, megabytes_per_s, end_s=math.inf):
    loss = events.Loss(story.now_s, end_s, megabytes_per_s * MB)
    return story.tell(events.CapacityLost, "other traffic", {AB: (loss,)})


def at_risk(story):
    return {name for name, transfer in story.audit.transfers.items() if transfer.at_risk}


def test_a_loss_that_leaves_room_breaks_nothing(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 200, 100)
    story.send("ab", 100, 40)
    assert not of_kind(lose(story, 5), events.PromiseAtRisk)


def test_a_loss_keeps_the_most_valuable_and_tells_the_rest(story_on):
    story = story_on(network_of(["ab"]))
    for megabytes, profit in ((300, 5), (200, 4), (200, 4)):
        story.send("ab", megabytes, 80, profit=profit)
    (warning,) = of_kind(lose(story, 5), events.PromiseAtRisk)
    assert (warning.transfer_id, warning.expected_finish_s) == ("r1", pytest.approx(140))
    assert "other traffic on link ab" in warning.why


def test_a_promise_recovers_when_the_capacity_returns(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 300, 50)
    (warning,) = of_kind(lose(story, 10), events.PromiseAtRisk)
    assert warning.expected_finish_s is None
    story.wait(10)
    assert events.PromiseRecovered("r1") in story.tell(events.CapacityLost, "other traffic", {AB: ()})


def test_a_promise_recovers_when_another_is_cancelled(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 200, 50, profit=9)
    story.send("ab", 200, 50, profit=1)
    lose(story, 5)
    assert events.PromiseRecovered("r2") in story.tell(events.Ended, "r1")


def test_a_preview_names_the_victims_and_changes_nothing(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 300, 50)
    before = story.scheduler.commitments()
    failure = events.CapacityLost(0, "maintenance", {AB: (events.Loss(10, 40, math.inf),)})
    assert [(each.transfer_id, each.expected_finish_s) for each in story.scheduler.preview(failure)] == [
        ("r1", 60)
    ]
    assert story.scheduler.commitments() == before


def test_a_failed_link_is_bypassed(story_on):
    story = story_on(network_of(["ab", "ac", "cb"]))
    story.send("ab", 200, 30)
    (moved,) = lose(story, 10)
    assert {len(flow.route.hops) for flow in moved.flows} == {2}


def test_a_dead_relay_is_bypassed(story_on):
    story = story_on(network_of([link("ab", 1), "ac", "cb", "ad", "db"]))
    decision = story.send("ab", 200, 30)
    relays = {hop.sender for flow in decision.flows for hop in flow.route.hops} - {"a"}
    (moved,) = story.tell(events.NodesUnavailable, frozenset([min(relays)]))
    assert f"{min(relays)} is down" in moved.why and not at_risk(story)


@pytest.mark.parametrize("within_s", [100, None])
def test_another_replica_takes_over(story_on, within_s):
    story = story_on(network_of(["ac", "bc"]))
    chosen = story.send("ab>c", 100, within_s, after_s=20).flows[0].route.source
    (moved,) = story.tell(events.ReplicaLost, "r1", chosen)
    assert {flow.route.source for flow in moved.flows} == {"a", "b"} - {chosen}


def test_a_transfer_that_fell_behind_catches_up(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 200, 60)
    story.wait(10)
    (moved,) = story.tell(events.Progress, "r1", {"b": 200 * MB})
    assert moved.expected_finish_s == 30


def test_a_late_transfer_borrows_from_one_that_can_wait(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 200, 30)
    story.send("ab", 300, 200)
    story.wait(10)
    story.tell(events.Progress, "r1", {"b": 200 * MB})
    assert not at_risk(story)


def test_a_late_transfer_never_costs_another_its_promise(story_on):
    story = story_on(network_of(["ab"]))
    story.send("ab", 200, 30, profit=100)
    story.send("ab", 300, 50, profit=1)
    story.wait(10)
    story.tell(events.Progress, "r1", {"b": 200 * MB})
    assert at_risk(story) == {"r1"}


def test_a_destination_that_has_everything_leaves_the_tree(story_on):
    story = story_on(network_of(["ab", "ac"]))
    story.send("a>bc", 100, 10)
    story.tell(events.Progress, "r1", {"b": 0, "c": 100 * MB})
    assert story.send("ab", 100, 10).accepted


@pytest.mark.parametrize("policy", Policy)
def test_new_settings_move_no_promise(story_on, policy):
    story = story_on(network_of(["ab"]))
    story.send("ab", 123, 12.3)
    story.send("ab", None, 7, after_s=21, bytes_per_s=10 * MB)
    settings = replace(story.scheduler.settings, policy=policy, time_model=TimeModel.SLOTS, slot_s=3600)
    assert story.tell(events.Reconfigure, settings) == []


def test_a_restart_keeps_the_flows_as_they_were(story_on):
    story = story_on(network_of(["ab", "ac", "cb"]))
    story.send("ab", 300, 20)
    story.send("ab", None, 60, bytes_per_s=MB, duration_s=30)
    story.wait(5)
    old = story.scheduler
    story.scheduler = Scheduler(old.network, old.settings, story.now_s)
    assert story.tell(events.Restore, old.commitments()) == []
    plans = [
        [{replace(flow, start_s=max(flow.start_s, story.now_s)) for flow in each.flows} for each in held]
        for held in (story.scheduler.commitments(), old.commitments())
    ]
    assert plans[0] == plans[1]
    assert len(plans[0]) == 2


def test_a_network_without_the_node_puts_its_promises_at_risk(story_on):
    story = story_on(network_of(["ab", "bc"]))
    story.send("ab", 50, 20)
    story.send("ac", 50, 20)
    story.tell(events.NetworkChanged, network_of(["ab"]))
    assert at_risk(story) == {"r2"}
    assert story.scheduler.why_waiting("r2", story.now_s) == "no route is left"
