"""The tour's stop on sites."""

from pathlib import Path

from mapaccord.db.connections import Database
from mapaccord.demo.stop import DemoStop


def show(folder: Path, db: Database) -> DemoStop:
    return DemoStop(title="Sites", summary="", report=folder / "sites.html")
