"""The scheduler's settings: what an operator may choose and the tuner may change."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from haulplan.model.errors import InputError


class Policy(StrEnum):
    AUTO = "auto"
    FIRST_COME = "first-come"
    MAX_FLOW = "max-flow"
    DESIRABILITY = "desirability"
    BEST_FIT = "best-fit"
    BEST_EFFORT = "best-effort"


class TimeModel(StrEnum):
    EVENTS = "events"
    SLOTS = "slots"


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    policy: Policy = Policy.AUTO
    time_model: TimeModel = TimeModel.EVENTS
    slot_s: float = 60.0
    batch_size: int = 256
    batch_wait_s: float = 0.05
    desirability_exponent: float = 0.0
    max_routes: int | None = None  # for each request; None leaves it to the policy
    reshuffle: bool = True
    prices: bool = True
    horizon_s: float = 366 * 86400.0

    def __post_init__(self) -> None:
        for name, value, least, most in (
            ("the slot, in seconds,", self.slot_s, 0.1, 86400),
            ("the batch size", self.batch_size, 1, 100_000),
            ("the batch wait, in seconds,", self.batch_wait_s, 0, 600),
            ("the desirability exponent", self.desirability_exponent, -10, 10),
            ("the number of routes", 1 if self.max_routes is None else self.max_routes, 1, 64),
            ("the horizon, in days,", self.horizon_s / 86400, 1e-4, 3660),
        ):
            if not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}")

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Settings":
        kinds = {"policy": Policy(document["policy"]), "time_model": TimeModel(document["time_model"])}
        return cls(**{**document, **kinds})

    def to_json(self) -> dict[str, Any]:
        return asdict(self)
