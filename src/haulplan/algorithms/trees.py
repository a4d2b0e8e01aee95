"""A rooted tree, numbered for the algorithms of sections 4 and 5.1. Nothing here recurses."""

from collections.abc import Sequence
from functools import cached_property

from haulplan.algorithms._checks import InvalidProblemError, at_entry, check_index, check_whole


class RootedTree:
    """O(n) to build. The first `lca` builds the table of binary lifting in O(n log n); each takes O(log n).

    `order` is a depth-first order that visits the largest child first, and `position` is its inverse, so
    the subtree of v is the `size[v]` entries from `position[v]`. The root is its own parent.

    >>> tree = RootedTree(5, [(0, 1), (0, 2), (2, 3), (2, 4)])
    >>> tree.lca(3, 4), tree.path(1, 4), tree.edges_between(1, 4)
    (2, [1, 0, 2, 4], [0, 1, 3])
    """

    def __init__(self, vertices: int, edges: Sequence[tuple[int, int]], root: int = 0) -> None:
        neighbours = _neighbours(vertices, edges)
        check_index("vertex", root, vertices)
        self.root = root
        self.parent = [-1] * vertices
        self.parent[root] = root
        self.depth = [0] * vertices
        top_down = [root]
        for vertex in top_down:
            for neighbour in neighbours[vertex]:
                if self.parent[neighbour] < 0:
                    self.parent[neighbour], self.depth[neighbour] = vertex, self.depth[vertex] + 1
                    top_down.append(neighbour)
        if len(top_down) < vertices:
            raise InvalidProblemError(
                f"the edges form no tree: they hold a cycle or a repeat, "
                f"and do not join vertex {self.parent.index(-1)} to vertex {root}"
            )
        self.lower_end = [u if self.parent[u] == v else v for u, v in edges]
        self.edge_above = [-1] * vertices
        for edge, vertex in enumerate(self.lower_end):
            self.edge_above[vertex] = edge
        self.size = [1] * vertices
        for vertex in top_down[:0:-1]:
            self.size[self.parent[vertex]] += self.size[vertex]
        self.position = [0] * vertices
        self.order = [root] * vertices
        self._number(top_down)

    def __len__(self) -> int:
        return len(self.parent)

    def check(self, *vertices: int) -> None:
        """Raises unless these are vertices of the tree."""
        for vertex in vertices:
            check_index("vertex", vertex, len(self.parent))

    def lca(self, u: int, v: int) -> int:
        """The lowest common ancestor. A vertex is its own ancestor."""
        self.check(u, v)
        position, size, target = self.position, self.size, self.position[v]
        if 0 <= target - position[u] < size[u]:
            return u
        for ancestor in reversed(self.ancestors):
            above = ancestor[u]
            if not 0 <= target - position[above] < size[above]:
                u = above
        return self.parent[u]

    def path(self, u: int, v: int) -> list[int]:
        """The vertices from u to v, in time proportional to their number."""
        self.check(u, v)
        up, down = [u], [v]
        while up[-1] != down[-1]:
            deeper = up if self.depth[up[-1]] >= self.depth[down[-1]] else down
            deeper.append(self.parent[deeper[-1]])
        return up + down[-2::-1]

    def edges_between(self, u: int, v: int) -> list[int]:
        """The numbers of the edges from u to v."""
        path = self.path(u, v)
        top = min(path, key=self.depth.__getitem__)
        return [self.edge_above[vertex] for vertex in path if vertex != top]

    def subtree(self, vertex: int) -> list[int]:
        """The vertex, then all below it."""
        self.check(vertex)
        return self.order[self.position[vertex] : self.position[vertex] + self.size[vertex]]

    @cached_property
    def ancestors(self) -> list[list[int]]:
        """`ancestors[j][v]` is 2**j levels above v, or the root."""
        table = [self.parent]
        for _ in range(1, max(self.depth).bit_length()):
            halfway = table[-1]
            table.append([halfway[vertex] for vertex in halfway])
        return table

    def _number(self, top_down: list[int]) -> None:
        parent, size, position = self.parent, self.size, self.position
        largest_child = [-1] * len(parent)
        largest_size = [0] * len(parent)
        for vertex in top_down[1:]:
            if size[vertex] > largest_size[parent[vertex]]:
                largest_child[parent[vertex]], largest_size[parent[vertex]] = vertex, size[vertex]
        numbered_below = largest_size  # the largest child's subtree has its places from the start
        for vertex in top_down[1:]:
            above = parent[vertex]
            position[vertex] = position[above] + 1
            if vertex != largest_child[above]:
                position[vertex] += numbered_below[above]
                numbered_below[above] += size[vertex]
            self.order[position[vertex]] = vertex


def _neighbours(vertices: int, edges: Sequence[tuple[int, int]]) -> list[list[int]]:
    check_whole("the number of vertices", vertices, 1)
    if len(edges) != vertices - 1:
        raise InvalidProblemError(
            f"a tree has one edge fewer than vertices, so {vertices - 1} here, not {len(edges)}"
        )
    neighbours: list[list[int]] = [[] for _ in range(vertices)]
    for index, (u, v) in enumerate(edges):
        try:
            check_index("vertex", u, vertices)
            check_index("vertex", v, vertices)
            if u == v:
                raise InvalidProblemError(f"it joins vertex {u} to itself")
        except InvalidProblemError as error:
            raise at_entry("edges", index, error) from None
        neighbours[u].append(v)
        neighbours[v].append(u)
    return neighbours
