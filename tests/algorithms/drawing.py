"""Seeded random inputs, and trees walked in the plainest way."""

from random import Random


def seeded(count):
    return map(Random, range(count))


def draw_range(rng, slots):
    return tuple(sorted((rng.randrange(slots), rng.randrange(slots))))


def draw_tree(rng, vertices):
    """Paths, stars and what lies between, with the vertices, edges and ends in any order."""
    names = rng.sample(range(vertices), vertices)
    pick_parent = rng.choice(
        [rng.randrange, lambda v: max(0, v - rng.randint(1, 2)), lambda v: rng.randrange(v) // 4]
    )
    edges = [tuple(rng.sample([names[v], names[pick_parent(v)]], 2)) for v in range(1, vertices)]
    rng.shuffle(edges)
    return edges


def paths_from(start, edges):
    paths = [[start]]
    for path in paths:
        paths += [
            [*path, b] for edge in edges for a, b in (edge, edge[::-1]) if a == path[-1] and b not in path
        ]
    return {path[-1]: path for path in paths}
