import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from haulplan.forecasting import LoadModel, backtest, forecast_load
from haulplan.model.errors import InputError
from tests.cluster import haulplan

STEP_S, DAY = 1800.0, 48


def office(days, noise=0.05):
    """Busy by day, and half as busy at weekends."""
    steps = np.arange(days * DAY)
    shape = (100 + 60 * np.sin(math.tau * steps / DAY)) * np.where(steps // DAY % 7 >= 5, 0.5, 1)
    return shape * np.random.default_rng(1).lognormal(0, noise, len(steps))


def error(forecast, truth):
    return np.mean(np.abs(forecast - truth) / truth)


@pytest.mark.parametrize("steps", [2, DAY])
def test_it_beats_both_naive_forecasts_and_its_quantile_covers(steps):
    scores = backtest(office(35), STEP_S, steps)
    assert scores.error < 0.6 * min(scores.last_value_error, scores.yesterday_error)
    assert 0.84 <= scores.coverage <= 0.96


def test_on_friday_night_it_foresees_the_weekend_and_monday():
    loads = office(29)
    assert error(forecast_load(loads[: 26 * DAY], STEP_S, 3 * DAY).mean, loads[26 * DAY :]) < 0.12


def test_gaps_do_not_put_it_out_of_step():
    loads = office(24)
    past = loads[: 23 * DAY].copy()
    past[np.random.default_rng(2).random(len(past)) < 0.2] = past[300:450] = past[-20:] = np.nan
    assert error(forecast_load(past, STEP_S, DAY).mean, loads[23 * DAY :]) < 0.12


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_it_follows_a_shift_in_level(factor):
    loads = office(25)
    loads[22 * DAY :] *= factor
    assert error(forecast_load(loads[: 23 * DAY], STEP_S, 12).mean, loads[23 * DAY :][:12]) < 0.25


def test_with_one_value_it_expects_the_same_and_allows_for_more():
    forecast = forecast_load([40.0], STEP_S, 3 * DAY)
    assert forecast.mean == pytest.approx(40)
    assert (forecast.upper > 45).all()


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_constant_stays_constant(level):
    assert forecast_load([level] * 500, STEP_S, DAY).upper == pytest.approx(level, abs=1e-6)


@pytest.mark.parametrize("distance", [1, DAY - 1, DAY, 7 * DAY + 3])
def test_a_backtest_cannot_see_the_future(distance):
    loads, origin = office(30), np.array([20 * DAY])
    other = np.concatenate([loads[: origin[0] + 1], loads[origin[0] + 1 :] * 9])
    for step_s in (STEP_S, 300.0):
        model = LoadModel.fit(loads[: origin[0]], step_s, distance)
        assert model.predict_from(loads, origin, distance) == model.predict_from(other, origin, distance)


@settings(max_examples=30)
@given(
    st.lists(st.floats(0, 1e30) | st.just(math.nan), min_size=1, max_size=80).filter(
        lambda v: any(x >= 0 for x in v)
    ),
    st.sampled_from([0.001, 300.0, 25_000.0, 86400.0, 3e7]),
    st.integers(1, 50),
)
def test_any_series_gives_finite_ordered_loads(values, step_s, steps):
    mean, upper = forecast_load(values * 3, step_s, steps)
    assert len(mean) == steps
    assert np.isfinite(upper).all()
    assert ((mean >= 0) & (mean <= upper)).all()


def test_too_little_is_bad_input():
    with pytest.raises(InputError, match="at least one value"):
        forecast_load([math.nan], STEP_S, 1)
    with pytest.raises(InputError, match="too short"):
        backtest([1, 2, 3], STEP_S, 5)


def test_the_command_forecasts_scores_and_draws(tmp_path):
    series, plot = tmp_path / "load.csv", tmp_path / "load.svg"
    rows = (f"{1.8e9 + index * STEP_S:.0f},{value:.0f} Mbit/s\n" for index, value in enumerate(office(9)))
    series.write_text("time,value\n" + "".join(rows))
    answer = json.loads(haulplan("forecast", series, "--horizon", "2h", "--backtest", "--json").stdout)
    assert [each["time"] for each in answer["forecast"]] == [1.8e9 + (9 * DAY + i) * STEP_S for i in range(4)]
    assert answer["backtest"]["forecasts"] == 3 * DAY
    assert "Mbit/s" in haulplan("forecast", series, "--plot", plot).stdout
    assert "upper quantile" in "".join(ElementTree.parse(plot).getroot().itertext())
    refused = haulplan("forecast", series, "--quantile", "90")
    assert (refused.returncode, "--quantile" in refused.stderr) == (2, True)
