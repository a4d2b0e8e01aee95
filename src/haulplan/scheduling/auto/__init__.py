"""The `auto` policy: several routes, moving earlier promises to make room, and learned link prices."""

from haulplan.scheduling.auto.policy import AutoPolicy

__all__ = ["AutoPolicy"]
