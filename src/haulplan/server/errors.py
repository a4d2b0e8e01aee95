"""Failures that have an HTTP status of their own. Any `InputError` is 422."""

from typing import Any

from haulplan.model.errors import HaulplanError


class Rejection(HaulplanError):
    def __init__(self, status: int, detail: str, **members: Any) -> None:
        super().__init__(detail)
        self.status = status
        self.members = members


def no_leader() -> Rejection:
    return Rejection(503, "no server is scheduling just now; try again in a moment")
