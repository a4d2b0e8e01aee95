"""Forecasts a link's load from its own past.

The load is taken in logarithms, since busy hours vary more than quiet ones. Plain views of the future
are drawn up: recent levels, yesterday, last week, the usual day and the usual week. The last two are
medians, so one holiday or outage does not come back as a forecast. How far to trust each view, and
how much of today's departure from it will last, differs from link to link and with the distance
ahead. A small ridge regression for each of a dozen distances settles that, starting from weights that
suit most links, and the errors that it leaves give the upper quantile.

Every term is a difference from the latest level and there is no constant, so the forecast follows a
shift in level as soon as the averages do. A view that the history cannot give (too short, or a gap)
falls back on the usual day, and failing that on the latest level.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from haulplan.model.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

DAY_S = 86400.0
DEFAULT_QUANTILE = 0.9

_REMEMBERED_S = 35 * DAY_S
_LEAST_REMEMBERED_STEPS = 200
_MEAN_SPANS_S = (900.0, 3600.0, 4 * 3600.0, DAY_S)
_SMOOTHING_S = 900.0  # to either side, in the usual day and week
_MOST_ORIGINS = 1500
_SWING_HOURS = 6
_RIDGE = 200.0  # with three weeks of history; the less there is, the more the prior counts
_HALF_LIFE_S = 7 * DAY_S  # of an example's weight
_PRIOR_FADES_S = 12 * 3600.0
_FEW_ERRORS = 20
_UNKNOWN_SPREAD = math.log(1.25)  # of the upper quantile over the mean, until errors have been seen
_FLOOR = 0.02  # of the mean load; added before logarithms are taken, so that idle links have one
# NumPy's last digits depend on the processor. They are cut off, so that a simulation's do not.
_DECIMALS = 6  # of a weight or margin
_BITS = 24  # of a forecast


class Forecast(NamedTuple):
    """One entry for each step after the last value."""

    mean: Floats
    upper: Floats


@dataclass(frozen=True, slots=True)
class LoadModel:
    """Fitting takes tens of milliseconds and predicting far less, so a model is kept for a while."""

    step_s: float
    floor: float
    distances: Indices  # in steps; the rows below are interpolated between them
    weights: Floats
    margins: Floats

    @classmethod
    def fit(
        cls,
        values: ArrayLike,
        step_s: float,
        steps: int,
        quantile: float = DEFAULT_QUANTILE,
        nearest: int = 1,
    ) -> "LoadModel":
        """`values` holds one load a step, and NaN for a gap. It is to look `nearest` to `steps` ahead."""
        loads = _remembered(values, step_s)
        floor = _FLOOR * float(np.nanmean(loads)) or 1.0
        views = _Views(np.log(loads + floor), step_s, 0)
        distances = np.unique(
            np.geomspace(nearest, steps, 2 + 2 * int(math.log(steps))).round().astype(np.intp)
        )
        fitted = [_fit_distance(views, int(distance), step_s, quantile) for distance in distances]
        weights, margins = (np.round(each, _DECIMALS) for each in zip(*fitted, strict=True))
        return cls(step_s, floor, distances, weights, margins)

    def predict(self, values: ArrayLike, steps: int) -> Forecast:
        loads = _remembered(values, self.step_s)
        # After a gap, the last real value is further from each step to come.
        origin = int(np.flatnonzero(~np.isnan(loads))[-1])
        distances = np.arange(steps) + len(loads) - origin
        views = _Views(np.log(loads[: origin + 1] + self.floor), self.step_s, int(distances[-1]))
        return self._predict(views, np.full(steps, origin), distances)

    def predict_from(self, values: ArrayLike, origins: Indices, distance: int) -> Forecast:
        """What would have been forecast this far ahead of each origin, from the values up to it."""
        views = _Views(np.log(np.asarray(values, dtype=float) + self.floor), self.step_s, distance)
        return self._predict(views, origins, np.full(len(origins), distance))

    def _predict(self, views: "_Views", origins: Indices, distances: Indices) -> Forecast:
        known, wanted = np.log(self.distances), np.log(distances)
        weights = np.stack([np.interp(wanted, known, column) for column in self.weights.T], axis=1)
        terms = views.terms(origins, distances)
        # Weights that were learned on calm days must not carry a shock far past every view.
        reach = np.abs(terms).max(axis=1)
        logarithm = views.latest[origins] + np.clip((terms * weights).sum(axis=1), -reach, reach)
        upper = logarithm + np.interp(wanted, known, self.margins)
        return Forecast(*(np.maximum(_short(np.exp(each)) - self.floor, 0.0) for each in (logarithm, upper)))


def forecast_load(
    values: ArrayLike, step_s: float, steps: int, quantile: float = DEFAULT_QUANTILE
) -> Forecast:
    """
    >>> nights_and_days = ([10.0] * 12 + [50.0] * 12) * 9
    >>> forecast_load(nights_and_days, step_s=3600, steps=24).mean[[3, 15]].round(-1).tolist()
    [10.0, 50.0]
    """
    return LoadModel.fit(values, step_s, steps, quantile).predict(values, steps)


class _Views:
    """The terms of the regression. None of them looks past its origin."""

    def __init__(self, logarithms: Floats, step_s: float, ahead: int) -> None:
        self.logarithms = logarithms
        self.day = max(round(DAY_S / step_s), 1)
        seen = np.where(np.isnan(logarithms), 0, np.arange(len(logarithms)))
        self._latest_index = np.maximum.accumulate(seen)
        self.latest = logarithms[self._latest_index]
        spans = [max(round(span_s / step_s), least) for least, span_s in enumerate(_MEAN_SPANS_S, start=2)]
        self._means = [_or(_trailing_mean(logarithms, span), self.latest) for span in spans]
        self._blur = min(int(_SMOOTHING_S / step_s), self.day // 8)
        padded = np.concatenate([logarithms, np.full(ahead + self._blur, np.nan)])
        smooth = _trailing_mean(padded, 2 * self._blur + 1)[self._blur :]
        yesterday = _median_of_past(smooth, self.day, 1)
        usual_day = _median_of_past(smooth, self.day, 7)
        week = 7 * self.day
        self._seasons = [
            (self.day, yesterday),
            (self.day, usual_day),
            (week, _median_of_past(smooth, week, 4)),
            (week, _median_of_past(smooth, week, 1)),
        ]
        self._departures = [
            [
                _trailing_mean(logarithms - _or(season, usual_day)[: len(logarithms)], span)
                for span in (1, *spans[1::2])
            ]
            for _, season in self._seasons
        ]
        self._usual_day = usual_day
        self._swing = _swing(self._means[0], usual_day[: len(logarithms)], spans[1], _SWING_HOURS * spans[1])

    def terms(self, origins: Indices, distances: Indices) -> Floats:
        latest = self.latest[origins]
        columns = [mean[origins] - latest for mean in self._means]
        usual_day = self._usual_day[self._targets(origins, distances, self.day)]
        for (period, season), departures in zip(self._seasons, self._departures, strict=True):
            usual = _or(season[self._targets(origins, distances, period)], usual_day)
            moved = [usual + each[self._latest_index[origins]] for each in departures]
            columns += [np.nan_to_num(view - latest) for view in (usual, *moved)]
        columns.append(np.nan_to_num(usual_day - self._usual_day[origins]) * self._swing[origins])
        return np.stack(columns, axis=1)

    def _targets(self, origins: Indices, distances: Indices, period: int) -> Indices:
        """A season's value rests on the period before it, blurred; further ahead the season repeats."""
        return origins + np.minimum((distances - 1) % period + 1, period - self._blur)


