"""Whatever is in the tree arrives as it is, and nothing else is touched."""

import hashlib
import os
import unicodedata

import pytest

from tests.agent.rig import MB, snapshot, temporaries
from tests.cluster import eventually


def assert_copied(rig, path, node="b"):
    assert snapshot(rig.root(node) / path) == snapshot(rig.root("a") / path)


def test_a_tree_keeps_its_names_links_modes_and_times(rig):
    names = ["x" * 255, "å" * 127 + "x", "å", unicodedata.normalize("NFD", "å"), "\udcff", "a\nb", "%20", "#"]
    for size_bytes, name in enumerate([*names, "1", "0", "deep/er/file"]):
        rig.write("a", f"odd/{name}", size_bytes % 2)
    rig.write("a", "odd/" + "y" * 255, 3 * MB)
    top = rig.root("a") / "odd"
    (top / "empty/emptier").mkdir(parents=True)
    for name, target in {"to-folder": "deep", "loop": "loop", "dangling": "/no/where", "up": "../.."}.items():
        (top / name).symlink_to(target)
    for name, mode in {"1": 0o751, "0": 0o400, "deep": 0o550}.items():
        (top / name).chmod(mode)
        os.utime(top / name, ns=(0, -1_234_567_891))
    report = rig.finish(rig.send("odd"))
    assert_copied(rig, "odd")
    assert (report.files_done, report.received_bytes, report.skipped_bytes) == (21, 3 * MB + 5, 0)


@pytest.mark.parametrize("kind", ["file", "folders", "link"])
def test_a_job_of_no_bytes_is_done_with_everything_there(rig, kind):
    top = rig.root("a") / f"nothing-{kind}"
    {"file": top.touch, "folders": lambda: os.makedirs(top / "x/y"), "link": lambda: top.symlink_to("/")}[
        kind
    ]()
    assert rig.finish(rig.send(top.name)).received_bytes == 0
    assert_copied(rig, top.name)


def test_missing_folders_are_made_and_the_copy_takes_its_own_name(rig):
    content = rig.write("a", "plain", 10)
    rig.finish(rig.send("/plain", copy="/new/folders/named"))
    assert (rig.root("b") / "new/folders/named").read_bytes() == content


def test_set_user_id_is_dropped_and_pipes_are_left_out(rig):
    rig.write("a", "special/tool", 10)
    (rig.root("a") / "special/tool").chmod(0o6755)
    os.mkfifo(rig.root("a") / "special/pipe")
    rig.finish(rig.send("special"))
    assert [(p.name, p.stat().st_mode & 0o7777) for p in (rig.root("b") / "special").iterdir()] == [
        ("tool", 0o755)
    ]


def test_a_repeated_send_moves_only_what_changed(rig):
    for number in range(50):
        rig.write("a", f"again/{number}", 20_000)
    content = rig.write("a", "again/large", 6 * MB)
    rig.finish(rig.send("again"))
    same = rig.send("again")
    assert rig.finish(same).skipped_bytes == 7 * MB
    assert rig.sent(same) < 20_000

    large = rig.root("a") / "again/large"
    before = large.stat()
    large.write_bytes(content[: 3 * MB] + b"changed" + content[3 * MB + 7 :])
    os.utime(large, ns=(before.st_atime_ns, before.st_mtime_ns))
    rig.write("a", "again/new", 1000)
    (rig.root("a") / "again/7").chmod(0o600)
    changed = rig.send("again", overwrite=True)
    rig.finish(changed)
    assert rig.sent(changed) < 1.2 * MB
    assert_copied(rig, "again")


@pytest.mark.parametrize(("new_bytes", "old_bytes"), [(9, 9), (9, 0), (0, 9), (3 * MB, 3 * MB), (3 * MB, 9)])
def test_a_different_file_is_one_final_error_unless_overwritten(rig, new_bytes, old_bytes):
    name = f"clash-{new_bytes}-{old_bytes}"
    rig.write("a", name, new_bytes)
    old = rig.write("b", name, old_bytes)
    assert (
        rig.failure(rig.send(name)).message == f"b:/{name}: exists and is different; --overwrite replaces it"
    )
    assert (rig.root("b") / name).read_bytes() == old
    rig.finish(rig.send(name, overwrite=True))
    assert_copied(rig, name)


