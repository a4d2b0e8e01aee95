"""The arguments and flags of every command that reads a network, a table or a series."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from haulplan.cli.output import parse_flag, warn
from haulplan.model.numerals import DecimalMark
from haulplan.model.times import DateOrder, parse_zone
from haulplan.model.units import parse_rate

if TYPE_CHECKING:
    from haulplan.formats import Conventions
    from haulplan.model.network import Network

_PANEL = "Reading files"


class _Mark(StrEnum):
    POINT = "point"
    COMMA = "comma"


NetworkArgument = Annotated[
    Path,
    typer.Argument(metavar="NETWORK", help="Our YAML or JSON, GraphML, GML, SNDlib, node-link or OSCARS."),
]
DefaultCapacity = Annotated[
    str | None, typer.Option(metavar="RATE", help="For links that state none.", rich_help_panel=_PANEL)
]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="Of a table's times. Default: this machine's.", rich_help_panel=_PANEL),
]
DateOrderOption = Annotated[
    DateOrder | None, typer.Option(help="Settles dates such as 03/04/2027.", rich_help_panel=_PANEL)
]
Decimal = Annotated[_Mark | None, typer.Option(help="Settles numbers such as 1,500.", rich_help_panel=_PANEL)]


def load_network(path: Path, default_capacity: str | None) -> "Network":
    from haulplan.formats import read_network

    rate = (
        None if default_capacity is None else parse_flag("--default-capacity", parse_rate, default_capacity)
    )
    return read_network(path, default_bytes_per_s=rate, warn=warn)


def conventions(timezone: str | None, date_order: DateOrder | None, decimal: _Mark | None) -> "Conventions":
    from haulplan.formats import Conventions

    return Conventions(
        zone=None if timezone is None else parse_flag("--timezone", parse_zone, timezone),
        date_order=date_order,
        decimal_mark=None if decimal is None else DecimalMark(decimal.value),
    )
