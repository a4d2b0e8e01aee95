"""How each algorithm's time grows from n to 10n, beside a plain baseline, and three targets of speed.

    python benchmarks/algorithms.py [growth | targets]

Times are CPU time, the least of three runs unless a run is long. Where there is a baseline, its answers are
compared with the library's. The exit status is 1 if a target is missed.
"""

import argparse
import gc
import sys
import time
from functools import partial
from itertools import combinations
from math import isqrt, log2
from random import Random

import networkx as nx
import numpy as np

from haulplan.algorithms.admission import grant_by_desirability, grant_repeatedly
from haulplan.algorithms.batch_flow import Request, max_flow
from haulplan.algorithms.centroids import centroid_decomposition
from haulplan.algorithms.colouring import Colouring, colour_by_sweep, colour_by_union_find
from haulplan.algorithms.fitting import BestFit, ExactFit
from haulplan.algorithms.free_intervals import FreeIntervals
from haulplan.algorithms.mobile_broadcast import mobile_broadcast
from haulplan.algorithms.packet_orders import count_orders
from haulplan.algorithms.ranges import RangeBlocks, RangeTree
from haulplan.algorithms.revenue_path import Edge, Switch, best_revenue_path
from haulplan.algorithms.sensor_round_trip import sensor_round_trip
from haulplan.algorithms.tree_aggregates import BinaryLifting, CompactTour, EulerTour, HeavyLight
from haulplan.algorithms.trees import RootedTree
from haulplan.cli.output import print_table

OPERATIONS = 500
LONG_RUN_S = 2
PARENTS = {
    "path": lambda rng, v: v - 1,
    "deep": lambda rng, v: max(0, v - rng.randint(1, 8)),
    "binary": lambda rng, v: (v - 1) // 2,
    "random": lambda rng, v: rng.randrange(v),
    "star": lambda rng, v: 0,
}


def timed(run):
    """The least time, and the first run's result."""
    times_s, results = [], []
    while len(times_s) < 3 and sum(times_s) < LONG_RUN_S:
        gc.collect()
        started_s = time.process_time()
        results.append(run())
        times_s.append(time.process_time() - started_s)
    return min(times_s), results[0]


def spans(rng, slots, count, widest=None):
    if widest:
        return [(first := rng.randrange(slots - widest), first + rng.randrange(widest)) for _ in range(count)]
    return [sorted((rng.randrange(slots), rng.randrange(slots))) for _ in range(count)]


def tree_edges(rng, n, shape):
    names = rng.sample(range(n), n)
    return [(names[PARENTS[shape](rng, v)], names[v]) for v in range(1, n)]


# A workload takes a generator and n. It returns what to time, then its baseline if it has one.


def batch(rng, n, widest=None):
    """As much is asked for as there is, on average."""
    capacities = [rng.randint(500, 1500) for _ in range(n)]
    return capacities, [
        Request(*s, rng.randint(1, 2000), rng.randint(1, 9)) for s in spans(rng, n, n, widest)
    ]


def flow(rng, n, widest=None):
    capacities, requests = batch(rng, n, widest)
    graph = nx.DiGraph()
    graph.add_edges_from((slot, "sink", {"capacity": room}) for slot, room in enumerate(capacities))
    for index, (first, last, demand, _) in enumerate(requests):
        graph.add_edge("source", n + index, capacity=demand)
        graph.add_edges_from((n + index, slot) for slot in range(first, last + 1))
    return lambda: max_flow(capacities, requests).value, lambda: nx.maximum_flow_value(
        graph, "source", "sink"
    )


def granting(grant, rng, n):
    return [partial(grant, *batch(rng, n, widest=20))]


def slot_queries(kind, rng, n):
    values = [rng.randrange(10**6) for _ in range(n)]
    structure, array = kind(values), np.array(values)
    updates, queries = spans(rng, n, OPERATIONS), spans(rng, n, OPERATIONS)
    ask, scan = {
        BestFit: (lambda a, b: structure.find(a, b, 500_000), lambda v: v[v >= 500_000]),
        ExactFit: (lambda a, b: structure.find(a, b, 500_000), lambda v: v[v == 500_000]),
    }.get(kind) or (structure.minimum, lambda v: v)

    def ours():
        for update, query in zip(updates, queries, strict=True):
            structure.add(*update, 1)
            slot = ask(*query)
            yield slot and slot.value

    def plain():
        for (a, b), (first, last) in zip(updates, queries, strict=True):
            array[a : b + 1] += 1
            found = scan(array[first : last + 1])
            yield found.min() if len(found) else None

    return lambda: list(ours()), lambda: list(plain())