def _swing(level: Floats, usual: Floats, lag: int, span: int) -> Floats:
    """How much of the usual day's rise and fall has lately come true: little on a holiday."""
    actual, expected = np.full((2, len(level)), np.nan)
    actual[lag:], expected[lag:] = level[lag:] - level[:-lag], usual[lag:] - usual[:-lag]
    slope = _trailing_mean(actual * expected, span) / (_trailing_mean(expected**2, span) + 1e-9)
    return np.clip(np.nan_to_num(slope), 0.0, 1.0)


def _prior(ahead_s: float) -> Floats:
    """Weights for a link of which nothing is known, in the order of `_Views.terms`.

    Soon, the recent level moves as the usual day does. Later, the seasons take over.
    """
    soon, later = np.zeros((2, len(_MEAN_SPANS_S) + 4 * 4 + 1))
    soon[[0, 1, -1]] = 0.3, 0.2, 0.7
    # Rows: yesterday, usual day, usual week, last week. Columns: as it was, then moved by the
    # departure of the last step, hour and day.
    later[len(_MEAN_SPANS_S) : -1] = np.ravel(
        [[0.3, 0, 0, 0], [0, 0, 0.2, 0.1], [0, 0, 0.2, 0], [0, 0.2, 0, 0]]
    )
    nearness = math.exp(-ahead_s / _PRIOR_FADES_S)
    prior: Floats = nearness * soon + (1 - nearness) * later
    return prior