def test_a_folder_is_never_replaced_by_a_file(rig):
    rig.write("a", "precious", 5)
    kept = rig.write("b", "precious/inside", 5)
    assert "a folder is in the way" in rig.failure(rig.send("precious", overwrite=True)).message
    assert (rig.root("b") / "precious/inside").read_bytes() == kept


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("link", ["", "sub", "sub/file"])
def test_nothing_is_written_through_a_link(rig, tmp_path, link, overwrite):
    top = f"trap-{len(link)}-{overwrite}"
    rig.write("a", f"{top}/sub/file", 100)
    (tmp_path / "file").write_text("outside")
    before = snapshot(tmp_path)
    trap = rig.root("b") / top / link
    trap.parent.mkdir(parents=True, exist_ok=True)
    trap.symlink_to(tmp_path / "file" if link == "sub/file" else tmp_path)
    order = rig.send(top, overwrite=overwrite)
    if overwrite:
        rig.finish(order)
        assert_copied(rig, top)
    else:
        assert top in rig.failure(order).message
    assert snapshot(tmp_path) == before


def test_no_path_leads_out_of_a_root(rig, tmp_path):
    (tmp_path / "secret").write_text("outside")
    rig.write("a", "innocent", 10)
    for node in "ab":
        (rig.root(node) / "door").symlink_to(tmp_path)
    for source, copy, cause in [
        ("door/secret", "taken", "never followed"),
        ("../state/identity.pem", "taken", "'..'"),
        ("innocent", "door/put", "never followed"),
        ("innocent", "x/../../put", "'..'"),
    ]:
        assert cause in rig.failure(rig.send(source, copy=copy, overwrite=True)).message
    assert not (rig.root("b") / "taken").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["secret"]
    assert "never followed" in rig.survey("a", "source", "door/secret").error
    assert "never followed" in rig.survey("b", "destination", "door/put").error


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"exclude": ["*.log"]}, "a.root cache logs logs/b.root logs/cache logs/cache/c.root"),
        ({"exclude": ["cache/", "/logs/b.*"]}, "a.log a.root cache logs"),
        ({"include": ["*.log"]}, "a.log"),
        ({"include": ["logs"], "exclude": ["b.*"]}, "logs logs/cache logs/cache/c.root"),
        ({"include": ["nothing"]}, ""),
    ],
)
def test_patterns_choose_what_is_surveyed_and_sent(rig, options, expected):
    for name in ("a.root", "a.log", "cache", "logs/b.root", "logs/cache/c.root"):
        rig.write("a", f"sieve/{name}", 10)
    copy = rig.root("b") / f"sieve-{len(expected)}"
    report = rig.finish(rig.send("sieve", copy=copy.name, **options))
    assert sorted(str(path.relative_to(copy)) for path in copy.rglob("*")) == expected.split()
    survey = rig.survey("a", "source", "sieve", **options)
    assert (survey.size_bytes, survey.files) == (report.received_bytes, report.files_done)


@pytest.mark.parametrize("written", ["adler32:00620062", "adler32:620062", "ADLER32:00620062"])
def test_an_adler32_may_be_written_in_any_way(rig, written):
    (rig.root("a") / "letter").write_text("a")
    rig.finish(rig.send("letter", copy=written, checksum=written))
    assert (rig.root("b") / written).read_text() == "a"


@pytest.mark.parametrize(("kind", "size_bytes"), [("md5", 3 * MB), ("sha256", 0)])
def test_a_file_gets_its_name_only_with_the_expected_checksum(rig, kind, size_bytes):
    right = f"{kind}:{hashlib.new(kind, rig.write('a', kind, size_bytes)).hexdigest()}"
    wrong = f"{kind}:{hashlib.new(kind, b'other').hexdigest()}"
    assert f"{right}, not the expected {wrong}" in rig.failure(rig.send(kind, checksum=wrong)).message
    assert not (rig.root("b") / kind).exists()
    assert not temporaries(rig.root("b"))
    rig.finish(rig.send(kind, checksum=right))
    assert_copied(rig, kind)
    assert "not the expected" in rig.failure(rig.send(kind, checksum=wrong)).message