def colour_online(slots, initial, ops):
    colouring = Colouring(slots, initial)
    for op in ops:
        colouring.paint(*op)
    return colouring.runs()


def colourings(paint, rng, n):
    ops = [(*span, rng.randrange(9)) for span in spans(rng, n, n, widest=n // 2)]

    def plain():
        colours = np.zeros(n, dtype=np.int64)
        for first, last, colour in ops:
            colours[first : last + 1] = colour
        return np.count_nonzero(np.diff(colours)) + 1

    return lambda: len(paint(n, 0, ops)), plain


def free_intervals(rng, n):
    ops = list(zip(spans(rng, n, OPERATIONS, n // OPERATIONS), spans(rng, n, OPERATIONS), strict=True))

    def ours(link):
        for reservation, query in ops:
            link.reserve(*reservation)
            first, last = link.longest(*query) or (1, 0)
            yield last - first + 1

    def plain(taken):
        for (a, b), (first, last) in ops:
            taken[a : b + 1] = True
            yield (
                np.diff(np.flatnonzero(taken[first : last + 1]), prepend=-1, append=last - first + 1).max()
                - 1
            )

    return lambda: list(ours(FreeIntervals(n))), lambda: list(plain(np.zeros(n, dtype=bool)))


def tree_queries(kind, fold, rng, n):
    tree, weights = RootedTree(n, tree_edges(rng, n, "deep")), [rng.randrange(10**6) for _ in range(n)]
    structure = kind(tree, weights, fold.__name__, on="vertices")
    asked = "subtree" if kind is CompactTour else "path"
    queries = [span[:1] if kind is CompactTour else span for span in spans(rng, n, OPERATIONS)]
    return (
        lambda: [getattr(structure, asked)(*query) for query in queries],
        lambda: [fold(map(weights.__getitem__, getattr(tree, asked)(*query))) for query in queries],
    )


def centroids(rng, n):
    return [partial(centroid_decomposition, RootedTree(n, tree_edges(rng, n, "deep")))]


def revenue(method, rng, n, shape="deep", budget=None, has_switches=False):
    """The default budget cuts off no arm, which is the slowest case."""
    edges = [Edge(*ends, rng.randint(1, 9), rng.randrange(1000)) for ends in tree_edges(rng, n, shape)]
    around = nx.Graph(edge[:2] for edge in edges).adj if has_switches else {}
    switches = [Switch(v, *pair, 1, rng.randrange(99)) for v in around for pair in combinations(around[v], 2)]
    return [partial(best_revenue_path, n, edges, budget or 10 * n, switches, method)]


def line(rng, n):
    return sorted(rng.randrange(10 * n) for _ in range(n))


def broadcast(method, rng, n):
    x = line(rng, n)

    def plain():
        slack = np.array(x) - 9 * np.arange(n)
        return int((slack - np.minimum.accumulate(slack)).max())

    return lambda: 2 * mobile_broadcast(x, 9, 1, method).time, plain


def round_trip(method, rng, n):
    """Releases are late, so that every node has a choice."""
    duration = [rng.choice({"zero": [0], "equal": [3], "integer": [1, 2, 3, 4, 5]}[method]) for _ in range(n)]
    return [partial(sensor_round_trip, line(rng, n), 1, [20 * n + t for t in line(rng, n)], duration, method)]


def orders(method, rng, n):
    return [partial(count_orders, n, 3, 10**9 + 7, method)]


COSTS = {
    "log n": log2,
    "log^2 n": lambda n: log2(n) ** 2,
    "sqrt n": isqrt,
    "sqrt n log n": lambda n: isqrt(n) * log2(n),
    "n": lambda n: n,
    "n log n": lambda n: n * log2(n),
    "n log^2 n": lambda n: n * log2(n) ** 2,
    "n^2": lambda n: n * n,
    "n^2 log n": lambda n: n * n * log2(n),
}
GROWTH = [
    ("max-flow", partial(flow, widest=20), 500, "n log n", "networkx"),
    ("repeated granting", partial(granting, grant_repeatedly), 100, "n^2 log n", ""),
    ("desirability", partial(granting, grant_by_desirability), 100, "n^2 log n", ""),
    ("range tree", partial(slot_queries, RangeTree), 100_000, "log n", "numpy"),
    ("range blocks", partial(slot_queries, RangeBlocks), 100_000, "sqrt n", "numpy"),
    ("best fit", partial(slot_queries, BestFit), 100_000, "sqrt n log n", "numpy"),
    ("exact fit", partial(slot_queries, ExactFit), 100_000, "sqrt n", "numpy"),
    ("colouring, ordered tree", partial(colourings, colour_online), 10_000, "n log n", "numpy"),
    ("colouring, sweep", partial(colourings, colour_by_sweep), 10_000, "n log n", "numpy"),
    ("colouring, union-find", partial(colourings, colour_by_union_find), 10_000, "n", "numpy"),
    ("longest free", free_intervals, 100_000, "log n", "numpy"),
    ("Euler tour", partial(tree_queries, EulerTour, sum), 5_000, "log n", "walk"),
    ("compact tour", partial(tree_queries, CompactTour, min), 5_000, "log n", "walk"),
    ("binary lifting", partial(tree_queries, BinaryLifting, min), 5_000, "log n", "walk"),
    ("heavy-light", partial(tree_queries, HeavyLight, min), 5_000, "log^2 n", "walk"),
    ("centroid decomposition", centroids, 10_000, "n log n", ""),
    ("revenue, two-pointer", partial(revenue, "two-pointer"), 3_000, "n log^2 n", ""),
    ("revenue, binary-search", partial(revenue, "binary-search"), 3_000, "n log^2 n", ""),
    ("revenue, table, budget 200", partial(revenue, "table", budget=200), 3_000, "n log n", ""),
    ("broadcast, linear", partial(broadcast, "linear"), 100_000, "n", "numpy"),
    ("broadcast, binary-search", partial(broadcast, "binary-search"), 10_000, "n log n", "numpy"),
    ("round trip, zero", partial(round_trip, "zero"), 10_000, "n", ""),
    ("round trip, equal", partial(round_trip, "equal"), 100, "n^2", ""),
    ("round trip, integer", partial(round_trip, "integer"), 100, "n^2", ""),
    ("orders, closed-form", partial(orders, "closed-form"), 10_000, "n", ""),
    ("orders, recurrence", partial(orders, "recurrence"), 2_000, "n^2", ""),
]


def measure(workload, n):
    """The library's time, then the baseline's if there is one."""
    times_s, results = zip(*map(timed, workload(Random(n), n)), strict=True)
    if any(result != results[0] for result in results[1:]):
        sys.exit(f"the baseline gives another answer for {workload} at n = {n}")
    return times_s


def growth():
    rows = []
    for name, workload, n, cost, baseline in GROWTH:
        small, large = measure(workload, n), measure(workload, 10 * n)
        ours = [f"{large[0] * 1000:.1f}", f"x{large[0] / small[0]:.1f}"]
        promised = f"x{COSTS[cost](10 * n) / COSTS[cost](n):.1f} ({cost})"
        peer = [f"{large[1] * 1000:.1f}", f"x{large[1] / small[1]:.1f}"] if baseline else ["", ""]
        rows.append([name, f"{n:,}", *ours, promised, baseline, *peer])
    print_table(
        ["algorithm", "n", "ms at 10n", "growth", "promised", "baseline", "ms at 10n", "growth"], rows
    )
    return True


def targets():
    rows = []

    def note(name, measured, target, is_met):
        rows.append([name, measured, target, "met" if is_met else "MISSED"])

    for shape, has_switches in [*((shape, False) for shape in PARENTS), ("path", True), ("binary", True)]:
        (taken_s,) = measure(partial(revenue, "two-pointer", shape=shape, has_switches=has_switches), 100_000)
        name = f"revenue path, 100,000 vertices, {shape}{' with switches' * has_switches}"
        note(name, f"{taken_s:.2f} s", "10 s", taken_s <= 10)
    x = line(Random(0), 1_000_000)
    taken_s, plan = timed(partial(mobile_broadcast, x, 9, 1))
    note("mobile broadcast, 1,000,000 nodes", f"{taken_s:.2f} s", "2 s", taken_s <= 2)
    taken_s += timed(plan.places)[0]
    note("  and every place as a fraction", f"{taken_s:.2f} s", "2 s", taken_s <= 2)
    for widest, windows in ((None, "any windows"), (20, "windows up to 20")):
        ours_s, peer_s = measure(partial(flow, widest=widest), 1000)
        measured = f"{ours_s * 1000:.1f} ms, x{peer_s / ours_s:.0f} networkx's speed"
        note(f"feasibility, 1,000 x 1,000, {windows}", measured, "x10", peer_s >= 10 * ours_s)
    print_table(["case", "measured", "target", ""], rows)
    return all(row[-1] == "met" for row in rows)


def main():
    parts = {"growth": growth, "targets": targets}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=parts, help="default: both")
    chosen = parser.parse_args().part
    results = [run() for name, run in parts.items() if chosen in (None, name)]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
