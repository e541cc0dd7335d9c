"""Finds the machine's own PostgreSQL programs."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from mapaccord.errors import DatabaseError

OLDEST_POSTGRES = 15
_USUAL_FOLDERS = (
    "usr/lib/postgresql/*/bin",
    "usr/pgsql-*/bin",
    "opt/homebrew/opt/postgresql@*/bin",
    "usr/local/opt/postgresql@*/bin",
)


def find_binaries(major: int | None = None) -> Path:
    """The folder of a PostgreSQL that has PostGIS, of version `major` if one is given."""
    for folder in _candidate_folders():
        version = _major_version(folder)
        if version >= OLDEST_POSTGRES and major in (None, version) and _has_postgis(folder):
            return folder
    wanted = f"{major}, which made its data," if major else f"{OLDEST_POSTGRES} or later"
    package = major or OLDEST_POSTGRES
    raise DatabaseError(
        f"The embedded server needs PostgreSQL {wanted} with PostGIS, and none was found.\n"
        f"Install it (on Debian: apt-get install postgresql-{package}-postgis-3), set MAPACCORD_PG_BIN "
        "to the folder that holds initdb, or name a server of your own with --db."
    )


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("MAPACCORD_PG_BIN"):
        yield Path(chosen).absolute()
        return
    if on_path := shutil.which("initdb"):
        yield Path(on_path).resolve().parent
    for pattern in _USUAL_FOLDERS:
        yield from sorted(Path("/").glob(pattern), reverse=True)


def _major_version(folder: Path) -> int:
    number = re.search(r"\d+", _output_of(folder / "postgres", "--version"))
    return int(number[0]) if number else 0


def _has_postgis(folder: Path) -> bool:
    # Some systems ship pg_config only with their development package.
    shared = _output_of(folder / "pg_config", "--sharedir")
    guesses = [folder.parent / "share" / name for name in ("", "pgsql", "postgresql")]
    return any((place / "extension/postgis.control").exists() for place in (Path(shared), *guesses))


def _output_of(program: Path, flag: str) -> str:
    try:
        return subprocess.run([program, flag], capture_output=True, text=True, check=False).stdout.strip()
    except OSError:
        return ""
