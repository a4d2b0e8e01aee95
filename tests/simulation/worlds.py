"""Small networks and requests, in bytes and seconds."""

from dataclasses import replace
from itertools import pairwise

from haulplan.model.network import Link, Network, Node
from haulplan.model.request import make_request
from haulplan.model.settings import Policy, Settings
from haulplan.simulation.workload import generate_requests

FIRST_COME = Settings(policy=Policy.FIRST_COME, batch_wait_s=0)


def chain(names="ab", bytes_per_s=1000.0, headroom=0.0, **link):
    links = tuple(Link(f"{a}-{b}", a, b, bytes_per_s, **link) for a, b in pairwise(names))
    return Network({name: Node(name) for name in names}, links, headroom)


def ring(headroom=0.0):
    return chain("abcdea", 1e8, headroom)


def crowd(count, seed):
    """More than the ring can carry."""
    requests = generate_requests(ring(), count, 4.0, seed)
    return [replace(request, size_bytes=3 * request.size_bytes) for request in requests]


def ask(id, size_bytes=None, deadline_s=None, at_s=0.0, sources="a", destinations="b", **more):
    ends = {"sources": sources, "destinations": destinations}
    return make_request(
        id=id, size_bytes=size_bytes, deadline_s=deadline_s, now_s=at_s, submitted_s=at_s, **ends, **more
    )
