from hypothesis import given
from hypothesis import strategies as st

from haulplan.agent.ranges import RangeSet, first_common

bounds = st.tuples(st.integers(0, 30), st.integers(0, 30))


def members(ranges):
    return {number for start, end in ranges for number in range(start, end)}


@given(st.lists(st.tuples(st.booleans(), bounds)), bounds)
def test_it_behaves_like_a_set_of_integers(changes, asked):
    ranges, model = RangeSet(), set()
    for adding, bound in changes:
        (ranges.add if adding else ranges.remove)(*bound)
        model = model | members([bound]) if adding else model - members([bound])
    assert (members(ranges), ranges.total) == (model, len(model))
    assert members(ranges.within(*asked)) == members([asked]) & model
    assert members(ranges.gaps(*asked)) == members([asked]) - model
    assert ranges.covers(*asked) == (members([asked]) <= model)


@given(st.lists(st.lists(bounds), min_size=1, max_size=3))
def test_the_first_common_run_is_the_first_of_the_intersection(lists):
    common = set.intersection(*map(members, lists))
    expected = next(iter(RangeSet((number, number + 1) for number in common)), None)
    assert first_common([RangeSet(each) for each in lists]) == expected