def _fit_distance(views: _Views, distance: int, step_s: float, quantile: float) -> tuple[Floats, float]:
    """The weights, and the margin from the mean's logarithm to the upper quantile's."""
    logarithms, prior = views.logarithms, _prior(distance * step_s)
    origins = np.flatnonzero(~np.isnan(logarithms[:-distance] + logarithms[distance:]))
    if len(origins) < _FEW_ERRORS:
        return prior, _UNKNOWN_SPREAD
    if len(origins) > 3 * views.day + _FEW_ERRORS:
        origins = origins[views.day :]  # the first day had no season to go by, unlike those to come
    independent = max(len(origins) / max(distance, 3600 / step_s), 1.0)
    stiffness = _RIDGE * (21 * DAY_S / (len(origins) * step_s) / independent) ** 2
    origins = origins[:: -(len(origins) // _MOST_ORIGINS + 1)]
    terms = views.terms(origins, np.full(len(origins), distance))
    unexplained = logarithms[origins + distance] - logarithms[origins] - terms @ prior
    recency = 0.5 ** ((origins[0] - origins) / max(_HALF_LIFE_S / step_s, _FEW_ERRORS))
    correction = np.zeros(len(prior))
    prior_error = np.mean(np.abs(unexplained)) + 1e-6
    for attempt in range(4):  # Huber's weights, so that spikes do not steer the fit
        errors = np.abs(unexplained - terms @ correction)
        weights = recency / np.maximum(errors / (np.mean(errors) + 1e-6), 1.0)
        weighted = terms.T * (weights / weights.sum())
        gram = weighted @ terms
        # A regular link shows its ways in fewer days. The first, loose fit tells how regular it is.
        noise = (np.mean(errors) / prior_error) ** 2 if attempt else 0.01
        ridge = np.eye(len(prior)) * (noise * stiffness * np.trace(gram) / len(prior) + 1e-9)
        correction = np.linalg.solve(gram + ridge, weighted @ unexplained)
    margin = np.quantile(unexplained - terms @ correction, quantile, weights=recency, method="inverted_cdf")
    return prior + correction, max(float(margin), 0.0)


def _short(values: Floats) -> Floats:
    fractions, exponents = np.frexp(values)
    rounded: Floats = np.ldexp(np.round(np.ldexp(fractions, _BITS)), exponents - _BITS)
    return rounded


def _remembered(values: ArrayLike, step_s: float) -> Floats:
    loads = np.asarray(values, dtype=float)
    known = np.flatnonzero(~np.isnan(loads))
    if not len(known):
        raise InputError("a forecast needs at least one value")
    oldest = known[-1] - max(int(_REMEMBERED_S / step_s), _LEAST_REMEMBERED_STEPS)
    return loads[known[np.searchsorted(known, oldest)] :]


def _or(values: Floats, fallback: Floats) -> Floats:
    return np.where(np.isnan(values), fallback, values)


def _trailing_mean(values: Floats, span: int) -> Floats:
    """Of the known ones among the last `span`."""
    totals, counts = np.cumsum(np.nan_to_num(values)), np.cumsum(~np.isnan(values))
    totals[span:], counts[span:] = totals[span:] - totals[:-span], counts[span:] - counts[:-span]
    means: Floats = np.divide(totals, counts, out=np.full(len(values), np.nan), where=counts > 0)
    return means


def _median_of_past(values: Floats, period: int, periods: int) -> Floats:
    """Of the known values one to `periods` periods before each place."""
    past = np.full((len(values), periods), np.nan)
    for back in range(1, periods + 1):
        past[back * period :, back - 1] = values[: -back * period]
    past.sort(axis=1)  # gaps go last
    known, rows = (~np.isnan(past)).sum(axis=1), np.arange(len(values))
    middle: Floats = (past[rows, (known - 1) // 2] + past[rows, known // 2]) / 2
    return middle
