"""Background work."""

import logging
import threading
from collections.abc import Callable

log = logging.getLogger(__name__)


def spawn(name: str, work: Callable[[], object]) -> threading.Thread:
    """A daemon, so that a hung disk cannot keep the agent from stopping."""

    def run() -> None:
        try:
            work()
        except Exception:
            log.exception("a thread failed", extra={"work": name})

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    return thread
