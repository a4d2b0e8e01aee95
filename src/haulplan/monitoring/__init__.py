"""What links really carry and deliver, as events for the scheduler.

Sources (`agents`, `prometheus`, `apmon`) do the talking and give `readings`. All that follows is
pure, so the server and the simulator run the same code.
"""

from haulplan.monitoring.background import LoadMonitor

__all__ = ["LoadMonitor"]
