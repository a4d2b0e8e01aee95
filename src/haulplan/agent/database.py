"""The small SQLite files in which an agent keeps what would not fit in memory."""

import logging
import sqlite3
from pathlib import Path

log = logging.getLogger(__name__)


def open_database(file: Path, schema: str, version: int) -> sqlite3.Connection:
    """Starts afresh if the file is damaged or of another version: all of it can be found out again."""
    try:
        return _open(file, schema, version)
    except sqlite3.DatabaseError as error:
        log.warning("starting afresh", extra={"file": str(file), "cause": str(error)})
        delete_database(file)
        return _open(file, schema, version)


def delete_database(file: Path) -> None:
    for suffix in ("-wal", "-shm", ""):
        Path(f"{file}{suffix}").unlink(missing_ok=True)


def _open(file: Path, schema: str, version: int) -> sqlite3.Connection:
    database = sqlite3.connect(file, check_same_thread=False)
    try:
        # A power cut may lose the last commits or damage the file, which only costs checking again.
        database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;"
        )
        found = database.execute("PRAGMA user_version").fetchone()[0]
        if found == 0:
            database.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
        elif found != version:
            raise sqlite3.DatabaseError(f"it has version {found}, not {version}")
        elif database.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("it is damaged")
    except sqlite3.DatabaseError:
        database.close()
        raise
    return database
