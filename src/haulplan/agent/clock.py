"""The server's time, as this agent knows it."""

from collections import deque
from time import monotonic, time

_SAMPLES = 16
_JUMP_S = 2.0


class ServerClock:
    """Runs on the monotonic clock, so that setting this machine's time disturbs no transfer."""

    def __init__(self, ahead_of_wall_s: float = 0.0) -> None:
        self._offset_s = time() + ahead_of_wall_s - monotonic()
        self._samples: deque[float] = deque(maxlen=_SAMPLES)

    def now_s(self) -> float:
        return monotonic() + self._offset_s

    @property
    def ahead_of_wall_s(self) -> float:
        return self.now_s() - time()

    def observe(self, server_time_s: float, asked_at_monotonic_s: float) -> None:
        """An answer is always a little old, so the one that puts the server furthest ahead is the best."""
        if server_time_s - asked_at_monotonic_s < self._offset_s - _JUMP_S:
            self._samples.clear()  # no delay explains this: the server's clock was set back
        self._samples.append(server_time_s - monotonic())
        self._offset_s = max(self._samples)
