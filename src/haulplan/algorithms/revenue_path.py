"""The path of a tree that earns most within a budget (section 5.1).

Every path passes through the first of its vertices that a centroid decomposition removes. So for each
centroid it is enough to list the arms that leave it within its part, and to pair those on different branches.

Two branches that switches name are paired on their own, since the switch between them shifts the budget:
that is the paper's case 1. All other branches share one list, however many they are: its case 2.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Literal, NamedTuple

from haulplan.algorithms._checks import (
    InvalidProblemError,
    at_entry,
    check_method,
    check_number,
    check_whole,
)
from haulplan.algorithms._pairing import Arm, ScannedArms, SearchedArms, TabledArms
from haulplan.algorithms.centroids import centroid_decomposition
from haulplan.algorithms.trees import RootedTree

Method = Literal["two-pointer", "binary-search", "table"]

_LISTS = {"two-pointer": ScannedArms, "binary-search": SearchedArms, "table": TabledArms}
_FREE = (0, 0)

# From a centre, then each two of its neighbours either way round, to a cost and a revenue.
_Turns = dict[int, dict[tuple[int, int], tuple[float, float]]]


class Edge(NamedTuple):
    u: int
    v: int
    cost: float
    revenue: float


class Switch(NamedTuple):
    """What a path adds by going a - centre - b, either way. A switch that is not listed adds nothing."""

    centre: int
    a: int
    b: int
    cost: float
    revenue: float


@dataclass(frozen=True)
class RevenuePath:
    vertices: list[int]
    cost: float
    revenue: float


def best_revenue_path(
    vertices: int,
    edges: Sequence[Edge],
    budget: float,
    switches: Sequence[Switch] = (),
    method: Method = "two-pointer",
) -> RevenuePath:
    """Costs and revenues are not negative. A lone vertex is a path that costs and earns nothing.

    With D the most neighbours that switches name at one vertex, `two-pointer` takes
    O(n log n (log n + D)) and `binary-search` O(n (D + 1) log^2 n). `table` needs whole costs, and takes
    O(n (D + 1) log n + n C) where no path within the budget costs more than C.

    >>> edges = [Edge(0, 1, 1, 5), Edge(1, 2, 2, 4), Edge(1, 3, 1, 3)]
    >>> best_revenue_path(4, edges, budget=3)
    RevenuePath(vertices=[0, 1, 2], cost=3, revenue=9)
    >>> best_revenue_path(4, edges, budget=3, switches=[Switch(1, 0, 2, cost=1, revenue=0)]).revenue
    8
    """
    check_method(method, _LISTS)
    check_number("the budget", budget, 0)
    tree = RootedTree(vertices, [(edge.u, edge.v) for edge in edges])
    _check_prices("edges", edges, method)
    _check_prices("switches", switches, method)
    turns = _turns(tree, switches)
    neighbours: list[dict[int, tuple[float, float]]] = [{} for _ in range(vertices)]
    for u, v, cost, revenue in edges:
        neighbours[u][v] = neighbours[v][u] = cost, revenue

    best: tuple[float, int, int] = (0, 0, 0)
    for centre in centroid_decomposition(tree):
        branches = {}
        for branch in neighbours[centre]:
            del neighbours[branch][centre]
            if arms := _arms(neighbours, turns, centre, branch, budget):
                branches[branch] = arms
        if branches:
            for candidate in _pairs(centre, branches, turns, budget, _LISTS[method]):
                if candidate[0] > best[0]:
                    best = candidate

    first, last = sorted(best[1:])
    path = tree.path(first, last)
    prices = [edges[edge][2:] for edge in tree.edges_between(first, last)]
    prices += [turns[at].get((path[i], path[i + 2]), _FREE) for i, at in enumerate(path[1:-1]) if at in turns]
    return RevenuePath(path, sum(cost for cost, _ in prices), sum(revenue for _, revenue in prices))


def _arms(
    neighbours: list[dict[int, tuple[float, float]]], turns: _Turns, centre: int, branch: int, budget: float
) -> list[Arm]:
    """Every path from the centre into one branch that the budget allows."""
    cost, revenue = neighbours[centre][branch]
    if cost > budget:
        return []
    arms: list[Arm] = [(cost, revenue, branch, branch)]
    came_from = [centre]
    for (cost, revenue, vertex, _), before in zip(arms, came_from, strict=True):  # both grow meanwhile
        switches = turns.get(vertex)
        for after, (more_cost, more_revenue) in neighbours[vertex].items():
            if after == before:
                continue
            if switches:
                switch_cost, switch_revenue = switches.get((before, after), _FREE)
                more_cost, more_revenue = more_cost + switch_cost, more_revenue + switch_revenue
            if cost + more_cost <= budget:
                arms.append((cost + more_cost, revenue + more_revenue, after, branch))
                came_from.append(vertex)
    return arms


def _pairs(
    centre: int, branches: dict[int, list[Arm]], turns: _Turns, budget: float, listed: type[SearchedArms]
) -> Iterator[tuple[float, int, int]]:
    """The revenue and ends of paths through the centre, the best one among them."""
    switches = turns.get(centre, {})
    named = {branch for branch, _ in switches}
    apart = {branch: listed(arms) for branch, arms in branches.items() if branch in named}
    # The centre is a branch of its own, so that a path can also end there.
    shared = listed([(0, 0, centre, centre), *chain(*(branches[b] for b in branches if b not in named))])
    yield shared.best_pair(shared, budget)
    for arms in apart.values():
        yield shared.best_pair(arms, budget)
    for a, b in combinations(apart, 2):
        cost, revenue = switches.get((a, b), _FREE)
        earned, u, v = apart[a].best_pair(apart[b], budget - cost)
        if u >= 0:
            yield earned + revenue, u, v


def _check_prices(name: str, priced: Sequence[Edge | Switch], method: Method) -> None:
    for index, item in enumerate(priced):
        try:
            check_number("the cost", item.cost, 0)
            check_number("the revenue", item.revenue, 0)
            if method == "table":
                check_whole("for the table method, the cost", item.cost)
        except InvalidProblemError as error:
            raise at_entry(name, index, error) from None


def _turns(tree: RootedTree, switches: Sequence[Switch]) -> _Turns:
    turns: _Turns = {}
    for index, (centre, a, b, cost, revenue) in enumerate(switches):
        try:
            tree.check(centre, a, b)
            for end in (a, b):
                if end == centre or (tree.parent[end] != centre and tree.parent[centre] != end):
                    raise InvalidProblemError(f"no edge joins the centre {centre} to vertex {end}")
            if a == b:
                raise InvalidProblemError(f"it needs two neighbours of {centre}, not vertex {a} twice")
            at_centre = turns.setdefault(centre, {})
            if at_centre.get((a, b), (cost, revenue)) != (cost, revenue):
                raise InvalidProblemError(f"{a} - {centre} - {b} is listed earlier with other values")
        except InvalidProblemError as error:
            raise at_entry("switches", index, error) from None
        at_centre[a, b] = at_centre[b, a] = cost, revenue
    return turns
