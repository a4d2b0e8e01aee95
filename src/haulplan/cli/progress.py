"""Follows transfers to their end, on standard error."""

import sys
import time
from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from haulplan.cli.output import printable
from haulplan.cli.transfer_text import print_to_stderr, share_done
from haulplan.client import Client, Transfer
from haulplan.model.units import format_duration, format_rate, format_size

_LOG_INTERVAL_S = 5.0


def follow_to_the_end(client: Client, transfers: Sequence[Transfer]) -> list[Transfer]:
    """Draws a bar on a terminal, and writes a line now and then elsewhere."""
    columns = TextColumn("{task.description}", markup=False), BarColumn()
    note = TextColumn("{task.fields[note]}", markup=False)
    console = Console(stderr=True)
    try:
        with Progress(
            *columns, note, console=console, transient=True, disable=not sys.stderr.isatty()
        ) as bar:
            return [each if each.state.final else _follow(client, each.id, bar) for each in transfers]
    except KeyboardInterrupt:
        print_to_stderr("No longer waiting. Transfers go on: see `haulplan status` and `haulplan cancel`.")
        raise


def _follow(client: Client, transfer_id: str, bar: Progress) -> Transfer:
    task = bar.add_task(printable(transfer_id), total=1.0, note="")
    logged_at_s = time.monotonic()
    told_of_risk = False
    for transfer in client.follow(transfer_id):
        note = printable(_note(transfer))
        bar.update(task, completed=share_done(transfer), note=note)
        if transfer.at_risk and not told_of_risk:
            print_to_stderr(printable(f"{transfer_id} is at risk: {transfer.reason}"))
        told_of_risk = transfer.at_risk
        if bar.disable and time.monotonic() - logged_at_s >= _LOG_INTERVAL_S:
            print_to_stderr(f"{printable(transfer_id)}: {note}")
            logged_at_s = time.monotonic()
    bar.remove_task(task)
    return transfer


def _note(transfer: Transfer) -> str:
    parts = [] if transfer.size is None else [f"{share_done(transfer):.0%} of {format_size(transfer.size)}"]
    if transfer.bytes_per_s:
        parts.append(format_rate(transfer.bytes_per_s))
    if transfer.expected_finish is not None:
        parts.append(f"{format_duration(max(0, round(transfer.expected_finish - time.time())))} left")
    if transfer.waiting:
        parts.append(f"waiting: {transfer.waiting}")
    return ", ".join(parts)
