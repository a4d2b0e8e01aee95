import pytest

from haulplan.store.database import database_url, open_database
from tests.postgres import running_postgres


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture
def opened():
    engines = []

    def open_engine(url, folder=None):
        engines.append(open_database(database_url(url, folder)))
        return engines[-1]

    yield open_engine
    for engine in engines:
        engine.dispose()


@pytest.fixture(params=["sqlite", "postgres"])
def engine(request, opened, tmp_path):
    is_sqlite = request.param == "sqlite"
    return opened(None if is_sqlite else request.getfixturevalue("postgres").new_database(), tmp_path)
