"""The centroid of a tree with weighted vertices, and the centroid decomposition (section 5.1).

A centroid is a vertex whose removal leaves the heaviest remaining part as light as can be. Weights are
positive; without them every vertex weighs 1.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from haulplan.algorithms._checks import check_length, check_positive
from haulplan.algorithms._exact import as_integers
from haulplan.algorithms.trees import RootedTree


def centroid(tree: RootedTree, weights: Sequence[float | Fraction] | None = None) -> int:
    """O(n).

    >>> path = RootedTree(3, [(0, 1), (1, 2)])
    >>> centroid(path), centroid(path, [1, 1, 5])
    (1, 2)
    """
    return next(_splits(tree, weights))[0]


def centroid_decomposition(
    tree: RootedTree, weights: Sequence[float | Fraction] | None = None
) -> dict[int, int | None]:
    """Removes a centroid, then one of each part that is left, and so on.

    Maps each vertex to its parent in the centroid tree, parents first. The cost is O(n) for each level, and
    the total weight halves from one level to the next: O(n log n) without weights.

    >>> centroid_decomposition(RootedTree(3, [(0, 1), (1, 2)]))
    {1: None, 0: 1, 2: 1}
    """
    return dict(_splits(tree, weights))


def _splits(tree: RootedTree, weights: Sequence[float | Fraction] | None) -> Iterator[tuple[int, int | None]]:
    """A part is a list in depth-first order, so the parts below its centroid are slices of it."""
    count = tree.size.copy()  # of the vertices under each one that are still in its part, as is `weight`
    weight = _subtree_weights(tree, weights)
    parts: list[tuple[list[int], int | None]] = [(tree.order, None)]
    while parts:
        part, split_by = parts.pop()
        # Walk down to the deepest vertex that has more than half of the weight under it.
        total, place, child, above = weight[part[0]], 0, 1, []
        while child < place + count[part[place]]:
            if 2 * weight[part[child]] > total:
                above.append(part[place])
                place, child = child, child + 1
            else:
                child += count[part[child]]
        centre = part[place]
        yield centre, split_by
        child, end = place + 1, place + count[centre]
        while child < end:
            parts.append((part[child : child + count[part[child]]], centre))
            child += count[part[child]]
        for vertex in above:
            count[vertex] -= count[centre]
            weight[vertex] -= weight[centre]
        if above:
            parts.append((part[:place] + part[end:], centre))


def _subtree_weights(tree: RootedTree, weights: Sequence[float | Fraction] | None) -> list[int]:
    if weights is None:
        return tree.size.copy()
    check_length("weights", weights, len(tree), "vertex")
    for vertex, weight in enumerate(weights):
        check_positive(f"weights[{vertex}]", weight)
    totals, _ = as_integers(weights)
    for vertex in tree.order[:0:-1]:
        totals[tree.parent[vertex]] += totals[vertex]
    return totals
