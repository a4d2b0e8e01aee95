"""Puts rows into their tables, many with one statement.

A driver lets go of Python's lock for each row of an `executemany`, and beside a busy thread it waits
milliseconds to get it back each time. SQLAlchemy compiles a statement of many rows anew at each use,
so the text is put together here; both databases read the same.
"""

from dataclasses import fields
from functools import cache
from itertools import chain

from sqlalchemy import Connection, Table

from haulplan.store.rows import Writes
from haulplan.store.tables import metadata

_ROWS_AT_ONCE = 100  # the oldest SQLite takes 999 parameters


def apply(connection: Connection, writes: Writes) -> None:
    mark = "?" if connection.dialect.paramstyle == "qmark" else "%s"
    for name in (each.name for each in fields(writes)):
        table = metadata.tables[name]
        # The key's columns come first. One statement may not change a row twice.
        rows = list({row[: len(table.primary_key)]: row for row in getattr(writes, name)}.values())
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            connection.exec_driver_sql(_upsert(table, mark, len(some)), tuple(chain.from_iterable(some)))


@cache
def _upsert(table: Table, mark: str, row_count: int) -> str:
    names, keys = (", ".join(each.name for each in columns) for columns in (table.columns, table.primary_key))
    rows = ", ".join([f"({', '.join([mark] * len(table.columns))})"] * row_count)
    others = ", ".join(
        f"{each.name} = excluded.{each.name}" for each in table.columns if not each.primary_key
    )
    return f"INSERT INTO {table.name} ({names}) VALUES {rows} ON CONFLICT ({keys}) DO UPDATE SET {others}"
