"""A link's load, thinned to one mean a step and kept for five weeks."""

import base64
import math

import numpy as np

from haulplan.forecasting.load import DAY_S, Floats

STEP_S = 300.0
STEPS_PER_DAY = round(DAY_S / STEP_S)
KEPT_DAYS = 35


def step_of(at_s: float) -> int:
    return math.floor(at_s / STEP_S)


class History:
    def __init__(self) -> None:
        self.days: dict[int, np.ndarray[tuple[int], np.dtype[np.float32]]] = {}
        self._open_step, self._total, self._count = -math.inf, 0.0, 0

    def add(self, at_s: float, bytes_per_s: float) -> None:
        """In order of time."""
        step = step_of(at_s)
        if step != self._open_step:
            self._open_step, self._total, self._count = step, 0.0, 0
        self._total, self._count = self._total + bytes_per_s, self._count + 1
        day, place = divmod(step, STEPS_PER_DAY)
        if day not in self.days:
            self.days = {each: loads for each, loads in self.days.items() if each > day - KEPT_DAYS}
            self.days[day] = np.full(STEPS_PER_DAY, np.nan, np.float32)
        self.days[day][place] = self._total / self._count

    def between(self, first_step: int, end_step: int) -> Floats:
        """NaN where nothing was measured."""
        first_day, skipped = divmod(first_step, STEPS_PER_DAY)
        blank = np.full(STEPS_PER_DAY, np.nan)
        days = [self.days.get(day, blank) for day in range(first_day, end_step // STEPS_PER_DAY + 1)]
        return np.concatenate(days, dtype=float)[skipped : skipped + end_step - first_step]

    def day_text(self, day: int) -> str:
        return base64.b64encode(self.days[day].astype("<f4").tobytes()).decode()

    def restore_day(self, day: int, text: str) -> None:
        self.days[day] = np.frombuffer(base64.b64decode(text), "<f4").astype(np.float32)
