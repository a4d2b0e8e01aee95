import os
import signal
import subprocess

import pytest

from haulplan.demo.cluster import COMMAND
from haulplan.demo.sample import differences, take_sample
from tests.cluster import haulplan


def test_the_demo_keeps_its_promises_and_cleans_up(tmp_path):
    result = haulplan("demo", env={"TMPDIR": str(tmp_path)})
    assert result.returncode == 0, result.stdout + result.stderr
    assert (result.stdout.count("Promised "), result.stdout.count("Refused ")) == (3, 1)
    assert "All 3 promises were kept" in result.stdout
    assert list(tmp_path.iterdir()) == []


def test_an_interrupted_demo_leaves_no_process_or_file(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*COMMAND, "demo"], env=environment, stdout=subprocess.PIPE, process_group=0
    ) as demo:
        assert any(line.startswith(b"Promised") for line in demo.stdout)
        demo.send_signal(signal.SIGINT)
        demo.communicate()
    assert demo.returncode == 130
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)


def test_a_sample_takes_links_as_links_and_passes_over_pipes(tmp_path):
    (tmp_path / "mine/inner").mkdir(parents=True)
    (tmp_path / "mine/inner/note").write_text("hello")
    (tmp_path / "mine/loop").symlink_to(".")
    os.mkfifo(tmp_path / "mine/pipe")
    sample = take_sample(tmp_path / "mine", tmp_path / "taken")
    assert (sample.files, sample.left_out, sample.padded) == (3, 1, True)
    assert differences(tmp_path / "mine", sample.folder) == ["haulplan-demo-padding.bin", "pipe"]
    (sample.folder / "inner/note").write_text("hullo")
    assert "inner/note" in differences(tmp_path / "mine", sample.folder)
