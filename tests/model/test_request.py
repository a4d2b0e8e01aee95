import math

import pytest

from haulplan.model.errors import InputError
from haulplan.model.request import make_request, split_places


def request(**fields):
    return make_request(**{"id": "r", "sources": ["a"], "destinations": ["b"], "now_s": 10.0} | fields)


@pytest.mark.parametrize(
    ("fields", "kind", "profit"),
    [
        ({"size_bytes": 2 * 10**9, "deadline_s": 50}, "deadline", 2),
        ({"size_bytes": 0}, "soon", 0),
        ({"bytes_per_s": 1e9, "deadline_s": 50}, "fixed-rate", 40),
        ({"bytes_per_s": 1e9, "deadline_s": 50, "duration_s": 5}, "floating-rate", 5),
        ({"bytes_per_s": math.inf, "deadline_s": 50, "profit": 0}, "whole-route", 0),
    ],
)
def test_kinds_and_default_profit(fields, kind, profit):
    assert (request(**fields).kind, request(**fields).profit) == (kind, profit)


def test_start_and_submitted_default_to_each_other_and_then_to_now():
    made = [request(size_bytes=1, **fields) for fields in ({}, {"start_s": 3}, {"submitted_s": 4})]
    assert [(each.submitted_s, each.start_s) for each in made] == [(10, 10), (3, 3), (4, 4)]


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({}, "size"),
        ({"size_bytes": 1, "deadline_s": 10}, "deadline"),
        ({"size_bytes": 1, "duration_s": 1}, "duration"),
        ({"size_bytes": 1, "destinations": ["a"]}, "destination"),
        ({"size_bytes": 1, "profit": math.nan}, "profit"),
        ({"bytes_per_s": 1}, "deadline"),
        ({"bytes_per_s": 0, "deadline_s": 50}, "bandwidth"),
        ({"bytes_per_s": 1, "deadline_s": 50, "duration_s": 41}, "duration"),
    ],
)
def test_a_senseless_request_names_its_field(fields, field):
    with pytest.raises(InputError, match=f"^{field}: "):
        request(**fields)


def test_a_bar_separates_places_unless_it_is_in_a_file_name():
    assert split_places("a | b") == ["a", "b"]
    assert split_places("a:/x|y | b:/z") == ["a:/x|y", "b:/z"]
