"""SIGKILL in mid-transfer loses nothing."""

import pytest

from haulplan.client import State, Submission
from tests.cluster import eventually, running_cluster

MB = 1_000_000
NETWORK = "links: [{from: a, to: b, capacity: 40 Mbit/s}]"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("crashes"), NETWORK, ["a", "b"]) as cluster:
        yield cluster


def under_way(cluster, name):
    content = cluster.write("a", name, 20 * MB)
    sent = cluster.client.submit(Submission(source=f"a:/{name}", destination=f"b:/{name}", deadline="2m"))
    eventually(lambda: cluster.client.transfer(sent.id).delivered > MB)
    return sent, content


@pytest.mark.parametrize("victim", ["a", "b"], ids=["sender", "receiver"])
def test_a_killed_agent_carries_on_when_started_again(cluster, victim):
    sent, content = under_way(cluster, victim)
    cluster.kill(victim)
    copy = cluster.root("b") / victim
    assert not copy.exists()
    cluster.start_agents([victim])
    done = cluster.client.wait(sent.id, timeout_s=100)
    assert (done.state, done.finished <= done.deadline) == (State.DONE, True)
    assert copy.read_bytes() == content


def test_agents_finish_while_the_server_is_away_and_its_promises_stand(cluster):
    whole = Submission(source="a", destination="b", bandwidth="all", start="1h", deadline="2h")
    held = cluster.client.submit(whole)
    sent, content = under_way(cluster, "orphan")
    cluster.kill("server")
    copy = cluster.root("b") / "orphan"
    eventually(copy.exists)
    assert copy.read_bytes() == content
    cluster.start_server()
    assert cluster.client.wait(sent.id, timeout_s=100).state is State.DONE
    assert cluster.client.transfer(held.id).flows == held.flows
    assert not cluster.client.submit(whole).accepted
