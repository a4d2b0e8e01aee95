"""Learning prices from past demand.

The recent requests, accepted or not, are planned again with hindsight, in a time that wraps around
so that the period has no quiet start or end. A link's dual in that programme is the profit that one
more byte of it would have earned. Solving with all capacities scaled down and up gives the price of
each band.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from haulplan.scheduling.auto.prices import AHEAD, BAND_MARKS, USUAL_BAND, Prices
from haulplan.scheduling.auto.solver import Floats, Solver
from haulplan.scheduling.auto.tracks import Tracks, packing_model, ranges
from haulplan.scheduling.booking import Booking
from haulplan.scheduling.ledger import Ledger
from haulplan.scheduling.policy import demand_bytes
from haulplan.scheduling.routing import Ends
from haulplan.scheduling.topology import Lane

# In leads.
_PERIOD = 3.0  # of the demand that is planned again
_SHORTEST_PERIOD = 0.5  # one burst says nothing of what follows
_MEMORY = 4.0  # of the average over periods, and of contention

_FEWEST_REQUESTS = 16
_MOST_REQUESTS = 1500
_MOST_COLUMNS = 10_000
_ITERATIONS = 40_000
_NEGLIGIBLE = 1e-3  # of the usual profit per byte


class _Asked(NamedTuple):
    seen_s: float
    start_s: float
    end_s: float
    size_bytes: float
    profit: float
    ends: Ends


class Demand:
    def __init__(self, ledger: Ledger, max_routes: int) -> None:
        self.prices = Prices()
        self._ledger, self._max_routes = ledger, max_routes
        self._asked: deque[_Asked] = deque(maxlen=_MOST_REQUESTS)
        self._contended_s = -math.inf
        self._due_s = -math.inf

    def adopt(self, prices: Prices) -> None:
        self.prices = prices
        if prices.per_byte:
            self._contended_s = prices.learned_s

    def note(self, booking: Booking, *, lacked_room: bool) -> None:
        """Looks for no routes while there is room, since that may cost more than the placement did."""
        now_s = self._ledger.now_s
        start_s, end_s = booking.window(now_s)
        size_bytes = demand_bytes(booking, now_s)
        if end_s <= start_s or not 0 < size_bytes < math.inf:
            return
        if lacked_room:
            if is_too_large(self._ledger, booking, self._lanes(booking.ends)):
                return  # it shows no contention
            self._contended_s = now_s
        self._asked.append(_Asked(now_s, start_s, end_s, size_bytes, booking.request.profit, booking.ends))

    def learn(self) -> bool:
        """Brings the prices up to date if that is due, and says whether it did. No contention, no prices."""
        now_s, asked = self._ledger.now_s, self._asked
        if now_s < self._due_s or len(asked) < _FEWEST_REQUESTS or math.isinf(self._contended_s):
            return False
        seen_s, starts_s, ends_s, sizes = np.array([each[:4] for each in asked]).T
        leads_s = (starts_s + ends_s) / 2 - seen_s
        lead_s = float(np.quantile(leads_s, 0.5, weights=sizes, method="inverted_cdf"))
        known_s = now_s - asked[0].seen_s
        shortest_s = lead_s * (_SHORTEST_PERIOD if len(asked) < _MOST_REQUESTS else _SHORTEST_PERIOD / 8)
        self._due_s = now_s + min(max(known_s, shortest_s / 4), lead_s)
        if known_s < shortest_s or lead_s <= 0:
            return False
        period_s = min(known_s, max(_PERIOD * lead_s, now_s - asked[-_FEWEST_REQUESTS].seen_s))
        if now_s - self._contended_s > _MEMORY * lead_s:
            self.prices, self._contended_s = Prices(), -math.inf
            return True
        recent = [each for each in asked if each.seen_s > now_s - period_s and self._lanes(each.ends)]
        if not recent:
            return False
        capacities = [
            self._mean_capacity(each, period_s) for each in range(len(self._ledger.topology.resources))
        ]
        tracks = Tracks([self._lanes(each.ends) for each in recent])
        duals = _duals(recent, tracks, np.array(capacities), now_s, period_s, lead_s)
        if duals is None:
            return False
        if duals[:, USUAL_BAND].any():
            self._contended_s = now_s
        per_byte = self._averaged(
            duals,
            min(_MEMORY * lead_s, known_s / 2),
            float(np.median([each.profit / each.size_bytes for each in recent])),
        )
        opened = (np.array(AHEAD)[:, None] * lead_s - (starts_s - seen_s)) / (ends_s - starts_s)
        unknown = (np.clip(opened, 0.0, 1.0) * sizes).sum(axis=1) / sizes.sum()
        self.prices = Prices(
            per_byte, {each: capacities[each] for each in per_byte}, tuple(unknown.tolist()), lead_s, now_s
        )
        return True

    def _averaged(
        self, duals: Floats, memory_s: float, usual_per_byte: float
    ) -> dict[int, tuple[float, ...]]:
        old, now_s = self.prices, self._ledger.now_s
        kept = old.strength(now_s) and math.exp((old.learned_s - now_s) / memory_s)
        prices = (1 - kept) * -np.sort(-duals, axis=1)
        for resource, bands in old.per_byte.items():
            prices[resource] += kept * np.array(bands)
        prices[prices < _NEGLIGIBLE * usual_per_byte] = 0.0
        return {resource: tuple(bands) for resource, bands in enumerate(prices.tolist()) if bands[0]}

    def _mean_capacity(self, resource: int, span_s: float) -> float:
        now_s = self._ledger.now_s
        return self._ledger.timeline(resource).capacity.volume(now_s, now_s + span_s) / span_s

    def _lanes(self, ends: Ends) -> tuple[Lane, ...]:
        return self._ledger.routes.candidates(ends, self._max_routes)


def is_too_large(ledger: Ledger, booking: Booking, lanes: Sequence[Lane]) -> bool:
    """Whether the lanes could not carry it even if nothing else were booked."""
    start_s, end_s = booking.window(ledger.now_s)
    size_bytes = demand_bytes(booking, ledger.now_s)
    if booking.is_exclusive:
        return False
    crossed = {resource for lane in lanes for resource in lane.resources}
    volumes = {each: ledger.timeline(each).capacity.volume(start_s, end_s) for each in crossed}
    # Every cut bounds it: each lane's narrowest, first or last resource, or one that all share.
    cuts = (
        {min(lane.resources, key=volumes.__getitem__) for lane in lanes},
        {lane.resources[0] for lane in lanes},
        {lane.resources[-1] for lane in lanes},
        *({each} for each in crossed if all(each in lane.resources for lane in lanes)),
    )
    most_bytes = min(
        min(sum(volumes[each] for each in cut) for cut in cuts),
        booking.request.max_bytes_per_s * (end_s - start_s),
    )
    return not size_bytes <= most_bytes * (1 + 1e-9)


def _duals(
    asked: Sequence[_Asked], tracks: Tracks, capacities: Floats, now_s: float, period_s: float, lead_s: float
) -> Floats | None:
    """Profit per byte for each resource and band, averaged over the period."""
    duals = np.zeros((len(capacities), len(BAND_MARKS)))
    starts_s, ends_s, sizes, profits = np.array([each[1:5] for each in asked]).T
    if not (profits > 0).any():
        return duals
    cell_count = max(1, min(round(period_s / lead_s), 8, _MOST_COLUMNS // len(tracks.lanes)))
    cell_s = period_s / cell_count
    firsts = np.round((starts_s - now_s) / cell_s).astype(np.int64)
    lengths = np.clip(np.round((ends_s - starts_s) / cell_s), 1, cell_count).astype(np.int64)
    track, cell = ranges(firsts[tracks.owners], (firsts + lengths)[tracks.owners])
    owner, uses = tracks.owners[track], tracks.uses[track]
    cell_bytes = np.append(np.maximum(capacities[tracks.resources] * cell_s, 1.0), np.inf)
    unit_bytes = np.minimum(cell_bytes[uses].min(axis=1), sizes[owner])
    usual_profit, row_count = float(np.median(profits[profits > 0])), len(tracks.resources) * cell_count
    model = packing_model(
        costs=np.zeros(len(track)),
        owners=owner,
        shares=unit_bytes / sizes[owner],
        rows=uses * cell_count + (cell % cell_count)[:, None],
        loads=tracks.counts[track] * unit_bytes[:, None] / cell_bytes[uses],
        row_count=row_count,
        losses=np.minimum(profits / usual_profit, 1e9),
    )
    solver = Solver(model, _ITERATIONS)
    for band, share in enumerate(BAND_MARKS):
        solver.limit_rows(row_count, share)
        if solver.solve() is None:
            return None
        mean = -solver.duals()[:row_count].reshape(-1, cell_count).mean(axis=1)
        duals[tracks.resources, band] = np.where(mean > 1e-7, mean, 0.0) * usual_profit / cell_bytes[:-1]
    return duals
