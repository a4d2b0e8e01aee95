"""The files behind a request, and what moving them costs beyond their bytes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from haulplan.model.request import Request
from haulplan.protocol.agents import ENTRY_OVERHEAD_BYTES, CopyOptions, Costs

# A report says where a transfer stood a moment ago, and making up its last bytes takes another.
_REPORTING_S = 1.0


@dataclass(slots=True)
class Job:
    sources: dict[str, str]  # node -> path, percent-encoded
    destinations: dict[str, str]
    options: CopyOptions
    size_bytes: int = 0
    files: int = 1
    # node -> its disk, and the bytes that the copy will add there
    disks: dict[str, tuple[str, int]] = field(default_factory=dict)

    @property
    def wire_bytes(self) -> int:
        return self.size_bytes + max(self.files, 1) * ENTRY_OVERHEAD_BYTES

    def resize(self, size_bytes: int) -> None:
        growth, self.size_bytes = size_bytes - self.size_bytes, size_bytes
        self.disks = {node: (disk, max(added + growth, 0)) for node, (disk, added) in self.disks.items()}


def with_costs(request: Request, job: Job, costs: Iterable[Costs]) -> Request:
    """The slowest of the agents at its ends sets the pace."""
    start_s = working_s = verifying_s = 0.0
    for each in costs:
        start_s = max(start_s, each.start_s)
        working_s = max(working_s, job.files * each.per_file_s)
        if job.options.checksum:  # the file is read back after its last byte
            verifying_s = max(verifying_s, job.size_bytes / max(each.verify_bytes_per_s, 1.0))
    return replace(
        request,
        size_bytes=job.wire_bytes,
        overhead_s=start_s + verifying_s + _REPORTING_S,
        max_bytes_per_s=max(float(math.ceil(job.wire_bytes / working_s)), 1.0)
        if working_s > 1e-6
        else math.inf,
    )
