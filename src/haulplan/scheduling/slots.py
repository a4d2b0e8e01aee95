"""What is free on one resource, in the slot-based time model."""

import math

from haulplan.scheduling.steps import Step, Steps
from haulplan.scheduling.timeline import Timeline


def slot_of(at_s: float, slot_s: float) -> int:
    """The slot that holds this instant. Slot n starts at `n * slot_s`, as floats compute it."""
    slot = math.floor(at_s / slot_s)
    if (slot + 1) * slot_s <= at_s:
        return slot + 1
    return slot - 1 if slot * slot_s > at_s else slot


def snap_down(at_s: float, slot_s: float) -> float:
    return at_s if math.isinf(at_s) else slot_of(at_s, slot_s) * slot_s


def snap_up(at_s: float, slot_s: float) -> float:
    return at_s if snap_down(at_s, slot_s) == at_s else (slot_of(at_s, slot_s) + 1) * slot_s


class SlotTimeline(Timeline):
    """A slot offers one rate: the least that is free at any instant of it."""

    def __init__(self, capacity: Steps, slot_s: float, free: Steps | None = None) -> None:
        super().__init__(capacity, free)
        self._slot_s = slot_s

    def at(self, at_s: float) -> tuple[float, float]:
        free, until_s = super().at(at_s)
        slot_end_s = (slot_of(at_s, self._slot_s) + 1) * self._slot_s
        if until_s >= slot_end_s:
            return free, snap_down(until_s, self._slot_s)
        free = self.free.least(at_s, slot_end_s)
        return (free if free > self.crumb else 0.0), slot_end_s

    def steps(self, start_s: float, end_s: float) -> list[Step]:
        steps: list[Step] = []
        while start_s < end_s:
            free, until_s = self.at(start_s)
            if steps and steps[-1].bytes_per_s == free:
                start_s = steps.pop().start_s
            steps.append(Step(start_s, min(until_s, end_s), free))
            start_s = until_s
        return steps
