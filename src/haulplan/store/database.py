"""Opens a database and brings its schema up to date."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from haulplan.model.errors import HaulplanError, InputError

SQLITE_FILE = "haulplan.db"
_MIGRATION_LOCK = 0x6861756C
# Without these, a database that has gone silent holds a caller for many minutes.
_POSTGRES_OPTIONS = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5}


class DatabaseUnavailable(HaulplanError):
    """It may well work again later."""


def database_url(url: str | None, state_folder: Path | None, flag: str = "--db") -> URL:
    """The URL, or else the SQLite file in the state folder."""
    if url is None:
        if state_folder is None:
            raise InputError("name the database, by --state DIR or --db URL")
        return URL.create("sqlite", database=str(state_folder / SQLITE_FILE))
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = URL.create("")
    if parsed.get_backend_name() in ("postgresql", "postgres"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.drivername != "sqlite" or parsed.database in (None, "", ":memory:"):
        raise InputError(f"{flag}: write postgresql://USER@HOST/DATABASE or sqlite:///FILE")
    return parsed


def open_database(url: URL) -> Engine:
    engine = _sqlite_engine(url) if url.drivername == "sqlite" else _postgres_engine(url)
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
    try:
        with explained(engine), engine.begin() as connection:
            # Servers that start together migrate one after the other, each in one transaction.
            lock = (
                "BEGIN IMMEDIATE" if is_sqlite(engine) else f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
            )
            connection.execute(text(lock))
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except CommandError:
        raise HaulplanError(f"{name_of(engine)} was written by a newer haulplan: upgrade this one") from None
    return engine


def is_sqlite(engine: Engine) -> bool:
    return engine.dialect.name == "sqlite"


def name_of(engine: Engine) -> str:
    """Holds no password."""
    return str(engine.url.database) if is_sqlite(engine) else f"the database {engine.url.database}"


@contextmanager
def explained(engine: Engine) -> Iterator[None]:
    try:
        yield
    except SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or error).strip().splitlines()
        raise DatabaseUnavailable(f"{name_of(engine)}: {cause[0] if cause else 'it failed'}") from None


def _sqlite_engine(url: URL) -> Engine:
    # It holds the authority's key, and SQLite gives its side files the same mode.
    os.close(os.open(str(url.database), os.O_CREAT | os.O_RDONLY, 0o600))
    engine = create_engine(url, connect_args={"timeout": 30}, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")

    return engine


def _postgres_engine(url: URL) -> Engine:
    options = {name: value for name, value in _POSTGRES_OPTIONS.items() if name not in url.query}
    try:
        return create_engine(url, connect_args=options, hide_parameters=True)
    except ImportError:
        raise HaulplanError("PostgreSQL needs the extra: install haulplan with [postgres]") from None
