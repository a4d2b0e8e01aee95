"""Copying, backing up and pruning a database."""

from pathlib import Path

from sqlalchemy import Engine, delete, func, select, text

from haulplan.model.errors import HaulplanError, InputError
from haulplan.store import tables
from haulplan.store.database import explained, is_sqlite, name_of
from haulplan.store.leadership import Candidate, Leadership

_ROWS_AT_ONCE = 2000


def copy(source: Engine, target: Engine) -> int:
    """Everything, into an empty database, in one transaction. Returns the number of transfers."""
    lead = Candidate(source, "").campaign()
    if not isinstance(lead, Leadership):
        raise HaulplanError(f"a server is running on {name_of(source)}: stop it first")
    copied = [table for table in tables.metadata.sorted_tables if table is not tables.leadership]
    try:
        with explained(target), source.connect() as reading, target.begin() as writing:
            if any(writing.scalar(select(func.count()).select_from(table)) for table in copied):
                raise InputError(f"{name_of(target)} is not empty")
            for table in copied:
                for rows in reading.execute(select(table)).mappings().partitions(_ROWS_AT_ONCE):
                    writing.execute(table.insert(), [dict(row) for row in rows])
            return writing.scalar(select(func.count()).select_from(tables.transfers)) or 0
    finally:
        lead.release()


def back_up(engine: Engine, file: Path) -> None:
    """A consistent copy of a SQLite database, while the server runs."""
    if not is_sqlite(engine):
        raise InputError("back PostgreSQL up with pg_dump")
    file.touch(0o600, exist_ok=False)
    with explained(engine), engine.connect() as connection:
        connection.execute(text("VACUUM INTO :file"), {"file": str(file)})


def prune(engine: Engine, before_s: float) -> int:
    """Forgets what ended before then, a little at a time, so that a server can go on. Returns how many."""
    transfers, stories, audit = tables.transfers.c, tables.stories.c, tables.audit.c
    count, after = 0, 0
    with explained(engine), engine.connect() as connection:
        # The last entry stays, or a server would start counting again and event streams would stall.
        last = connection.scalar(select(func.max(stories.sequence))) or 0
        old = (
            select(transfers.id, transfers.number)
            .where(transfers.ended_s < before_s)
            .order_by(transfers.number)
        )
        while rows := connection.execute(old.where(transfers.number > after).limit(_ROWS_AT_ONCE)).all():
            ids, after = [row.id for row in rows], rows[-1].number
            gone = delete(tables.transfers).where(transfers.id.in_(ids), transfers.ended_s < before_s)
            count += connection.execute(gone).rowcount
            connection.execute(
                delete(tables.stories).where(stories.transfer_id.in_(ids), stories.sequence < last)
            )
            connection.commit()
        for table, key in ((tables.receipts, tables.receipts.c.key), (tables.audit, audit.sequence)):
            some = select(key).where(table.c.at_s < before_s).limit(_ROWS_AT_ONCE)
            while connection.execute(delete(table).where(key.in_(some))).rowcount:
                connection.commit()
        connection.commit()
    return count
