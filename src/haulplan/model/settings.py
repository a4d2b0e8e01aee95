"""The scheduler's settings: what an operator may choose and the tuner may change."""

from dataclasses import dataclass
from enum import StrEnum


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
