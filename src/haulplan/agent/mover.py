"""Carries out orders. It knows nothing of the server but the orders that it was given last."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from functools import partial

from haulplan.agent.duty import Duty, Site
from haulplan.agent.messages import Hello
from haulplan.agent.state import Memory
from haulplan.agent.threads import spawn
from haulplan.protocol.agents import Order, TransferReport

log = logging.getLogger(__name__)

_CLOSING_S = 5.0


class Mover:
    def __init__(self, site: Site, memory: Memory) -> None:
        self._site = site
        self._memory = memory
        self._changed = threading.Condition()
        self._duties: dict[str, Duty] = {}
        self._closing: dict[str, threading.Thread] = {}
        self._closed = False
        site.state.forget_all_but(order.transfer_id for order in memory.orders)
        self.follow(memory.orders)
        spawn("alarm", self._begin_when_due)

    @property
    def idle(self) -> bool:
        with self._changed:
            return not any(duty.begun for duty in self._duties.values())

    def follow(self, orders: Sequence[Order]) -> None:
        """Takes all current orders, from one thread. One that is left out is withdrawn."""
        current = {order.transfer_id: order for order in orders}
        for transfer_id in current.keys() & self._closing.keys():
            self._closing.pop(transfer_id).join()  # it is back, and its files must not be swept now
        with self._changed:
            if self._closed:
                return
            for transfer_id in self._duties.keys() - current.keys():
                self._withdraw(self._duties.pop(transfer_id))
            for transfer_id, order in current.items():
                if duty := self._duties.get(transfer_id):
                    if order != duty.order:
                        duty.follow(order)
                else:
                    log.info("order taken", extra={"transfer": transfer_id, "epoch": order.epoch})
                    self._duties[transfer_id] = Duty(self._site, order)
            self._changed.notify_all()
        self._closing = {key: thread for key, thread in self._closing.items() if thread.is_alive()}
        self._memory.orders = list(orders)
        self._memory.clock_ahead_s = self._site.clock.ahead_of_wall_s
        self._site.state.remember(self._memory)

    def duty_allowing(self, hello: Hello, caller: str, patience_s: float) -> Duty | None:
        """Waits a little, since the caller may have heard from the server first."""

        def allowing() -> Duty | None:
            duty = self._duties.get(hello.transfer_id)
            return duty if duty and duty.allows(hello, caller) else None

        with self._changed:
            return self._changed.wait_for(allowing, patience_s)

    def reports(self) -> list[TransferReport]:
        with self._changed:
            duties = list(self._duties.values())
        return [duty.report() for duty in duties if duty.begun]

    def close(self) -> None:
        """Leaves everything as it is, for the next start to resume."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            duties, self._duties = list(self._duties.values()), {}
        for duty in duties:
            duty.stop()
        threads = [spawn("close", partial(duty.close, withdrawn=False)) for duty in duties]
        give_up_at_s = time.monotonic() + _CLOSING_S
        for thread in (*threads, *self._closing.values()):
            thread.join(max(0.0, give_up_at_s - time.monotonic()))

    def _begin_when_due(self) -> None:
        with self._changed:
            while not self._closed:
                waiting = [duty for duty in self._duties.values() if not duty.begun]
                for duty in waiting:
                    duty.begin_if_due()
                next_s = min((duty.begins_at_s for duty in waiting), default=math.inf)
                # The server's clock may be corrected meanwhile, so no wait is long.
                self._changed.wait(min(1.0, next_s - self._site.clock.now_s()))

    def _withdraw(self, duty: Duty) -> None:
        log.info("order withdrawn", extra={"transfer": duty.order.transfer_id})
        duty.stop()
        self._closing[duty.order.transfer_id] = spawn("close", lambda: duty.close(withdrawn=True))
