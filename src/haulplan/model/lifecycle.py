"""The states of a transfer, and the only moves between them."""

from enum import StrEnum


class State(StrEnum):
    REFUSED = "refused"
    SCHEDULED = "scheduled"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def final(self) -> bool:
        return self not in _NEXT_STATES


_ENDINGS = {State.DONE, State.FAILED, State.CANCELLED}
_NEXT_STATES = {State.SCHEDULED: {State.RUNNING, *_ENDINGS}, State.RUNNING: _ENDINGS}


def check_move(current: State, target: State) -> None:
    if target not in _NEXT_STATES.get(current, ()):
        raise ValueError(f"a transfer that is {current} cannot become {target}")
