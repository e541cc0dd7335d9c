"""Three PostGIS servers of their own, with nothing of ours installed."""

import shutil
import tempfile
from pathlib import Path

import psycopg
import pytest

from mapaccord.db.embedded import EmbeddedServer


@pytest.fixture(scope="session")
def servers(_throwaway_home):
    folder = Path(tempfile.mkdtemp(prefix="mapaccord-sites-"))
    folder.chmod(0o711)
    started = {name: EmbeddedServer(folder / name) for name in ("north", "east", "west")}
    try:
        for name, server in started.items():
            server.start()
            with psycopg.connect(server.url, autocommit=True) as connection:
                schema = '"Far Away"' if name == "east" else "public"
                connection.execute(f"CREATE SCHEMA IF NOT EXISTS {schema}; CREATE EXTENSION postgis SCHEMA {schema}")
        yield started
    finally:
        for server in started.values():
            server.stop()
        shutil.rmtree(folder)
