"""All that the service knows of one transfer."""

from dataclasses import dataclass, field

from haulplan.dispatch.job import Job
from haulplan.model.lifecycle import State, check_move
from haulplan.model.plan import Flow, Offer, flows_before
from haulplan.model.request import Request
from haulplan.protocol.agents import ENTRY_OVERHEAD_BYTES

_MOST_PAST_FLOWS = 50


@dataclass(slots=True)
class Arrival:
    """At one destination."""

    received_bytes: int = 0
    skipped_bytes: int = 0
    files_done: int = 0
    complete: bool = False


@dataclass(slots=True, eq=False)
class Record:
    request: Request
    job: Job | None  # None if it only holds bandwidth
    number: int = 0  # orders all transfers
    state: State = State.SCHEDULED
    decided_s: float = 0.0
    deciding_s: float = 0.0  # how long the answer took
    promised: bool = True
    at_risk: bool = False
    reason: str | None = None
    bottleneck: str | None = None
    offer: Offer | None = None
    flows: tuple[Flow, ...] = ()  # the latest plan
    past_flows: tuple[Flow, ...] = ()  # what had run of earlier plans
    first_finish_s: float | None = None  # as expected at the decision
    expected_finish_s: float | None = None
    finished_s: float | None = None
    source: str = ""  # the replica that sends
    epoch: int = 0
    arrivals: dict[str, Arrival] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # Not stored.
    problems: dict[str, str] = field(default_factory=dict)  # node -> what it is retrying

    @property
    def id(self) -> str:
        return self.request.id

    @property
    def delivered_bytes(self) -> int:
        return min((each.received_bytes for each in self.arrivals.values()), default=0)

    def move_to(self, state: State) -> None:
        check_move(self.state, state)
        self.state = state

    def replan(self, flows: tuple[Flow, ...], now_s: float) -> None:
        self.past_flows = (*self.past_flows, *flows_before(self.flows, now_s))[-_MOST_PAST_FLOWS:]
        self.flows = flows
        if flows and flows[0].route.source != self.source:
            self.source, self.epoch = flows[0].route.source, self.epoch + 1

    def planned_bytes(self, now_s: float) -> float:
        """What the plan has still to send."""
        return sum(max(flow.end_s - max(flow.start_s, now_s), 0.0) * flow.bytes_per_s for flow in self.flows)

    def remaining_bytes(self) -> dict[str, int]:
        """What each destination lacks by the latest reports. Never 0 before it is complete."""
        job, remaining = self.job, {}
        if job is None:
            return {}
        for node, arrival in self.arrivals.items():
            entries = max(job.files - arrival.files_done, 1)
            lacking = max(job.size_bytes - arrival.received_bytes, 0) + entries * ENTRY_OVERHEAD_BYTES
            remaining[node] = 0 if arrival.complete else lacking
        return remaining
