"""Random events against every policy and time model: nothing is overbooked, and no promise is given up."""

import json
import math
import random
from dataclasses import replace

import pytest

from haulplan.model.calendar import OneOffLimit
from haulplan.model.network import Node
from haulplan.model.settings import Policy, TimeModel
from haulplan.scheduling import events
from haulplan.scheduling.scheduler import Scheduler
from tests.scheduling.stories import MB, Story, link, network_of

AGENTS = "abcde"


class RandomStory(Story):
    def __init__(self, seed, policy, time_model):
        self.random = random.Random(f"{seed} {policy} {time_model}")
        self.origin_s = self.random.choice([0.0, 1.8e9])
        super().__init__(
            self.random_network(), self.origin_s, policy=policy, time_model=time_model, slot_s=5.0
        )

    def random_network(self):
        pick = self.random
        pairs = [
            "ab",
            "bc",
            "cx",
            "xd",
            "xe",
            *pick.sample(["ad", "ac", "be", "de", "ax", "ab2"], pick.randrange(5)),
        ]
        links = []
        for ends in pairs:
            opens_s = self.origin_s + pick.uniform(0, 200)
            limits = [OneOffLimit(opens_s, opens_s + 30, pick.choice([0, 2 * MB]))] * (pick.random() < 0.3)
            delay_s = pick.choice([0.001, 0.01])
            links.append(link(ends, pick.choice([3, 10, 10, 25]), delay_s=delay_s, calendar=tuple(limits)))
        limited = Node(pick.choice(AGENTS), max_in_bytes_per_s=12 * MB, max_out_bytes_per_s=8 * MB)
        return network_of(links, Node("x", router=True), limited, headroom=pick.choice([0, 0.1]))

    def random_request(self):
        pick = self.random
        nodes = pick.sample(AGENTS, 4)
        ends = "".join([*nodes[: pick.choice([1, 1, 1, 2])], ">", *nodes[2 : pick.choice([3, 3, 3, 4])]])
        within_s = pick.choice([10.0, 40.0, pick.uniform(1, 90)])
        fields = {
            "after_s": pick.choice([0, 0, pick.uniform(0, 30)]),
            "profit": pick.choice([None, None, 0.0, pick.lognormvariate(-2, 2)]),
            "max_delay_s": pick.choice([None, None, None, 0.015]),
            "tenant": pick.choice("st"),
        }
        if pick.random() < 0.2:
            rate = pick.choice([MB, 4 * MB, pick.uniform(1, 5) * MB, math.inf])
            duration_s = pick.choice([None, within_s / 3])
            return self.request(ends, None, within_s, bytes_per_s=rate, duration_s=duration_s, **fields)
        megabytes = pick.choice([0, 1e-6, 50, *(pick.expovariate(1 / (3 * within_s)) for _ in range(9))])
        limits = pick.choice([None, None, None, {"overhead_s": 0.5, "max_bytes_per_s": 6.1 * MB}])
        return self.request(
            ends, megabytes, None if pick.random() < 0.1 else within_s, limits=limits, **fields
        )

    def step(self):
        weights = {
            self.submit: 8,
            self.submit_several: 4,
            self.pass_time: 8,
            self.quote: 2,
            self.cancel: 1,
            self.report: 3,
            self.change_deadline: 1,
            self.lose_replica: 1,
            self.lose_capacity: 2,
            self.lose_nodes: 1,
            self.expect: 0.5,
            self.share: 0.3,
            self.reconfigure: 0.3,
            self.change_network: 0.3,
            self.restart: 0.3,
        }
        self.random.choices(list(weights), list(weights.values()))[0]()

    def some_transfer(self, test=lambda request: True):
        fitting = [each for each in self.audit.transfers.values() if test(each.request)]
        return self.random.choice(fitting) if fitting else None

    def submit(self):
        self.tell(events.Submit, self.random_request())

    def submit_several(self):
        self.together(*(self.random_request() for _ in range(self.random.randint(1, 6))))

    def pass_time(self):
        self.wait(self.random.expovariate(1 / 5))
        self.end_finished()

    def quote(self):
        before, request = self.scheduler.commitments(), self.random_request()
        refusal = self.scheduler.quote(request).refusal
        if refusal and refusal.offer and refusal.offer.deadline_s:
            start_s = request.start_s if refusal.offer.start_s is None else refusal.offer.start_s
            later = replace(request, start_s=start_s, deadline_s=refusal.offer.deadline_s)
            assert self.scheduler.quote(later).accepted, refusal
        if refusal and refusal.offer and refusal.offer.profit:
            assert self.scheduler.quote(replace(request, profit=refusal.offer.profit)).accepted, refusal
        assert self.scheduler.commitments() == before

    def cancel(self):
        if transfer := self.some_transfer():
            self.tell(events.Ended, transfer.request.id)

    def report(self):
        if transfer := self.some_transfer(lambda request: request.bytes_per_s is None):
            factors = [0, 0.5, 1, 1.01, 1.5]
            lacking = {
                name: round(size * self.random.choice(factors)) for name, size in transfer.lacking.items()
            }
            self.tell(events.Progress, transfer.request.id, lacking)

    def change_deadline(self):
        if transfer := self.some_transfer():
            deadline_s = max(self.now_s, transfer.request.start_s) + self.random.uniform(1, 60)
            self.tell(events.ChangeDeadline, transfer.request.id, deadline_s)

    def lose_replica(self):
        if transfer := self.some_transfer(lambda request: len(request.sources) > 1):
            self.tell(events.ReplicaLost, transfer.request.id, self.random.choice(transfer.request.sources))

    def lose_capacity(self):
        pick = self.random
        start_s = self.now_s + pick.choice([0, pick.uniform(0, 20)])
        loss = events.Loss(
            start_s, start_s + pick.choice([15, 60, math.inf]), pick.choice([MB, 7 * MB, math.inf])
        )
        losses = {arc: pick.choice([(), (loss,)]) for arc in pick.sample(self.audit.network.arcs, 3)}
        event = events.CapacityLost(self.now_s, pick.choice(["other traffic", "link failure"]), losses)
        self.scheduler.preview(event)
        self.tell(events.CapacityLost, event.cause, losses)

    def lose_nodes(self):
        self.tell(
            events.NodesUnavailable, frozenset(self.random.sample(AGENTS, self.random.choice([0, 0, 1])))
        )

    def expect(self):
        self.tell(
            events.DemandExpected, tuple(self.random_request() for _ in range(self.random.randrange(4)))
        )

    def share(self):
        self.tell(events.SharesChanged, {"s": self.random.uniform(0.1, 5)})

    def reconfigure(self):
        settings = self.scheduler.settings
        other = TimeModel.SLOTS if settings.time_model is TimeModel.EVENTS else TimeModel.EVENTS
        self.tell(
            events.Reconfigure, replace(settings, time_model=other, max_routes=self.random.choice([None, 2]))
        )
        self.submit_several()
        self.tell(events.Reconfigure, settings)

    def change_network(self):
        self.tell(events.NetworkChanged, self.random_network())

    def restart(self):
        self.wait(1)
        old, audit = self.scheduler, self.audit
        self.scheduler = Scheduler(audit.network, old.settings, self.now_s)
        self.scheduler.relearn(json.loads(json.dumps(old.learned())))
        self.scheduler.handle(events.NodesUnavailable(self.now_s, audit.unavailable))
        for (arc, cause), losses in audit.losses.items():
            self.scheduler.handle(events.CapacityLost(self.now_s, cause, {arc: losses}))
        self.tell(events.Restore, old.commitments())


def play(seed, policy, time_model, steps=120):
    story = RandomStory(seed, policy, time_model)
    for _ in range(steps):
        story.step()
    return story


@pytest.mark.parametrize("time_model", TimeModel)
@pytest.mark.parametrize(
    ("policy", "seed"), [*((each, 0) for each in Policy), (Policy.AUTO, 1), (Policy.AUTO, 2)]
)
def test_the_rules_hold_after_every_event(policy, seed, time_model):
    story = play(seed, policy, time_model)
    answers = {each.decision.accepted for each in story.outcomes if isinstance(each, events.Decided)}
    assert answers == {True, False}


def test_the_same_events_give_the_same_outcomes():
    first, second = (play(3, Policy.AUTO, TimeModel.EVENTS) for _ in range(2))
    assert first.outcomes == second.outcomes
