import psycopg
import pytest

from tests.sheets.atlas import Atlas


@pytest.fixture
def atlas(bench):
    with psycopg.connect(bench.url) as connection:
        yield Atlas(connection, bench.folder)
