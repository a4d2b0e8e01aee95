"""Kills processes and cuts links at random while trees are on their way (see namespaces.py).

    sudo python benchmarks/faults.py SCRATCH_FOLDER [--faults 100] [--seed 1]

After each fault, whatever stands under a final name has to be whole. In the end every transfer has
to be done, with an identical tree and no temporary file. The seed fixes the faults, not their timing.
"""

import filecmp
import itertools
import random
import sys
import time
from collections import Counter

from namespaces import testbed
from peers import MB, fingerprint, parser_for, write_file, write_files

from haulplan.client import State, Submission
from haulplan.demo.cluster import SERVER

VICTIMS = {"sender": "a", "relay": "relay", "receiver": "b", "server": SERVER}
AT_ONCE = 3
TRUNK_MBIT = 40
CUTS_S = (1, 3, 5, 20)  # the longest outlasts an agent's patience with a silent connection


class Traffic:
    """Keeps a few transfers going, some to two destinations."""

    def __init__(self, bed):
        self._bed = bed
        self._source = bed.root("a") / "tree"
        self._numbers = itertools.count()
        self.live = {}
        self.done = self.late = 0
        write_files(self._source / "small", 300, 10_000)
        for number in range(3):
            write_file(self._source / f"large{number}", 6 * MB)
        self._expected = fingerprint(self._source)

    def top_up(self):
        while len(self.live) < AT_ONCE:
            number = next(self._numbers)
            nodes, name = "bc" if number % 2 else "b", f"copy{number}"
            places = [f"{node}:/{name}" for node in nodes]
            deadline = "10m" if number % 3 == 0 else None  # without one, it takes both routes
            sent = self._bed.client.submit(
                Submission(source="a:/tree", destination=places, deadline=deadline)
            )
            if not sent.accepted:
                return
            self.live[sent.id] = [self._bed.root(node) / name for node in nodes]

    def check_final_names(self):
        for copy in itertools.chain(*self.live.values()):
            for file in copy.rglob("[!.]*"):
                if file.is_file() and not filecmp.cmp(
                    file, self._source / file.relative_to(copy), shallow=False
                ):
                    sys.exit(f"{file} is under its final name, and is not whole")

    def collect(self):
        for transfer in map(self._bed.client.transfer, list(self.live)):
            if transfer.state.final:
                if transfer.state is not State.DONE:
                    sys.exit(f"{transfer.id} is {transfer.state}: {transfer.reason}")
                for copy in self.live.pop(transfer.id):
                    if fingerprint(copy) != self._expected:
                        sys.exit(f"{copy} differs from its source")
                self.done += 1
                self.late += transfer.finished > (transfer.deadline or transfer.finished)


def kill(bed, name):
    process = bed.processes.pop(name)
    process.kill()
    process.wait()


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    choose, counts, cut_until_s = random.Random(options.seed), Counter(), {}
    with testbed(options.scratch, TRUNK_MBIT) as bed:
        bed.start_agents(["a", "b", "c", "relay"])
        traffic = Traffic(bed)
        used_links = [link for link in bed.links if not {"s", "d"} & set(link[:2])]
        for number in range(1, options.faults + 1):
            traffic.collect()
            traffic.top_up()
            time.sleep(choose.uniform(0.2, 2.0))
            fault = choose.choice([*VICTIMS, "link"])
            counts[fault] += 1
            if fault == "link":
                bed.cut(link := choose.choice(used_links))
                cut_until_s[link] = time.monotonic() + choose.choice(CUTS_S)
            else:
                kill(bed, VICTIMS[fault])
            traffic.check_final_names()
            if fault == "server":
                bed.start_server()
            elif fault != "link":
                bed.restart_agent(VICTIMS[fault])
            for link in [link for link, until_s in cut_until_s.items() if until_s < time.monotonic()]:
                bed.mend(link)
                del cut_until_s[link]
            print(f"fault {number}: {fault}; {traffic.done} trees done", file=sys.stderr)
        for link in cut_until_s:
            bed.mend(link)
        for transfer_id in traffic.live:
            bed.client.wait(transfer_id, timeout_s=300)
        traffic.collect()
        if traffic.live:
            sys.exit(f"never finished: {', '.join(traffic.live)}")
        relayed_bytes = bed.crossed_bytes("relay", "b")
        crashes = sum(
            '"traceback"' in line or "Traceback" in line
            for name in bed.processes
            for line in bed.log(name).splitlines()
        )
    print(f"{options.faults} faults:", ", ".join(f"{n} {fault}" for fault, n in sorted(counts.items())))
    print(f"{traffic.done} transfers done and identical, {traffic.late} of them late")
    print(f"{relayed_bytes / MB:.0f} MB went through the relay; {crashes} tracebacks in the logs")


if __name__ == "__main__":
    main()
