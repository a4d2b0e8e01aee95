"""Puts rows into their tables."""

from dataclasses import fields
from functools import cache
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.dialects import postgresql, sqlite

from haulplan.store.rows import Writes
from haulplan.store.tables import metadata


def apply(connection: Connection, writes: Writes) -> None:
    for table in fields(writes):
        if rows := getattr(writes, table.name):
            connection.execute(_upsert(connection.dialect.name, table.name), [row._asdict() for row in rows])


@cache
def _upsert(dialect: str, table_name: str) -> Any:
    table = metadata.tables[table_name]
    statement: Any = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    others = {each.name: statement.excluded[each.name] for each in table.columns if not each.primary_key}
    return statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=others)
