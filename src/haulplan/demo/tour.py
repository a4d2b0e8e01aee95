"""What the demo shows: competing promises, a refusal with its offer, and verified copies."""

import itertools
import random
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, Protocol

from haulplan.client import State, Submission, Transfer
from haulplan.demo.cluster import LocalCluster
from haulplan.demo.sample import Sample, differences, take_sample
from haulplan.model.errors import HaulplanError
from haulplan.model.units import format_rate

_NODES = ("geneva", "lyon", "turin")
_SOURCE = "geneva:/run7"
_ONE_COPY_S = 4.0  # the uplink is sized to the sample, so that any folder takes about as long
_BUSY_TRANSFERS = 6


class Narrator(Protocol):
    def say(self, text: str) -> None: ...

    def show(self, transfer: Transfer) -> None: ...

    def follow(self, cluster: LocalCluster, transfers: Sequence[Transfer]) -> list[Transfer]: ...


def run_tour(folder: Path, origin: Path | None, narrator: Narrator, *, keep: bool) -> None:
    sample = take_sample(origin, folder / "geneva" / "root" / "run7")
    uplink_bytes_per_s = sample.size_bytes / _ONE_COPY_S
    narrator.say(f"Starting a server and three agents: {', '.join(_NODES)}.")
    narrator.say(f"geneva holds {sample.describe()}.")
    narrator.say(f"All that leaves geneva shares one link of {format_rate(uplink_bytes_per_s)}.")
    with LocalCluster(folder, _network_yaml(uplink_bytes_per_s)) as cluster:
        cluster.start_server()
        cluster.start_agents(_NODES)
        promised = _ask(cluster, narrator)
        narrator.say("\nThe files now go from agent to agent, at the planned rates.")
        _check(cluster, sample, narrator.follow(cluster, promised), narrator)
        if keep:
            _keep_busy(cluster, uplink_bytes_per_s, narrator)


def _network_yaml(uplink_bytes_per_s: float) -> str:
    def link(tail: str, head: str, times_uplink: float) -> str:
        return f"  - {{from: {tail}, to: {head}, capacity: {uplink_bytes_per_s * times_uplink:.0f} B/s}}\n"

    links = link("geneva", "core", 1) + link("core", "lyon", 2) + link("core", "turin", 2)
    return f"nodes:\n  core: {{router: true}}\nlinks:\n{links}{link('lyon', 'turin', 0.5)}"


def _ask(cluster: LocalCluster, narrator: Narrator) -> list[Transfer]:
    def send(name: str, node: str, deadline: str | float, shown: str) -> Transfer:
        destination = f"{node}:/{name}"
        narrator.say(f"\n$ haulplan send {_SOURCE} {destination} --by {shown}")
        transfer = cluster.client.submit(
            Submission(source=_SOURCE, destination=destination, deadline=deadline)
        )
        narrator.show(transfer)
        return transfer

    promised = [send("archive", "lyon", "40s", "40s"), send("urgent", "turin", "15s", "15s")]
    rushed = send("rush", "lyon", "2s", "2s")
    if rushed.offer is None or rushed.offer.deadline is None:
        raise HaulplanError("a copy in 2 s should have been refused, with an offer")
    promised.append(send("rush", "lyon", rushed.offer.deadline, "THE-OFFERED-TIME"))
    return promised


def _check(cluster: LocalCluster, sample: Sample, transfers: Sequence[Transfer], narrator: Narrator) -> None:
    for transfer in transfers:
        narrator.show(transfer)
        if transfer.state is not State.DONE or (transfer.finished or 0) > (transfer.deadline or 0):
            raise HaulplanError(f"{transfer.id} did not arrive by its deadline")
        if different := differences(sample.folder, _copy_of(cluster, transfer)):
            raise HaulplanError(f"the copy made by {transfer.id} differs in {', '.join(different[:5])}")
    narrator.say(f"\nAll {len(transfers)} promises were kept, and every copy is identical to the original.")


def _copy_of(cluster: LocalCluster, transfer: Transfer) -> Path:
    node, path = transfer.destinations[0].split(":/", 1)
    return cluster.root(node) / path


def _keep_busy(cluster: LocalCluster, uplink_bytes_per_s: float, narrator: Narrator) -> NoReturn:
    """Keeps a few transfers going until interrupted, and deletes each copy so that the disk never fills."""
    client = cluster.client
    held = {"bandwidth": uplink_bytes_per_s / 3, "start": "3m", "deadline": "8m"}
    client.submit(Submission.model_validate({"source": "geneva", "destination": "turin", **held}))
    narrator.say(f"\nDashboard: {cluster.url}/#token={cluster.token_file.read_text().strip()}")
    narrator.say(
        f"Commands:  export HAULPLAN_SERVER={cluster.url} HAULPLAN_TOKEN=$(cat {cluster.token_file})"
    )
    narrator.say("New transfers keep coming. Ctrl-C stops everything and cleans up.")
    choose = random.Random(0)
    live: list[Transfer] = []
    numbers = itertools.count(1)
    while True:
        latest = [client.transfer(transfer.id) for transfer in live]
        live = [transfer for transfer in latest if not transfer.state.final]
        for transfer in latest:
            if transfer.state.final:
                shutil.rmtree(_copy_of(cluster, transfer), ignore_errors=True)
        if len(live) < _BUSY_TRANSFERS:
            source, node = choose.choice([(_SOURCE, "lyon"), (_SOURCE, "turin"), ("turin:/urgent", "lyon")])
            deadline = choose.choice(["4s", "20s", "45s", "2m", "5m", None])
            destination = f"{node}:/copies/{next(numbers)}"
            live.append(client.submit(Submission(source=source, destination=destination, deadline=deadline)))
        time.sleep(_ONE_COPY_S / 2)
