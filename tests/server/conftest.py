import pytest

from tests.server.rig import running_site

# From a to b, the way through the relay r is ten times as wide as the direct link.
NETWORK = """
headroom: 0%
nodes: {core: {router: true}}
links:
  - {id: direct, from: a, to: b, capacity: 1 MB/s}
  - {id: up, from: a, to: r, capacity: 10 MB/s}
  - {id: down, from: r, to: b, capacity: 10 MB/s}
  - {id: spur, from: c, to: core, capacity: 1 MB/s}
  - {id: trunk, from: core, to: b, capacity: 1 MB/s}
  - {id: far, from: c, to: lonely, capacity: 1 MB/s}
"""


@pytest.fixture(scope="session")
def shared_site(tmp_path_factory):
    with running_site(tmp_path_factory.mktemp("site"), NETWORK, ["--batch-wait", "5ms"]) as site:
        yield site


@pytest.fixture(scope="module")
def agents(shared_site):
    agents = {node: shared_site.stand_in(node) for node in "abcr"}
    yield agents
    for agent in agents.values():
        agent.fall_silent()


@pytest.fixture
def site(shared_site, agents):
    """Every test finds it with nothing booked."""
    yield shared_site
    shared_site.cancel_all()
