"""Promises, two routes and a tree, on a network whose links really are narrow (see namespaces.py).

    sudo python benchmarks/testbed.py SCRATCH_FOLDER [deadlines] [routes] [tree]

Needs iproute2, and rclone on the PATH.
"""

import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from namespaces import HOSTS, TRUNK, testbed
from peers import (
    MB,
    background,
    chosen,
    fingerprint,
    parser_for,
    rclone_copy,
    require,
    webdav_server,
    write_file,
)

from haulplan.client import State, Submission

ARRIVING_S = 20.0
WORK_S = 60.0  # how long the trunk needs for all that is asked
WITHOUT_RELAY = [host for host in HOSTS if host != "relay"]


class Job(NamedTuple):
    name: str
    source: str
    destination: str
    submitted_s: float
    deadline_s: float


def make_jobs(bed, options):
    """Each may take what it needs with the trunk to itself, plus 5 s, plus up to WORK_S."""
    choose, rate = random.Random(options.seed), options.trunk_mbit * MB / 8
    weights = [choose.lognormvariate(0, 1) for _ in range(options.transfers)]
    jobs = []
    for number, weight in enumerate(weights):
        alone_s, submitted_s = WORK_S * weight / sum(weights), choose.uniform(0, ARRIVING_S)
        allowed_s = alone_s + 5 + choose.uniform(0, WORK_S)
        job = Job(
            f"job{number}", choose.choice("as"), choose.choice("bcd"), submitted_s, submitted_s + allowed_s
        )
        write_file(bed.root(job.source) / job.name / "file", int(alone_s * rate))
        jobs.append(job)
    return sorted(jobs, key=lambda job: job.submitted_s)


def on_schedule(jobs, work):
    """Calls `work(job, zero_s)` for each at its time."""
    zero_s = time.time() + 1

    def at_its_time(job):
        time.sleep(max(0, zero_s + job.submitted_s - time.time()))
        return work(job, zero_s)

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(at_its_time, jobs))


def check_copy(bed, source, name, destination, copy):
    if fingerprint(bed.root(source) / name) != fingerprint(bed.root(destination) / copy):
        sys.exit(f"{destination}:/{copy} differs from its source")


@contextmanager
def rclone(bed, sources):
    """Yields a function that copies a folder."""

    def copy(source, name, destination):
        command = rclone_copy(f"{bed.address(source)}:8443", name, bed.root(destination) / f"rclone-{name}")
        subprocess.run(bed.command_at(destination, command), check=True)

    with ExitStack() as stack:
        for node in sources:
            command = webdav_server(bed.root(node), f"{bed.address(node)}:8443", bed.folder)
            stack.enter_context(background(bed.command_at(node, command)))
        time.sleep(3)
        yield copy


def deadlines(bed, options):
    """The relay stays off, so that both tools have the same capacity."""
    bed.start_agents(WITHOUT_RELAY)
    jobs = make_jobs(bed, options)

    def submit(job, zero_s):
        source, destination = f"{job.source}:/{job.name}", f"{job.destination}:/{job.name}"
        return bed.client.submit(
            Submission(source=source, destination=destination, deadline=zero_s + job.deadline_s)
        )

    promised = {
        job: answer for job, answer in zip(jobs, on_schedule(jobs, submit), strict=True) if answer.accepted
    }
    kept = 0
    for job, answer in promised.items():
        done = bed.client.wait(answer.id)
        check_copy(bed, job.source, job.name, job.destination, job.name)
        if done.state is State.DONE and done.finished <= done.deadline:
            kept += 1
        else:
            story = [
                f"{entry.at - done.deadline:+.1f} s {entry.message}"
                for entry in bed.client.transfer(done.id).story
            ]
            print(f"missed {job.name}:", *story, sep="\n  ")
    print(f"{len(jobs)} transfers: haulplan promised {len(promised)} and kept {kept}")
    with rclone(bed, "as") as copy:

        def in_time(job, zero_s):
            copy(job.source, job.name, job.destination)
            return time.time() <= zero_s + job.deadline_s

        print(f"concurrent rclone runs, given only those, met {sum(on_schedule(list(promised), in_time))}")


def timed_send(bed, name, destinations, copy, deadline=None):
    since_s = time.monotonic()
    places = [f"{node}:/{copy}" for node in destinations]
    bed.client.wait(
        bed.client.submit(Submission(source=f"a:/{name}", destination=places, deadline=deadline)).id
    )
    took_s = time.monotonic() - since_s
    for node in destinations:
        check_copy(bed, "a", name, node, copy)
    return took_s


def routes(bed, options):
    """Both ways have the same capacity, and the direct one has a hop less."""
    write_file(bed.root("a") / "big/file", int(20 * options.trunk_mbit * MB / 8))
    bed.start_agents("ab")
    one_s = timed_send(bed, "big", "b", "one")
    bed.start_agents(["relay"])
    two_s = timed_send(bed, "big", "b", "two")
    with rclone(bed, "a") as copy:
        since_s = time.monotonic()
        copy("a", "big", "b")
        rclone_s = time.monotonic() - since_s
    print(f"one route {one_s:.1f} s, two routes {two_s:.1f} s: {one_s / two_s:.2f} times as fast")
    print(f"rclone on the direct route {rclone_s:.1f} s: two routes are {rclone_s / two_s:.2f} times as fast")


def tree(bed, options):
    size_bytes = int(10 * options.trunk_mbit * MB / 8)
    write_file(bed.root("a") / "shared/file", size_bytes)
    bed.start_agents(WITHOUT_RELAY)
    before = bed.crossed_bytes(*TRUNK)
    took_s = timed_send(bed, "shared", "bcd", "shared", "10m")
    crossed = (bed.crossed_bytes(*TRUNK) - before) / size_bytes
    print(f"three copies in {took_s:.1f} s; the trunk carried {crossed:.2f} times the file, headers included")


def main():
    parts = {part.__name__: part for part in (deadlines, routes, tree)}
    parser = parser_for(__doc__, parts)
    parser.add_argument("--trunk-mbit", type=int, default=40)
    parser.add_argument("--transfers", type=int, default=70)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    require("rclone")
    for part in chosen(parser, options, parts):
        with testbed(options.scratch, options.trunk_mbit) as bed:
            part(bed, options)


if __name__ == "__main__":
    main()
