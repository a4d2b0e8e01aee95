import json
import math
from dataclasses import replace

import pytest

from haulplan.model.network import Link, Network, Node
from haulplan.monitoring import LoadMonitor
from haulplan.monitoring.history import KEPT_DAYS

HOUR, DAY = 3600.0, 86400.0
LINK = Link("a-b", "a", "b", 1000.0, load_query="load")
NETWORK = Network({name: Node(name) for name in "ab"}, (LINK,))
ARC = NETWORK.arcs[0]


def held(monitor, now_s, ahead_s=0.0):
    monitor.events(now_s)
    return monitor.held_back_bytes_per_s(ARC, now_s + ahead_s)


def after_days(days, load=lambda at_s: 350 - 250 * math.cos(math.tau * at_s / DAY)):
    monitor = LoadMonitor(NETWORK)
    for at_s in range(0, int(days * DAY), 300):
        monitor.observe(ARC, at_s, load(at_s))
    return monitor


def test_tomorrows_busy_hours_are_held_back_and_the_night_is_free():
    monitor = after_days(15)
    assert 600 <= held(monitor, 15 * DAY, 12 * HOUR) <= 700
    assert 100 <= held(monitor, 15 * DAY, 24 * HOUR) <= 150
    assert held(monitor, 15 * DAY, 100 * DAY) >= 600
    assert monitor.events(15 * DAY + 1) == []


def test_a_surge_counts_at_once_and_one_low_sample_does_not_end_it():
    monitor, now_s = after_days(3), 3 * DAY
    seen = []
    for second, load in enumerate([100, 900, 100, 100, 100]):
        monitor.observe(ARC, now_s + second, load)
        seen.append(held(monitor, now_s + second))
    assert [load >= 900 for load in seen] == [False, True, True, True, False]


@pytest.mark.parametrize(("total", "own"), [(math.nan, 0), (-1, 0), (math.inf, 0), (8000, 0), (0, 300)])
def test_absurd_samples_free_nothing(total, own):
    monitor = LoadMonitor(NETWORK)
    monitor.observe(ARC, 0, 700)
    for at_s in range(1, 6):
        monitor.observe(ARC, at_s, total, own)
    assert held(monitor, 6) == 700
    assert monitor.watches[ARC].trouble(6)


def test_old_samples_and_silence_free_nothing():
    monitor = after_days(3)
    monitor.observe(ARC, 3 * DAY, 900)
    for at_s in range(5):
        monitor.observe(ARC, at_s, 0)
    assert held(monitor, 5 * DAY, 3 * HOUR) >= 900
    assert "lately" in monitor.watches[ARC].trouble(5 * DAY)


def test_a_link_that_never_gave_a_sample_is_not_taken_for_empty():
    monitor = LoadMonitor(NETWORK)
    monitor.miss(ARC, "no answer")
    assert held(monitor, 0) == held(monitor, DAY) == 500
    monitor.observe(ARC, DAY, 0)
    assert held(monitor, DAY) == 0


@pytest.mark.parametrize("used", [0, 200, 500])
def test_a_reservation_is_neither_counted_twice_nor_hides_other_traffic(used):
    monitor = LoadMonitor(NETWORK)
    monitor.observe(ARC, 0, 300)
    for at_s in range(1, 6):
        monitor.observe(ARC, at_s, 300 + used, reserved_bytes_per_s=500)
    assert held(monitor, 6) == 300


def test_history_is_thinned_bounded_and_survives_as_json():
    monitor, now_s = after_days(40), 40 * DAY
    days = monitor.watches[ARC].history.days
    assert len(days) == KEPT_DAYS
    told = monitor.events(now_s)
    levels, texts = json.loads(
        json.dumps([monitor.levels_to_json(), [[d, monitor.day_to_json(d)] for d in days]])
    )
    copy = LoadMonitor(NETWORK)
    copy.restore(levels, dict(texts))
    assert copy.changes(now_s)
    assert copy.held_back_bytes_per_s(ARC, now_s + 12 * HOUR) >= 600
    copy.events(now_s)
    assert copy.watches[ARC].losses(now_s) == told[0].losses[ARC]


def test_forecasts_are_scored_an_hour_later():
    monitor = after_days(1, lambda at_s: 100)
    monitor.events(DAY)
    monitor.observe(ARC, DAY + HOUR - 1, 150)
    assert monitor.take_forecast_error(DAY + HOUR) == pytest.approx((50, 150))
    assert monitor.take_forecast_error(DAY + HOUR) == (0, 0)


def test_removing_a_query_gives_the_capacity_back():
    monitor = after_days(1)
    assert held(monitor, DAY)
    monitor.change_network(replace(NETWORK, links=(replace(LINK, load_query=None),)))
    assert monitor.events(DAY)[0].losses == {ARC: ()}
