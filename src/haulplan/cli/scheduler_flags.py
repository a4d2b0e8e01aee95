"""The scheduler's flags, which `serve`, `plan`, `simulate` and `compare` share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from haulplan.cli.output import parse_flag
from haulplan.model.settings import Policy, Settings, TimeModel
from haulplan.model.units import parse_duration

Command = Callable[..., None]


def _option(*names: str, **details: Any) -> Any:
    return typer.Option(*names, rich_help_panel="Scheduler", **details)


def _settings(
    policy: Annotated[Policy, _option(help="Who is admitted, and where they are booked.")] = Policy.AUTO,
    time_model: Annotated[
        TimeModel, _option(help="Book to the instant, or by whole slots.")
    ] = TimeModel.EVENTS,
    slot: Annotated[str, _option(metavar="SPAN", help="A slot's length.")] = "60s",
    batch_size: Annotated[int, _option(help="A batch closes at this many requests.")] = 256,
    batch_wait: Annotated[str, _option(metavar="SPAN", help="Or after this long.")] = "50ms",
    desirability_exponent: Annotated[float, _option(help="For the policy `desirability`.")] = 0.0,
    max_routes: Annotated[int | None, _option(help="For each request. Default: the policy's own.")] = None,
    reshuffle: Annotated[bool, _option(help="Let `auto` move earlier promises.")] = True,
    prices: Annotated[bool, _option(help="Let `auto` refuse what is worth less than it takes.")] = True,
    horizon: Annotated[str, _option(metavar="SPAN", help="Promise no further ahead than this.")] = "366d",
) -> Settings:
    return Settings(
        policy=policy,
        time_model=time_model,
        slot_s=parse_flag("--slot", parse_duration, slot),
        batch_size=batch_size,
        batch_wait_s=parse_flag("--batch-wait", parse_duration, batch_wait),
        desirability_exponent=desirability_exponent,
        max_routes=max_routes,
        reshuffle=reshuffle,
        prices=prices,
        horizon_s=parse_flag("--horizon", parse_duration, horizon),
    )


def with_scheduler_flags(*left_out: str) -> Callable[[Command], Command]:
    """Replaces a command's parameter `settings` by the flags that make them."""
    return with_flags("settings", _settings, *left_out)


def with_flags(parameter: str, make: Callable[..., object], *left_out: str) -> Callable[[Command], Command]:
    """Replaces one parameter of a command by those of the function that makes its value."""
    flags = {name: each for name, each in inspect.signature(make).parameters.items() if name not in left_out}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            made = make(**{name: arguments.pop(name) for name in flags})
            command(**{parameter: made}, **arguments)

        own = [each for each in inspect.signature(command).parameters.values() if each.name != parameter]
        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *flags.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate
