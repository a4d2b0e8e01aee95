"""The agents' own reports, as a source."""

from collections.abc import Callable, Sequence

from haulplan.model.network import Network
from haulplan.model.plan import Hop
from haulplan.monitoring.readings import Delivery
from haulplan.protocol.agents import TransferReport


class AgentSource:
    every_s = 0.25

    def __init__(self, is_up: Callable[[str], bool]) -> None:
        self._is_up = is_up
        self._deliveries: list[Delivery] = []

    def hear(self, node: str, reports: Sequence[TransferReport], now_s: float) -> None:
        for report in reports:
            for each in report.hops:
                sizes = each.sent_bytes, each.planned_bytes
                if each.interval_s >= 1e-6:
                    # An agent that is down, or a transfer in trouble, says nothing about the links.
                    is_fair = report.problem is None and self._is_up(each.receiver)
                    held_back = is_fair and (each.network_limited or each.stalled)
                    hop = Hop(node, each.receiver)
                    self._deliveries.append(
                        Delivery(hop, now_s, each.interval_s, *sizes, held_back, each.stalled)
                    )

    async def read(self, network: Network, now_s: float) -> list[Delivery]:
        deliveries, self._deliveries = self._deliveries, []
        return deliveries
