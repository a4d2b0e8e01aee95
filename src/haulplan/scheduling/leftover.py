"""Transfers that hold no promise share whatever the promises leave.

They are not in the ledger, so no promise ever waits for one. Their plan is worked out again when
the ledger changes under them, and reaches only as far ahead as a fixed amount of work allows.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from haulplan.scheduling.booking import Booking, Piece, tidy
from haulplan.scheduling.ledger import Ledger
from haulplan.scheduling.placement import time_to_send
from haulplan.scheduling.steps import floor_rate
from haulplan.scheduling.topology import Lane

_ROUTES = 12
_WORK = 1024  # transfers times steps, in one plan
_MOST_STEPS = 64
# Shorter transfers go first, but none overtakes one that has waited this many times its own length.
_PATIENCE = 100


class _Options(NamedTuple):
    direct: tuple[Lane, ...]
    detours: tuple[Lane, ...]  # used only where nobody's direct route needs the links
    bytes_per_s: float  # of the first lane, on an empty network


class _Queue(NamedTuple):
    weight: float
    bookings: list[Booking]


class Outlook(NamedTuple):
    pieces: dict[Booking, tuple[Piece, ...]]
    until_s: float  # when the next plan is due


class Leftover:
    def __init__(self, ledger: Ledger) -> None:
        self.bookings: dict[str, Booking] = {}
        self.weights: Mapping[str, float] = {}
        self.fair_shares = False  # as if nobody scheduled: one route each, and all at once
        self.due_s = math.inf
        self._ledger = ledger
        self._options: dict[Booking, _Options] = {}
        self._watched: set[int] = set()

    def add(self, booking: Booking) -> None:
        self.bookings[booking.id] = booking
        self.reconsider(booking)

    def remove(self, booking: Booking) -> None:
        del self.bookings[booking.id]
        self._options.pop(booking, None)
        if booking.future(self._ledger.now_s):
            self.due_s = -math.inf

    def reconsider(self, booking: Booking | None = None) -> None:
        """One transfer has changed, or the routes or weights of all."""
        if booking is None:
            self._options.clear()
        else:
            self._options.pop(booking, None)
        self.due_s = -math.inf

    def notice(self, resources: Iterable[int]) -> None:
        """What is free on these has changed."""
        if self._watched and not self._watched.isdisjoint(resources):
            self.due_s = -math.inf

    def replan(self) -> list[Booking]:
        """Returns those whose plan has changed."""
        now_s = self._ledger.now_s
        self._watched = set()
        outlook = self._look_ahead(self.bookings.values())
        self.due_s = outlook.until_s
        changed = []
        for booking in self.bookings.values():
            pieces = outlook.pieces.get(booking, ())
            if (pieces or booking.pieces) and pieces != booking.future(now_s):
                booking.remaining_bytes, booking.pieces = booking.left_bytes(now_s), pieces
                changed.append(booking)
        return changed

    def try_out(self, booking: Booking) -> tuple[Piece, ...]:
        """What a newcomer would get. Changes nothing."""
        pieces = self._look_ahead([*self.bookings.values(), booking]).pieces.get(booking, ())
        self._options.pop(booking, None)
        return pieces

    def rough_finishes_s(self, newcomers: Sequence[Booking]) -> dict[Booking, float]:
        """For those beyond the plan's reach: as if each link served its promises and then its queue."""
        ledger, finishes_s = self._ledger, {}
        ahead_s: dict[int, float] = {}
        for booking in sorted({*self.bookings.values(), *newcomers}, key=self._rank):
            options = self._options_of(booking)
            if options.direct and options.bytes_per_s:
                resources = options.direct[0].resources
                for resource in resources:
                    if resource not in ahead_s:
                        ahead_s[resource] = self._promised_s(resource)
                    ahead_s[resource] += booking.left_bytes(ledger.now_s) / self._capacity(resource)
                alone_s = (
                    booking.window(ledger.now_s)[0] + booking.left_bytes(ledger.now_s) / options.bytes_per_s
                )
                finishes_s[booking] = max(alone_s, ledger.now_s + max(map(ahead_s.__getitem__, resources)))
        self._options = {each: found for each, found in self._options.items() if each.id in self.bookings}
        return finishes_s

    def _capacity(self, resource: int) -> float:
        topology = self._ledger.topology
        return topology.resources[resource].bytes_per_s * (1 - topology.network.headroom)

    def _promised_s(self, resource: int) -> float:
        ledger = self._ledger
        booked_bytes = ledger.timeline(resource).booked().volume(ledger.now_s, ledger.horizon_end_s)
        return booked_bytes / self._capacity(resource)

    def _options_of(self, booking: Booking) -> _Options:
        if booking not in self._options:
            routes, ends = self._ledger.routes, booking.ends
            lanes = routes.candidates(ends, 1 if self.fair_shares else _ROUTES)
            capacity = min(map(self._capacity, lanes[0].resources)) if lanes else 0.0
            if ends.source in routes.unavailable or routes.unavailable.issuperset(ends.destinations):
                lanes = ()
            direct = tuple(lane for lane in lanes if len(lane.route.arcs) <= len(lanes[0].route.arcs))
            # A larger tree would undo what a tree is for: that the links carry the data as little as can be.
            detours = (
                () if len(ends.destinations) > 1 else tuple(lane for lane in lanes if lane not in direct)
            )
            self._options[booking] = _Options(direct, detours, min(capacity, booking.request.max_bytes_per_s))
        return self._options[booking]

    def _rank(self, booking: Booking) -> tuple[float, int]:
        length_s = booking.left_bytes(self._ledger.now_s) / (self._options_of(booking).bytes_per_s or 1.0)
        return booking.request.start_s + _PATIENCE * length_s, booking.order

    def _queues(self, bookings: Iterable[Booking]) -> list[_Queue]:
        if self.fair_shares:
            return [_Queue(1.0, [booking]) for booking in bookings if self._options_of(booking).direct]
        by_tenant = defaultdict(list)
        for booking in sorted(bookings, key=self._rank):
            by_tenant[booking.request.tenant].append(booking)
        return [_Queue(self.weights.get(tenant, 1.0), waiting) for tenant, waiting in by_tenant.items()]

    def _look_ahead(self, bookings: Iterable[Booking]) -> Outlook:
        at_s = self._ledger.now_s
        left = {booking: size for booking in bookings if (size := booking.left_bytes(at_s))}
        queues = self._queues(left)
        pieces: dict[Booking, list[Piece]] = defaultdict(list)
        for _ in range(max(1, min(_MOST_STEPS, _WORK // max(len(left), 1)))):
            if not left or at_s == math.inf:
                break
            instant = _Instant(self._ledger, at_s)
            rates = instant.share([(queue.weight, self._turns(queue, left, instant)) for queue in queues])
            self._watched.update(instant.free)
            totals = {booking: sum(lanes.values()) for booking, lanes in rates.items()}
            until_s = min(
                [instant.until_s, *(time_to_send(at_s, left[each], totals[each]) for each in rates)]
            )
            for booking, lanes in rates.items():
                pieces[booking] += [Piece(lane, at_s, until_s, rate) for lane, rate in lanes.items()]
                left[booking] -= totals[booking] * (until_s - at_s)
                if left[booking] <= booking.negligible_bytes / 2:
                    del left[booking]
            at_s = until_s
        tidied = {booking: tidy(each) if len(each) > 1 else tuple(each) for booking, each in pieces.items()}
        return Outlook(tidied, at_s if left else math.inf)

    def _turns(
        self, queue: _Queue, left: Mapping[Booking, float], instant: "_Instant"
    ) -> Iterator[tuple[Booking, Lane]]:
        ready, is_open = [], instant.shut.isdisjoint
        for booking in queue.bookings:
            if booking.request.start_s > instant.at_s:
                instant.until_s = min(instant.until_s, booking.request.start_s)
            elif booking in left:
                ready.append(booking)
                for lane in self._options[booking].direct:
                    if is_open(lane.resources):
                        yield booking, lane
        for booking in ready:
            yield from ((booking, lane) for lane in self._options[booking].detours if is_open(lane.resources))


class _Instant:
    """Shares what is free at one instant: each queue's front rises by its weight until something is full."""

    def __init__(self, ledger: Ledger, at_s: float) -> None:
        self.at_s = at_s
        self.until_s = math.inf
        self.free: dict[int, float] = {}
        self.shut: set[int] = set()
        self._ledger = ledger
        self._allowed: dict[Booking, float] = {}

    def share(
        self, queues: Sequence[tuple[float, Iterator[tuple[Booking, Lane]]]]
    ) -> dict[Booking, dict[Lane, float]]:
        rates: dict[Booking, dict[Lane, float]] = defaultdict(dict)
        fronts = [(weight, turns, turn) for weight, turns in queues if (turn := self._next(turns))]
        while fronts:
            loads: dict[int, float] = defaultdict(float)
            for weight, _, (_, lane) in fronts:
                for resource in lane.resources:
                    loads[resource] += weight
            fullest = min(loads, key=lambda resource: self.free[resource] / loads[resource])
            fills_at = self.free[fullest] / loads[fullest]
            level = min(fills_at, *(self._allowed[turn[0]] / weight for weight, _, turn in fronts))
            for weight, _, (booking, lane) in fronts:
                if rate := floor_rate(level * weight):
                    rates[booking][lane] = rates[booking].get(lane, 0.0) + rate
                    for resource in lane.resources:
                        self.free[resource] -= rate
                is_capped = self._allowed[booking] / weight <= level
                self._allowed[booking] = 0.0 if is_capped else self._allowed[booking] - rate
            if level == fills_at:
                self.shut.add(fullest)
            self.shut.update(each for each in loads if self.free[each] <= self._ledger.timeline(each).crumb)
            fronts = [
                (weight, turns, front)
                for weight, turns, turn in fronts
                if (front := turn if self._can_rise(*turn) else self._next(turns))
            ]
        return rates

    def _can_rise(self, booking: Booking, lane: Lane) -> bool:
        return self._allowed[booking] > 0 and self.shut.isdisjoint(lane.resources)

    def _next(self, turns: Iterator[tuple[Booking, Lane]]) -> tuple[Booking, Lane] | None:
        for booking, lane in turns:
            self._allowed.setdefault(booking, booking.request.max_bytes_per_s)
            for resource in lane.resources:
                if resource not in self.free:
                    self.free[resource], changes_s = self._ledger.timeline(resource).at(self.at_s)
                    self.until_s = min(self.until_s, changes_s)
                    if self.free[resource] <= 0:
                        self.shut.add(resource)
            if self._can_rise(booking, lane):
                return booking, lane
        return None
