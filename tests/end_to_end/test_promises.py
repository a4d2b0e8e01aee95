"""The main job, through the command line: ask, get an answer, and find the files there in time."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.cluster import eventually, running_cluster

MB = 1_000_000
NETWORK = "links: [{id: thin, from: a, to: b, capacity: 80 Mbit/s}]"
LINK_BYTES_PER_S = 10 * MB


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("promises"), NETWORK, ["a", "b"]) as cluster:
        yield cluster


def test_a_promise_is_kept_no_faster_than_the_link_allows(cluster):
    content = cluster.write("a", "big.bin", 40 * MB)
    done = cluster.json("send", "a:/big.bin", "b:/in/", "--by", "30s", "--wait")
    assert done["state"] == "done"
    assert done["decided"] + 40 * MB / LINK_BYTES_PER_S <= done["finished"] <= done["deadline"]
    assert (cluster.root("b") / "in/big.bin").read_bytes() == content
    assert [path.name for path in (cluster.root("b") / "in").iterdir()] == ["big.bin"]


def test_a_refusal_names_the_bottleneck_and_its_offer_is_accepted(cluster):
    content = cluster.write("a", "rush.bin", 40 * MB)
    refused = cluster.json("send", "a:/rush.bin", "b:/rush.bin", "--by", "1s", status=3)
    assert (refused["state"], refused["flows"]) == ("refused", [])
    assert "thin" in refused["reason"]
    done = cluster.json(
        "send", "a:/rush.bin", "b:/rush.bin", "--by", str(refused["offer"]["deadline"]), "--wait"
    )
    assert done["finished"] <= refused["offer"]["deadline"]
    assert (cluster.root("b") / "rush.bin").read_bytes() == content


def test_a_quote_books_nothing(cluster):
    before = [transfer.id for transfer in cluster.client.transfers()]
    result = cluster.run("quote", "a", "b", "--size", "1GB", "--by", "1h")
    assert (result.returncode, result.stdout.split(":")[0]) == (0, "Would be accepted")
    assert "--by 20" in cluster.run("quote", "a", "b", "--size", "1TB", "--by", "1h").stdout
    assert [transfer.id for transfer in cluster.client.transfers()] == before


def test_a_transfer_waits_behind_a_reservation_and_runs_when_that_is_cancelled(cluster):
    content = cluster.write("a", "patient.bin", MB)
    held = cluster.json("reserve", "a", "b", "--bandwidth", "all", "--by", "10m")
    waiting = cluster.json("send", "a:/patient.bin", "b:/patient.bin", "--by", "1h")
    shown = cluster.json("status", waiting["id"])
    assert shown["waiting"]
    assert shown["waiting_until"] == pytest.approx(held["deadline"], abs=1)
    assert cluster.json("cancel", held["id"])["state"] == "cancelled"
    assert cluster.json("watch", waiting["id"])["finished"] < held["deadline"]
    assert (cluster.root("b") / "patient.bin").read_bytes() == content


def test_a_reservation_carries_files_at_its_rate(cluster):
    content = cluster.write("a", "carried.bin", 2 * MB)
    done = cluster.json("reserve", "a:/carried.bin", "b:/", "--bandwidth", "1MB/s", "--by", "1m", "--wait")
    assert done["finished"] - done["decided"] >= 1.8
    assert (cluster.root("b") / "carried.bin").read_bytes() == content


def test_a_deadline_changes_whole_or_not_at_all(cluster):
    cluster.write("a", "later.bin", 20 * MB)
    promised = cluster.json("send", "a:/later.bin", "b:/later.bin", "--start", "1h", "--by", "2h")
    refused = cluster.json("reschedule", promised["id"], "--by", str(promised["start"] + 1), status=3)
    assert refused["offer"]["deadline"] > promised["start"] + 2
    assert cluster.client.transfer(promised["id"]).deadline == promised["deadline"]
    assert cluster.json("reschedule", promised["id"], "--by", "3h")["deadline"] > promised["deadline"]
    cluster.client.cancel(promised["id"])


def test_a_time_of_day_is_the_clients_and_the_answer_shows_its_zone(cluster):
    tokyo = ZoneInfo("Asia/Tokyo")
    hour = f"{(datetime.now(tokyo).hour + 5) % 24:02}:00"
    asked = ("quote", "a", "b", "--size", "1MB", "--by", hour)
    deadline_s = cluster.json(*asked, env={"TZ": "Asia/Tokyo"})["deadline"]
    assert f"{datetime.fromtimestamp(deadline_s, tokyo):%H:%M}" == hour
    assert "JST" in cluster.run(*asked, env={"TZ": "Asia/Tokyo"}).stdout


def test_a_table_is_submitted_together(cluster, tmp_path):
    contents = [cluster.write("a", f"table/{name}", 1000) for name in "xy"]
    table = tmp_path / "night.csv"
    table.write_text("Source;Destination;Deadline\na:/table/x;b:/table/;2m\na:/table/y;b:/table/;\n")
    answers = cluster.json("send", "--from-file", table, "--wait")["transfers"]
    assert [answer["state"] for answer in answers] == ["done", "done"]
    assert [(cluster.root("b") / "table" / name).read_bytes() for name in "xy"] == contents


def test_the_row_that_the_server_finds_wrong_is_named(cluster, tmp_path):
    cluster.write("a", "present", 10)
    table = tmp_path / "night.csv"
    table.write_text("source,destination\na:/present,b:/unsent/\n\na:/absent,b:/unsent/\n")
    result = cluster.run("send", "--from-file", table)
    assert result.returncode == 2
    assert f"{table}: row 4: a:/absent: no such file" in result.stderr
    assert not (cluster.root("b") / "unsent").exists()


def test_a_name_that_is_not_text_can_be_asked_for(cluster):
    name = "odd \udcff%20#|.bin"
    content = cluster.write("a", name, 100)
    result = cluster.run("send", f"a:/{name}", "b:/odd/", "--wait")
    assert result.returncode == 0, result.stderr
    assert (cluster.root("b") / "odd" / name).read_bytes() == content


def test_a_different_file_is_replaced_only_on_request(cluster):
    new, old = cluster.write("a", "clash.bin", 100), cluster.write("b", "clash.bin", 100)
    failed = cluster.json("send", "a:/clash.bin", "b:/clash.bin", "--wait", status=1)
    assert "clash.bin" in failed["reason"]
    assert (cluster.root("b") / "clash.bin").read_bytes() == old
    cluster.json("send", "a:/clash.bin", "b:/clash.bin", "--wait", "--overwrite")
    assert (cluster.root("b") / "clash.bin").read_bytes() == new


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (("a:/missing", "b:/x"), "missing"),
        (("a:/../state", "b:/x"), ".."),
        (("aa:/x", "b:/x"), "aa"),
        (("/x", "b:/x"), "node:/path"),
        (("a:/x", "b:/x", "--by", "soonish"), "--by"),
        (("a:/x", "b:/x", "--by", str(int(time.time() * 1000))), "--by"),
    ],
    ids=["no such file", "outside the root", "no such node", "no node", "no time", "milliseconds"],
)
def test_bad_input_is_named(cluster, arguments, named):
    result = cluster.run("send", *arguments)
    assert result.returncode == 2
    assert named in result.stderr
    assert "Traceback" not in result.stderr


def test_the_event_stream_tells_a_transfers_story(cluster):
    cluster.write("a", "told.bin", 1000)
    sent = cluster.json("send", "a:/told.bin", "b:/told.bin", "--wait")
    story = eventually(lambda: cluster.client.transfer(sent["id"]).story)
    events = (
        entry for entry in cluster.client.events(after=story[0].sequence) if entry.transfer_id == sent["id"]
    )
    assert [next(events) for _ in story[1:]] == story[1:]
    assert (story[0].kind, story[-1].kind) == ("accepted", "done")


def test_a_duration_alone_is_held_from_now(cluster):
    held = cluster.json("reserve", "a", "b", "--bandwidth", "1Mbit/s", "--duration", "1h")
    cluster.client.cancel(held["id"])
    assert held["deadline"] - held["submitted"] == pytest.approx(3600)


def test_a_misspelt_command_gets_a_suggestion(cluster):
    result = cluster.run("stauts")
    assert result.returncode == 2
    assert "did you mean 'status'?" in result.stderr
