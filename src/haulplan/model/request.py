"""What a user asks for."""

import math
from dataclasses import dataclass
from enum import StrEnum

DEFAULT_TENANT = "default"
BYTES_PER_GB = 1e9


class RequestKind(StrEnum):
    DEADLINE = "deadline"  # a size inside a window, at any rates
    SOON = "soon"  # a size, on capacity that no promise needs
    FIXED_RATE = "fixed-rate"  # a rate on one route through the whole window
    FLOATING_RATE = "floating-rate"  # a rate, unbroken for a duration anywhere inside the window
    WHOLE_ROUTE = "whole-route"  # a route to itself, for the window or a duration inside it


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    """A request with its defaults filled in. Times are seconds: Unix time, or a table's own clock."""

    id: str
    sources: tuple[str, ...]  # replicas: any one of them may send
    destinations: tuple[str, ...]
    submitted_s: float
    start_s: float
    deadline_s: float | None = None
    size_bytes: int | None = None
    bytes_per_s: float | None = None  # the bandwidth to hold; infinity asks for the whole route
    duration_s: float | None = None
    profit: float
    max_delay_s: float | None = None
    tenant: str = DEFAULT_TENANT
    # What moving real files costs beyond their bytes. Starting and verifying take `overhead_s`, so
    # the flows end that long before the deadline; the cost of each file caps the total rate.
    overhead_s: float = 0.0
    max_bytes_per_s: float = math.inf

    @property
    def kind(self) -> RequestKind:
        if self.bytes_per_s is None:
            return RequestKind.SOON if self.deadline_s is None else RequestKind.DEADLINE
        if math.isinf(self.bytes_per_s):
            return RequestKind.WHOLE_ROUTE
        return RequestKind.FIXED_RATE if self.duration_s is None else RequestKind.FLOATING_RATE