def _append(file):
    with file.open("ab") as stream:
        stream.write(b"more")


def _rewrite_keeping_its_time(file):
    before = file.stat()
    with file.open("r+b") as stream:
        stream.write(bytes(before.st_size))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def half_sent(rig, path):
    """Leaves an order paused in the middle of a file."""
    rig.write("a", path, 4 * MB)
    order = rig.send(path, rig.lane("ab", MB))
    eventually(lambda: temporaries(rig.root("b")))
    return rig.give(order, lanes=[rig.lane("ab", steps=[(10, 11, MB)])])


@pytest.mark.parametrize("change", [_append, _rewrite_keeping_its_time, lambda file: os.truncate(file, MB)])
def test_a_source_that_changes_is_sent_again_and_says_so(rig, change):
    name = f"moving{change.__name__}"
    order = half_sent(rig, name)
    change(rig.root("a") / name)
    rig.give(order, lanes=[rig.lane("ab")])
    size_bytes = rig.finish(order).received_bytes
    assert_copied(rig, name)
    assert "changed while it was being sent" in rig.trouble(order).message
    assert size_bytes == (rig.root("a") / name).stat().st_size
    eventually(lambda: rig.report(order, "a").size_bytes == size_bytes)
    assert not temporaries(rig.root("b"))


def test_a_source_that_never_rests_fails(rig):
    rig.write("a", "restless", 50 * MB)
    order = rig.send("restless", rig.lane("ab", MB))
    eventually(
        lambda: _append(rig.root("a") / "restless") or getattr(rig.report(order, "a"), "problem", None)
    )
    eventually(lambda: _append(rig.root("a") / "restless") or rig.report(order, "a").problem.permanent)
    assert rig.failure(order).message == "a:/restless: keeps changing while it is being sent"
    rig.withdraw(order)
    eventually(lambda: not temporaries(rig.root("b")))
    assert not (rig.root("b") / "restless").exists()


def test_a_source_that_disappears_asks_for_another_replica(rig):
    order = half_sent(rig, "fleeting")
    (rig.root("a") / "fleeting").unlink()
    rig.give(order, lanes=[rig.lane("ab")])
    assert rig.failure(order).source_missing
    assert rig.failure(rig.send("never-there")).source_missing


def test_a_withdrawn_order_leaves_nothing_behind(rig):
    rig.withdraw(half_sent(rig, "cancelled"))
    eventually(lambda: not temporaries(rig.root("b")))
    assert not (rig.root("b") / "cancelled").exists()
    eventually(lambda: not any(any((rig.state(node) / "transfers").iterdir()) for node in "ab"))


def test_two_transfers_of_the_same_thing_to_one_place_both_succeed(rig):
    for number in range(40):
        rig.write("a", f"twice/{number}", 10_000)
    rig.write("a", "twice/large", MB)
    for order in [rig.send("twice", rig.lane("ab", 4 * MB)) for _ in range(2)]:
        rig.finish(order)
    assert sorted(os.listdir(rig.root("b") / "twice")) == sorted(os.listdir(rig.root("a") / "twice"))


def test_a_survey_tells_sizes_room_and_what_is_wrong(rig):
    rig.write("b", "surveyed/old", 70)
    there, fresh = (rig.survey("b", "destination", path) for path in ("surveyed", "not/yet/there"))
    assert (there.size_bytes, fresh.size_bytes, fresh.error) == (70, 0, None)
    assert there.disk == fresh.disk and fresh.free_bytes > 0
    assert rig.survey("b", "source", "absent%FF").error == "b:/absent\\xff: no such file or folder"
    assert "single file" in rig.survey("b", "source", "surveyed", checksum="adler32:1").error
    assert "is not a folder" in rig.survey("b", "destination", "surveyed/old/x").error
