"""One order, and the roles that it gives this agent: source, relay, destination, or several."""

import math
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from haulplan.agent.channel import Channel
from haulplan.agent.clock import ServerClock
from haulplan.agent.hops import HopMeter
from haulplan.agent.identity import Identity
from haulplan.agent.lane import CONNECT_AHEAD_S, DRAIN_S
from haulplan.agent.messages import Hello
from haulplan.agent.outlets import Station
from haulplan.agent.pacing import first_use_s
from haulplan.agent.problems import PeerError, TransferError
from haulplan.agent.receiver import Receiver
from haulplan.agent.root import Tree
from haulplan.agent.source import Source
from haulplan.agent.state import StateFolder
from haulplan.agent.threads import spawn
from haulplan.protocol.agents import Order, Problem, TransferReport, certificate_name


@dataclass(frozen=True, slots=True)
class Site:
    """What is the same for all of an agent's orders."""

    node: str
    root: Path
    state: StateFolder
    identity: Identity
    clock: ServerClock
    stall_s: float  # silence on a connection for this long is a fault
    news: threading.Event = field(default_factory=threading.Event)  # the server should hear at once


class Duty:
    def __init__(self, site: Site, order: Order) -> None:
        self.order = order
        self._site = site
        self._problem: Problem | None = None
        self._source: Source | None = None
        self._lock = threading.Lock()
        self._inbound: dict[Channel, tuple[Hello, str]] = {}
        self._ended = False
        self.begun = site.state.ledger_file(order.transfer_id).exists()  # it may have an outcome to report
        self.begins_at_s = math.inf
        self.station = Station(
            site.node, self._connect, HopMeter(site.node, site.clock.now_s()), self._make_receiver()
        )
        self.follow(order)

    def follow(self, order: Order) -> None:
        if order.epoch != self.order.epoch and (source := self._source):
            self._source = None
            source.stop()
            spawn("close", lambda: source.close(withdrawn=True))
        self.order = order
        if self.station.receiver:
            self.station.receiver.epoch = order.epoch
        if self._source:
            self._source.follow(order)
        self.begins_at_s = first_use_s(order.lanes) - CONNECT_AHEAD_S
        self.begin_if_due()
        if self._disallowed():
            spawn("expel", self._expel_after_draining)

    def begin_if_due(self) -> None:
        """Until then it costs no thread."""
        site, order = self._site, self.order
        self.begun = self.begun or self.begins_at_s <= site.clock.now_s()
        due = self.begun and not self._source and order.source.node == site.node
        if due and (tree := self._tree(order.source.path)):
            file = site.state.listing_file(order.transfer_id, order.epoch)
            self._source = Source(order, tree, file, self.station, site.clock)

    def allows(self, hello: Hello, caller: str) -> bool:
        """Only the agent just before this one, on a lane of the current order, may send to it."""
        order = self.order
        return (
            not self._ended
            and hello.epoch == order.epoch
            and any(
                (lane.hops, lane.destinations) == (hello.hops, hello.destinations) for lane in order.lanes
            )
            and any(to == self._site.node and certificate_name(sender) == caller for sender, to in hello.hops)
        )

    def enter(self, channel: Channel, hello: Hello, caller: str) -> None:
        with self._lock:
            self._inbound[channel] = hello, caller
        self.begun = True

    def leave(self, channel: Channel) -> None:
        with self._lock:
            del self._inbound[channel]

    def report(self) -> TransferReport:
        order = self.order
        report = TransferReport(transfer_id=order.transfer_id, epoch=order.epoch)
        if source := self._source:
            source.report_into(report)
        if self.station.receiver:
            self.station.receiver.report_into(report)
        report.problem = self._problem or report.problem
        report.hops = self.station.meter.reports(order.lanes, self._site.clock.now_s())
        return report

    def stop(self) -> None:
        """Ends all traffic at once. `close` then waits for the disk."""
        self._ended = True
        if self._source:
            self._source.stop()
        for channel in self._disallowed():
            channel.interrupt()

    def close(self, *, withdrawn: bool) -> None:
        if self._source:
            self._source.close(withdrawn=withdrawn)
        if self.station.receiver:
            self.station.receiver.close(withdrawn=withdrawn)

    def _make_receiver(self) -> Receiver | None:
        site = self._site
        for place in self.order.destinations:
            if place.node == site.node and (tree := self._tree(place.path)):
                receiver = Receiver(
                    self.order, tree, site.state.ledger_file(self.order.transfer_id), site.news.set
                )
                if self.begun:
                    spawn("recall", receiver.recall)
                return receiver
        return None

    def _tree(self, path: str) -> Tree | None:
        try:
            return Tree.at(self._site.node, self._site.root, path)
        except TransferError as error:
            self._problem = error.problem
            return None

    def _connect(self, node: str) -> Channel:
        address = self.order.addresses.get(node)
        if not address:
            raise PeerError("its address is not known")
        try:
            return self._site.identity.connect(node, address, self._site.stall_s)
        except PeerError as error:
            raise PeerError(f"{error} ({address})") from None

    def _disallowed(self) -> list[Channel]:
        with self._lock:
            return [channel for channel, claim in self._inbound.items() if not self.allows(*claim)]

    def _expel_after_draining(self) -> None:
        time.sleep(DRAIN_S)
        for channel in self._disallowed():
            channel.interrupt()
