"""The sum, xor, minimum or maximum of the weights on a tree's paths and subtrees (section 4).

A structure holds weights `on="edges"`, in the order in which the tree was given them, or `on="vertices"`.
A path includes both end vertices, and a subtree leaves out the edge above it. Over no weights at all, a sum
or xor is 0 and a minimum or maximum is None.

Inside, an edge's weight sits at its lower end. Edges and vertices then differ only in whether the topmost
vertex of a path or subtree counts.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal

from haulplan.algorithms._checks import (
    InvalidProblemError,
    at_entry,
    check_index,
    check_length,
    check_number,
    check_whole,
)
from haulplan.algorithms._folding import AGGREGATES, AggregateName, FoldTree
from haulplan.algorithms.trees import RootedTree

Carrier = Literal["edges", "vertices"]


class _Weighted(ABC):
    def __init__(
        self, tree: RootedTree, weights: Sequence[float], aggregate: AggregateName, on: Carrier = "edges"
    ) -> None:
        if aggregate not in AGGREGATES:
            raise InvalidProblemError(f"the aggregate is one of {', '.join(AGGREGATES)}, not {aggregate!r}")
        if on not in ("edges", "vertices"):
            raise InvalidProblemError(f"weights are on edges or vertices, not on {on!r}")
        self._tree, self._name, self._aggregate = tree, aggregate, AGGREGATES[aggregate]
        self._on_edges = on == "edges"
        self._kind = "edge" if self._on_edges else "vertex"
        self._holders: Sequence[int] = tree.lower_end if self._on_edges else range(len(tree))
        check_length(f"{self._kind}_weights", weights, len(self._holders), self._kind)
        self._weights = [self._aggregate.neutral] * len(tree)
        for index, weight in enumerate(weights):
            try:
                self._store(index, weight)
            except InvalidProblemError as error:
                raise at_entry(f"{self._kind}_weights", index, error) from None
        self._build()

    @abstractmethod
    def _build(self) -> None:
        """Sets up the structure from the checked weights."""

    def _store(self, index: int, weight: float) -> int:
        """Returns the vertex that holds the weight."""
        check_index(self._kind, index, len(self._holders))
        if self._name == "xor":
            check_whole("a weight for xor", weight)
        elif self._name == "sum" or weight not in (math.inf, -math.inf):
            check_number("a weight", weight)
        self._weights[self._holders[index]] = weight
        return self._holders[index]

    def _unless_empty(self, result: float, vertices: int) -> float | None:
        """`vertices` is 1 for a path or subtree of a single vertex."""
        return None if vertices == 1 and self._on_edges and not self._aggregate.invert else result

    def _finish_path(self, below_top: float, u: int, v: int, top: int) -> float | None:
        if not self._on_edges:
            return self._aggregate.combine(below_top, self._weights[top])
        depth = self._tree.depth
        return self._unless_empty(below_top, depth[u] + depth[v] - 2 * depth[top] + 1)


class EulerTour(_Weighted):
    """Paths and subtrees with updates, for sum and xor. O(n log n) to build and O(log n) an operation.

    The tour meets each vertex twice. With the weight on entering and its inverse on leaving, a prefix of
    the tour folds to the path from the root. Floats lose digits in that; `HeavyLight` never subtracts.

    >>> delays = EulerTour(RootedTree(4, [(0, 1), (0, 2), (2, 3)]), [5, 7, 1], "sum")
    >>> delays.path(1, 3), delays.subtree(2)
    (13, 1)
    >>> delays.set(1, 2)
    >>> delays.path(1, 3)
    8
    """

    def _build(self) -> None:
        if self._aggregate.invert is None:
            raise InvalidProblemError(f"an Euler tour needs an inverse, which {self._name} does not have")
        self._invert = self._aggregate.invert
        entering = [self._aggregate.neutral] * (2 * len(self._tree))
        cancelling = entering.copy()
        for vertex, weight in enumerate(self._weights):
            enters, leaves = self._visits(vertex)
            entering[enters] = cancelling[enters] = weight
            cancelling[leaves] = self._invert(weight)
        self._for_subtrees = FoldTree(entering, self._aggregate)
        self._for_paths = FoldTree(cancelling, self._aggregate)

    def set(self, index: int, weight: float) -> None:
        """Gives an edge or vertex a new weight."""
        enters, leaves = self._visits(self._store(index, weight))
        self._for_subtrees.set(enters, weight)
        self._for_paths.set(enters, weight)
        self._for_paths.set(leaves, self._invert(weight))

    def path(self, u: int, v: int) -> float | None:
        top = self._tree.lca(u, v)
        # The prefix up to the common ancestor would be folded in and taken out again, so it is left out.
        start = self._visits(top)[0] + 1
        to_u, to_v = (self._for_paths.fold(start, self._visits(end)[0] + 1) for end in (u, v))
        return self._finish_path(self._aggregate.combine(to_u, to_v), u, v, top)

    def subtree(self, vertex: int) -> float | None:
        self._tree.check(vertex)
        enters, leaves = self._visits(vertex)
        return self._for_subtrees.fold(enters + self._on_edges, leaves)

    def _visits(self, vertex: int) -> tuple[int, int]:
        # Every earlier vertex has been entered and left, but for the ancestors, which were only entered.
        enters = 2 * self._tree.position[vertex] - self._tree.depth[vertex]
        return enters, enters + 2 * self._tree.size[vertex] - 1


class CompactTour(_Weighted):
    """Subtrees with updates, for any aggregate, on a tour of n places. O(n) to build, O(log n) each.

    >>> loads = CompactTour(RootedTree(4, [(0, 1), (0, 2), (2, 3)]), [9, 8, 3, 4], "max", on="vertices")
    >>> loads.subtree(2)
    4
    """

    def _build(self) -> None:
        self._tour = FoldTree([self._weights[vertex] for vertex in self._tree.order], self._aggregate)

    def set(self, index: int, weight: float) -> None:
        """Gives an edge or vertex a new weight."""
        self._tour.set(self._tree.position[self._store(index, weight)], weight)

    def subtree(self, vertex: int) -> float | None:
        self._tree.check(vertex)
        start, size = self._tree.position[vertex], self._tree.size[vertex]
        return self._unless_empty(self._tour.fold(start + self._on_edges, start + size), size)


class HeavyLight(CompactTour):
    """Paths and subtrees with updates, for any aggregate. O(n) to build, O(log^2 n) a path, else O(log n).

    The tour visits the largest child first, so each chain of largest children is one range of it. Leaving
    a chain upwards at least doubles the subtree, and so a path meets O(log n) chains.

    >>> capacities = HeavyLight(RootedTree(4, [(0, 1), (0, 2), (2, 3)]), [5, 7, 6], "min")
    >>> capacities.set(2, 3)
    >>> capacities.path(1, 3), capacities.path(1, 2), capacities.path(1, 1)
    (3, 5, None)
    """

    def _build(self) -> None:
        super()._build()
        tree = self._tree
        self._chain_top = list(range(len(tree)))
        for vertex in tree.order[1:]:
            if tree.position[vertex] == tree.position[tree.parent[vertex]] + 1:
                self._chain_top[vertex] = self._chain_top[tree.parent[vertex]]

    def path(self, u: int, v: int) -> float | None:
        self._tree.check(u, v)
        position, chain_top = self._tree.position, self._chain_top
        combine, result, _ = self._aggregate
        earlier, later = u, v
        while True:
            if position[earlier] > position[later]:
                earlier, later = later, earlier
            if chain_top[earlier] == chain_top[later]:
                break
            result = combine(result, self._tour.fold(position[chain_top[later]], position[later] + 1))
            later = self._tree.parent[chain_top[later]]
        result = combine(result, self._tour.fold(position[earlier] + 1, position[later] + 1))
        return self._finish_path(result, u, v, earlier)


class BinaryLifting(_Weighted):
    """Paths over weights that never change, for any aggregate. O(n log n) to build, O(log n) a path.

    >>> capacities = BinaryLifting(RootedTree(4, [(0, 1), (0, 2), (2, 3)]), [5, 7, 6], "min")
    >>> capacities.path(3, 0), capacities.path(3, 1)
    (6, 5)
    """

    def _build(self) -> None:
        # Entry j of v folds 2**j vertices from v upwards. One that overshoots the root is never read.
        self._folds = [self._weights]
        for halfway in self._tree.ancestors[:-1]:
            halves = self._folds[-1]
            self._folds.append(list(map(self._aggregate.combine, halves, map(halves.__getitem__, halfway))))

    def path(self, u: int, v: int) -> float | None:
        tree = self._tree
        top = tree.lca(u, v)
        combine, result, _ = self._aggregate
        for vertex in (u, v):
            while levels := tree.depth[vertex] - tree.depth[top]:
                jump = levels.bit_length() - 1
                result = combine(result, self._folds[jump][vertex])
                vertex = tree.ancestors[jump][vertex]
        return self._finish_path(result, u, v, top)
