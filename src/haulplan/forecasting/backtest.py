"""How well the last third of a series would have been forecast, each value from what came before it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from haulplan.forecasting.load import DAY_S, DEFAULT_QUANTILE, Floats, LoadModel
from haulplan.model.errors import InputError

_MOST_FITS = 40


@dataclass(frozen=True, slots=True)
class Backtest:
    """Errors are mean absolute shares of the true value, and None where there is nothing to compare."""

    forecasts: int
    error: float | None
    coverage: float  # the share of true values at or under the upper quantile
    last_value_error: float | None
    yesterday_error: float | None


def backtest(values: ArrayLike, step_s: float, steps: int, quantile: float = DEFAULT_QUANTILE) -> Backtest:
    """Forecasts `steps` ahead from every origin. The model is fitted again each day, on the past alone."""
    loads = np.asarray(values, dtype=float)
    origins = np.arange(max(len(loads) * 2 // 3 - steps, 0), len(loads) - steps)
    origins = origins[~np.isnan(loads[origins] + loads[origins + steps])]
    if not len(origins):
        raise InputError("the series is too short for a backtest this far ahead")
    day = max(round(DAY_S / step_s), 1)
    parts = [
        LoadModel.fit(loads[: part[0] + 1], step_s, steps, quantile, nearest=steps).predict_from(
            loads[: part[-1] + 1], part, steps
        )
        for part in np.array_split(origins, min(-(-len(origins) // day), _MOST_FITS))
    ]
    mean, upper = (np.concatenate(each) for each in zip(*parts, strict=True))
    truth = loads[origins + steps]
    same_time = origins + steps - -(-steps // day) * day  # on the latest day that the origin had seen
    return Backtest(
        forecasts=len(origins),
        error=_error(mean, truth),
        coverage=float(np.mean(truth <= upper * (1 + 1e-9))),
        last_value_error=_error(loads[origins], truth),
        yesterday_error=_error(np.where(same_time < 0, np.nan, loads[np.maximum(same_time, 0)]), truth),
    )


def _error(forecast: Floats, truth: Floats) -> float | None:
    usable = (truth > 0) & ~np.isnan(forecast)
    return float(np.mean(np.abs(forecast - truth)[usable] / truth[usable])) if usable.any() else None
