"""A change of settings, as the log keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from haulplan.model.settings import Settings


class Action(StrEnum):
    SET = "set"  # by an operator
    SWITCHED = "switched"
    PROPOSED = "proposed"
    CONFIRMED = "confirmed"
    ROLLED_BACK = "rolled back"


@dataclass(frozen=True, slots=True)
class Change:
    at_s: float
    action: Action
    before: Settings
    after: Settings
    why: str
    evidence: Mapping[str, Any]  # JSON: the scores, and the profit of each replay

    @property
    def applied(self) -> bool:
        """Whether the driver must now reconfigure the scheduler to `after`."""
        return self.action in (Action.SET, Action.SWITCHED, Action.ROLLED_BACK)

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Change":
        before, after = Settings.from_json(document["before"]), Settings.from_json(document["after"])
        return cls(
            document["at"], Action(document["action"]), before, after, document["why"], document["evidence"]
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "at": self.at_s,
            "action": self.action,
            "before": self.before.to_json(),
            "after": self.after.to_json(),
            "why": self.why,
            "evidence": self.evidence,
        }


def difference(before: Settings, after: Settings) -> str:
    """
    >>> difference(Settings(), Settings(batch_wait_s=2))
    'batch_wait_s from 0.05 to 2'
    """
    old, new = before.to_json(), after.to_json()
    return " and ".join(f"{name} from {old[name]} to {new[name]}" for name in old if old[name] != new[name])
