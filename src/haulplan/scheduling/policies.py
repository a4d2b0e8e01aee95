"""From a policy's name to the policy."""

from collections.abc import Callable

from haulplan.model.settings import Policy, Settings
from haulplan.scheduling.ledger import Ledger
from haulplan.scheduling.policy import GreedyPolicy

PolicyMaker = Callable[[Ledger, Settings], GreedyPolicy]


def named_policy(ledger: Ledger, settings: Settings) -> GreedyPolicy:
    """Under `best-effort` only held rates reach the policy, and they are booked as they come."""
    if settings.policy is Policy.AUTO:
        from haulplan.scheduling.auto import AutoPolicy  # loads the solver

        return AutoPolicy(ledger, settings)
    return GreedyPolicy(ledger, settings)
