"""Runs the manual's examples: `python` blocks, and `console` blocks against the output that they show."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_group

from haulplan.cli.main import app
from tests.cluster import running_cluster

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CLIENT_NETWORK = "links: [{from: geneva, to: lyon, capacity: 1 Gbit/s}]"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(command, **environment):
        return subprocess.run(
            command,
            cwd=tmp_path,
            env=os.environ | {"PATH": path, "TZ": "UTC", **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=120,
        )

    return run


@pages_with("console")
def test_commands_print_what_the_page_shows(page, run):
    for block in blocks(page, "console"):
        for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, _, shown = example.replace("\\\n", " ").partition("\n")
            result = run(["bash", "-c", command])
            assert result.returncode == 0 or "error" in shown, f"{command}\n{result.stdout}"
            pattern = ".*".join(re.escape(" ".join(part.split())) for part in shown.split("..."))
            assert re.search(pattern, " ".join(result.stdout.split())), f"{command}\n{result.stdout}"


@pages_with("python")
def test_programs_run(page, run, tmp_path):
    program = "\n".join(blocks(page, "python"))
    if "haulplan.client" in program:
        with running_cluster(tmp_path / "cluster", CLIENT_NETWORK, ["geneva", "lyon"]) as cluster:
            cluster.write("geneva", "run7/events.dat", 100_000)
            token = cluster.token_file.read_text()
            result = run([sys.executable, "-c", program], HAULPLAN_SERVER=cluster.url, HAULPLAN_TOKEN=token)
    else:
        result = run([sys.executable, "-c", program])
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(#([^)]*))?\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def test_the_reference_lists_every_command():
    listed = set(re.findall(r"`(\w+)[ `]", (ROOT / "docs/reference.md").read_text()))
    assert set(get_group(app).list_commands(None)) <= listed


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert named
    assert [name for name in named if not (ROOT / "src/haulplan" / name).exists()] == []
