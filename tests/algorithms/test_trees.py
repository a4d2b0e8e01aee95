import operator
from functools import reduce
from itertools import combinations, pairwise

import pytest

from haulplan.algorithms.centroids import centroid, centroid_decomposition
from haulplan.algorithms.revenue_path import Edge, Switch, best_revenue_path
from haulplan.algorithms.tree_aggregates import BinaryLifting, CompactTour, EulerTour, HeavyLight
from haulplan.algorithms.trees import RootedTree
from tests.algorithms.drawing import draw_tree, paths_from, seeded

FOLDS = {
    "sum": sum,
    "xor": lambda values: reduce(operator.xor, values, 0),
    "min": lambda values: min(values, default=None),
    "max": lambda values: max(values, default=None),
}


def draw_rooted(rng, most=24):
    n = rng.randint(1, most)
    edges = draw_tree(rng, n)
    return n, edges, RootedTree(n, edges, rng.randrange(n))


def test_paths_and_ancestors_equal_a_walk():
    for rng in seeded(100):
        n, edges, tree = draw_rooted(rng)
        from_root, u = paths_from(tree.root, edges), rng.randrange(n)
        assert sorted(tree.subtree(u)) == [v for v in range(n) if u in from_root[v]]
        for v, path in paths_from(u, edges).items():
            assert tree.path(u, v) == path
            assert [set(edges[edge]) for edge in tree.edges_between(u, v)] == list(map(set, pairwise(path)))
            assert tree.lca(u, v) == [vertex for vertex in from_root[u] if vertex in from_root[v]][-1]


@pytest.mark.parametrize("on", ["edges", "vertices"])
@pytest.mark.parametrize(
    ("kind", "aggregate"),
    [(EulerTour, "sum"), (EulerTour, "xor")]
    + [(kind, aggregate) for kind in (CompactTour, HeavyLight, BinaryLifting) for aggregate in FOLDS],
)
def test_aggregates_equal_folding_each_weight(kind, aggregate, on):
    def expected(vertices):
        holders = edges if on == "edges" else [(v,) for v in range(n)]
        return FOLDS[aggregate](
            [w for w, ends in zip(weights, holders, strict=True) if set(ends) <= set(vertices)]
        )

    for rng in seeded(25):
        n, edges, tree = draw_rooted(rng)
        weights = [rng.randint(-50, 50) for _ in range(n - (on == "edges"))]
        structure, from_root = kind(tree, weights, aggregate, on), paths_from(tree.root, edges)
        for u in rng.choices(range(n), k=4):
            if weights and kind is not BinaryLifting:
                index = rng.randrange(len(weights))
                weights[index] = rng.randint(-50, 50)
                structure.set(index, weights[index])
            if kind is not CompactTour:
                for v, path in paths_from(u, edges).items():
                    assert structure.path(u, v) == expected(path)
            if kind is not BinaryLifting:
                assert structure.subtree(u) == expected([v for v in range(n) if u in from_root[v]])


@pytest.mark.parametrize("kind", [HeavyLight, BinaryLifting])
def test_an_unlimited_capacity_is_not_an_empty_path(kind):
    capacities = kind(RootedTree(3, [(0, 1), (1, 2)]), [float("inf"), 1.5], "min")
    assert [capacities.path(0, v) for v in range(3)] == [None, float("inf"), 1.5]


def parts_without(vertex, part, edges):
    branches = {}
    for end, path in paths_from(vertex, [edge for edge in edges if set(edge) <= part]).items():
        if end != vertex:
            branches.setdefault(path[1], set()).add(end)
    return list(branches.values())


def test_each_centroid_leaves_the_lightest_parts():
    def heaviest_left(vertex, part):
        return max((sum(weights[v] for v in rest) for rest in parts_without(vertex, part, edges)), default=0)

    for rng in seeded(120):
        n, edges, tree = draw_rooted(rng, 12)
        given = rng.choice([None, [rng.choice([0.5, 1, 2, 30]) for _ in range(n)]])
        weights, parents = given or [1] * n, centroid_decomposition(tree, given)
        assert parents[centroid(tree, given)] is None
        pending = [(set(range(n)), None)]
        for part, split_by in pending:
            centre = next(vertex for vertex in parents if vertex in part)
            assert parents[centre] == split_by
            assert heaviest_left(centre, part) == min(heaviest_left(vertex, part) for vertex in part)
            pending += [(rest, centre) for rest in parts_without(centre, part, edges)]


def price(path, edges, switches):
    """Fails if the path leaves the tree's edges."""
    by_ends = {frozenset(edge[:2]): edge for edge in edges}
    steps = [by_ends[frozenset(ends)] for ends in pairwise(path)]
    turns = [(path[i], {path[i - 1], path[i + 1]}) for i in range(1, len(path) - 1)]
    steps += [switch for switch in switches if (switch.centre, {switch.a, switch.b}) in turns]
    return sum(step.cost for step in steps), sum(step.revenue for step in steps)


@pytest.mark.parametrize("switch_share", [0, 0.25, 1])
def test_the_revenue_path_equals_trying_every_path(switch_share):
    for rng in seeded(150):
        n, ends, _ = draw_rooted(rng, 12)
        edges = [Edge(u, v, rng.randint(0, 4), rng.randint(0, 9)) for u, v in ends]
        switches = [
            Switch(centre, a, b, rng.randint(0, 4), rng.randint(0, 9))
            for centre in range(n)
            for a, b in combinations([sum(edge) - centre for edge in ends if centre in edge], 2)
            if rng.random() < switch_share
        ]
        prices = [price(path, edges, switches) for u in range(n) for path in paths_from(u, ends).values()]
        for budget in (0, rng.randint(1, 6), rng.randint(6, 25) + 0.5):
            for method in ("two-pointer", "binary-search", "table"):
                found = best_revenue_path(n, edges, budget, switches, method)
                assert found.revenue == max(revenue for cost, revenue in prices if cost <= budget)
                assert price(found.vertices, edges, switches) == (found.cost, found.revenue)
                assert found.cost <= budget
                assert len(set(found.vertices)) == len(found.vertices) > 0


def test_a_deep_tree_does_not_overflow_the_stack():
    n = 1200  # deeper than Python lets calls go
    ends = list(pairwise(range(n)))
    tree = RootedTree(n, ends)
    for kind in (EulerTour, HeavyLight, BinaryLifting):
        assert kind(tree, [1] * (n - 1), "sum").path(n - 1, 0) == n - 1
    assert len(centroid_decomposition(tree, [2**v for v in range(n)])) == n
    assert best_revenue_path(n, [Edge(u, v, 1, 1) for u, v in ends], budget=n).vertices == list(range(n))
