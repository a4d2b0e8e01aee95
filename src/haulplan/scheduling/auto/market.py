"""Buying free capacity at the going prices, without moving anybody, and saying what would be enough.

A request is accepted if it fits beside the demand that is worth more than itself (`bargain`), or if
its profit covers the cost of its earliest placement (`buy`). An offer is worked out by those same two
rules, and prices only fall until they are learned again, so the offer holds.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from haulplan.model.plan import Offer, Refusal, RefusalCause
from haulplan.scheduling import refusals, reservations
from haulplan.scheduling.auto.demand import Demand
from haulplan.scheduling.auto.foreseen import Foreseen
from haulplan.scheduling.auto.prices import BAND_MARKS, USUAL_BAND, Prices
from haulplan.scheduling.booking import Booking, Piece, finish_of, size_of
from haulplan.scheduling.placement import sweep
from haulplan.scheduling.policy import GreedyPolicy, demand_bytes
from haulplan.scheduling.steps import floor_rate
from haulplan.scheduling.topology import Lane

Pieces = tuple[Piece, ...]

_MARGIN = 1.1  # on a profit that is offered, for the time that passes until it is taken up
_ROUNDING = 1 + 1e-6  # a request that is worth just the price is accepted
_HOPELESS_PRICE, _HOPELESS_COST = 1.1, 2.0  # times a request's worth
_CRUMB = 1e-4  # of a resource's capacity: too little to be worth a flow


class Market:
    def __init__(self, policy: GreedyPolicy) -> None:
        self._policy, self._ledger = policy, policy.ledger
        self.demand = Demand(policy.ledger)
        self.foreseen = Foreseen(policy)

    @property
    def prices(self) -> Prices:
        """Those in force, which may be none."""
        prices = self.demand.prices
        return prices if self._policy.settings.prices and prices.strength(self._ledger.now_s) else Prices()

    def bargain(self, booking: Booking) -> bool:
        pieces = self._find_bargain(booking)
        if pieces and (rivals := self.foreseen.rivals(booking, finish_of(pieces))):
            with self.foreseen.holding(rivals):
                pieces = self._find_bargain(booking)
        if pieces is not None:
            self._ledger.place(booking, pieces)
        return pieces is not None

    def buy(self, booking: Booking) -> bool:
        pieces = self._earliest(booking, booking.window(self._ledger.now_s)[1])
        if pieces is None or not self.affords(booking, pieces):
            return False
        self._ledger.place(booking, pieces)
        return True

    def is_hopeless(self, booking: Booking) -> bool:
        """Whether it is worth so much less than it costs that no solver need look for a cheaper place."""
        prices, ledger = self.prices, self._ledger
        usual = min(
            (prices.of_lane(lane, USUAL_BAND) for lanes in self._policy.choices(booking) for lane in lanes),
            default=math.inf,
        )
        if usual <= _HOPELESS_PRICE * profit_per_byte(booking, ledger.now_s):
            return False
        pieces = self._earliest(booking, ledger.horizon_end_s)
        return pieces is None or self._cost(booking, pieces)[0] > _HOPELESS_COST * booking.request.profit

    def affords(self, booking: Booking, pieces: Sequence[Piece]) -> bool:
        return self._cost(booking, pieces)[0] <= booking.request.profit * _ROUNDING

    def refuse(self, booking: Booking, asking_profit: float | None = None) -> Refusal:
        """`asking_profit` is what the request would cost if other promises were moved for it."""
        ledger, policy = self._ledger, self._policy
        if not policy.choices(booking) or not (
            self.prices.per_byte or self.foreseen.rivals(booking, math.inf)
        ):
            return policy.refuse(booking)
        pieces = self._earliest(booking, ledger.horizon_end_s)
        cost, dearest = self._cost(booking, pieces or ())
        fits = pieces is not None and finish_of(pieces) <= booking.window(ledger.now_s)[1]
        asked = [
            each
            for each in (cost if fits else None, asking_profit)
            if each is not None and each > booking.request.profit
        ]
        if not asked:
            refusal = policy.refuse(booking)
            if cost <= booking.request.profit * _ROUNDING:
                return refusal
            offer = self._later(booking)
            reason = f"{refusal.reason}; the time just after the deadline is in demand too"
            return replace(refusal, reason=reason, offer=offer if offer != Offer() else None)
        profit = _round_up(min(asked) * _MARGIN)
        resource = ledger.topology.resources[
            policy.choices(booking)[0][0].resources[0] if dearest is None else dearest
        ]
        reason = (
            f"{resource.label} is in demand: the capacity that this request would take is worth more than "
            f"its profit of {booking.request.profit:g}; a profit of {profit:g} would be accepted"
        )
        return Refusal(
            RefusalCause.PRICE, reason, resource.name, replace(self._later(booking), profit=profit)
        )

    def _cost(self, booking: Booking, pieces: Sequence[Piece]) -> tuple[float, int | None]:
        """What the pieces take from demand that is still to come, and the resource where they take most."""
        costs = self.prices.costs(self._ledger, pieces)
        total = sum(costs.values()) + self.foreseen.displaced_profit(booking, pieces)
        return total, max(costs, key=costs.__getitem__, default=None)

    def _find_bargain(self, booking: Booking) -> Pieces | None:
        if not self.prices.per_byte:
            return self._policy.find(booking)
        if not booking.is_reservation:
            return self._thrifty(booking, booking.window(self._ledger.now_s)[1])
        pieces = self._policy.find(booking)
        cost = sum(self.prices.costs(self._ledger, pieces or ()).values())
        return pieces if cost <= booking.request.profit * _ROUNDING else None

    def _later(self, booking: Booking) -> Offer:
        """A deadline at which the request would be a bargain."""
        ledger = self._ledger
        with self.foreseen.holding(self.foreseen.rivals(booking, math.inf)):
            if not booking.is_reservation:
                pieces = self._thrifty(booking, ledger.horizon_end_s)
                deadline_s = (
                    refusals.round_up_deadline(finish_of(pieces), booking.request.overhead_s)
                    if pieces
                    else math.inf
                )
                return Offer(deadline_s=deadline_s if deadline_s <= ledger.horizon_end_s else None)
            piece = self._first_fit(booking, self.prices.free_from_s if self.prices.per_byte else -math.inf)
        return Offer(deadline_s=piece.end_s, start_s=piece.start_s) if piece else Offer()

    def _first_fit(self, booking: Booking, from_s: float) -> Piece | None:
        ledger = self._ledger
        start_s, _, duration_s = reservations.wanted_span(booking, ledger.now_s)
        lanes = [lane for lanes in self._policy.choices(booking) for lane in lanes]
        if duration_s <= 0:
            return None
        return reservations.first_fit(
            ledger, booking, lanes, max(start_s, from_s), ledger.horizon_end_s, duration_s
        )

    def _earliest(self, booking: Booking, end_s: float) -> Pieces | None:
        if booking.is_reservation:
            pieces = self._policy.find(booking)
            if pieces is None and end_s > booking.window(self._ledger.now_s)[1]:
                later = self._first_fit(booking, -math.inf)
                return (later,) if later else None
            return pieces
        fills = (self._fill(booking, lanes, end_s, 0) for lanes in self._policy.choices(booking))
        return min((each for each in fills if each is not None), key=finish_of, default=None)

    def _thrifty(self, booking: Booking, end_s: float) -> Pieces | None:
        """Leaves room for every band in which its cheapest route costs more than the request is worth."""
        prices, bands = self.prices, range(len(BAND_MARKS))
        worth = profit_per_byte(booking, self._ledger.now_s)
        for lanes in self._policy.choices(booking):
            band = next(
                (band for band in bands if any(prices.of_lane(lane, band) <= worth for lane in lanes)),
                len(bands),
            )
            cheap = [lane for lane in lanes if band == len(bands) or prices.of_lane(lane, band) <= worth]
            cheap.sort(key=lambda lane: prices.of_lane(lane, USUAL_BAND))
            if (pieces := self._fill(booking, cheap, end_s, band)) is not None:
                return pieces
        return None

    def _fill(self, booking: Booking, lanes: Sequence[Lane], end_s: float, band: int) -> Pieces | None:
        ledger, prices, now_s = self._ledger, self.prices, self._ledger.now_s
        resources = ledger.topology.resources

        def probe(resource: int, at_s: float) -> tuple[float, float]:
            free, until_s = ledger.timeline(resource).at(at_s)
            if band and free > 0:
                kept, changes_s = prices.kept_free(now_s, resource, band, at_s)
                free, until_s = floor_rate(free - kept), min(until_s, changes_s)
            return (free if free > _CRUMB * resources[resource].bytes_per_s else 0.0), until_s

        start_s, size_bytes = booking.window(now_s)[0], booking.left_bytes(now_s)
        fill = sweep(probe, lanes, start_s, end_s, size_bytes, booking.request.max_bytes_per_s)
        if fill.missing_bytes:
            return None
        plain = tuple(piece for piece in fill.pieces if piece.bytes_per_s > 1.0)
        return plain if size_of(plain) >= size_bytes - booking.negligible_bytes / 2 else fill.pieces


def profit_per_byte(booking: Booking, now_s: float) -> float:
    return booking.request.profit / max(demand_bytes(booking, now_s), 1.0)


def _round_up(amount: float) -> float:
    """To three digits, so that the text and the offer agree.

    >>> _round_up(1234.5), _round_up(0.012301)
    (1240.0, 0.0124)
    """
    step = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return float(f"{math.ceil(amount / step) * step:.3g}")
