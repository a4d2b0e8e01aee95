"""Puts rows into their tables, with as few statements as it can.

A driver lets go of Python's lock for each statement and for each row of an `executemany`, and beside a
busy thread it waits milliseconds to get it back each time. SQLAlchemy compiles a statement of many rows
anew at each use, so the text is put together here.
"""

import json
from collections.abc import Sequence
from dataclasses import fields
from functools import cache
from itertools import chain
from typing import Any

from sqlalchemy import Connection, Dialect, Table

from haulplan.store.database import is_sqlite
from haulplan.store.rows import Writes
from haulplan.store.tables import metadata

_ROWS_AT_ONCE = 100  # the oldest SQLite takes 999 parameters
_BEAT = "UPDATE leadership SET beat = beat + 1 WHERE term = coalesce({}, term)"


def apply(connection: Connection, writes: Writes, term: int | None = None) -> bool:
    """Writes all, with a heartbeat, if the term is still the present one. Says whether it is.

    Without a term, any will do. On PostgreSQL this is one statement, which needs no transaction around it.
    """
    changes = _changes(writes)
    if not is_sqlite(connection.engine):
        parameters = (term, *map(_as_json, changes.values()))
        return bool(
            connection.exec_driver_sql(_all_in_one(connection.dialect, tuple(changes)), parameters).all()
        )
    if not connection.exec_driver_sql(_BEAT.format("?"), (term,)).rowcount:
        return False
    for table, rows in changes.items():
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            connection.exec_driver_sql(_of_values(table, len(some)), tuple(chain.from_iterable(some)))
    return True


def _changes(writes: Writes) -> dict[Table, list[tuple[Any, ...]]]:
    """One statement may not change a row twice. The key's columns come first."""
    changes = {}
    for field in fields(writes):
        if rows := getattr(writes, field.name):
            table = metadata.tables[field.name]
            key_length = len(table.primary_key)
            changes[table] = list({row[:key_length]: row for row in rows}.values())
    return changes


def _as_json(rows: Sequence[tuple[Any, ...]]) -> str:
    """Numbers go as text, since JSON has no infinity."""
    return json.dumps([[each if each is None else str(each) for each in row] for row in rows])


@cache
def _all_in_one(dialect: Dialect, tables: tuple[Table, ...]) -> str:
    parts = [f"beat AS ({_BEAT.format('%s')} RETURNING term)"]
    for table in tables:
        values = ", ".join(
            f"(given ->> {index})::{column.type.compile(dialect)}"
            for index, column in enumerate(table.columns)
        )
        rows = f"SELECT {values} FROM beat, jsonb_array_elements(%s::jsonb) AS given"
        parts.append(f"new_{table.name} AS ({_upsert(table, rows)})")
    return f"WITH {', '.join(parts)} SELECT term FROM beat"


@cache
def _of_values(table: Table, row_count: int) -> str:
    return _upsert(table, "VALUES " + ", ".join([f"({', '.join('?' * len(table.columns))})"] * row_count))


def _upsert(table: Table, rows: str) -> str:
    names, keys = (", ".join(each.name for each in columns) for columns in (table.columns, table.primary_key))
    others = ", ".join(
        f"{each.name} = excluded.{each.name}" for each in table.columns if not each.primary_key
    )
    return f"INSERT INTO {table.name} ({names}) {rows} ON CONFLICT ({keys}) DO UPDATE SET {others}"
