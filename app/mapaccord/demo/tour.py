"""Runs the tour: the check first, then each other capability."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mapaccord.consistency.checking import CheckResult
from mapaccord.db.connections import Database, transaction
from mapaccord.db.embedded import home_folder
from mapaccord.demo import checks, contours, sheets, sites
from mapaccord.demo.stop import DemoStop
from mapaccord.errors import InputError


@dataclass(frozen=True, kw_only=True)
class DemoResult:
    """`planted` counts the town's faults, and `found` has the reason that the check gave for each."""

    town: Path
    report: Path
    check: CheckResult
    planted: int
    found: list[str]
    query: str
    stops: list[DemoStop]


def run_demo(out: str | PathLike[str] | None = None, *, db: Database = None) -> DemoResult:
    """Show each capability on generated data, which goes into the folder `out` with the reports."""
    folder = home_folder() / "demo" if out is None else Path(out).absolute()
    if folder.is_file():
        raise InputError(f"Expected a folder for the demo's files, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    town, report = folder / "town.gpkg", folder / "report.html"
    with transaction(db) as session:
        # Two tours would write the same layers, and perhaps the same files.
        session.run("SELECT pg_advisory_xact_lock(hashtextextended('mapaccord demo', 0))")
        result, found = checks.check_town(town, report, session.connection)
        stops = [show(folder, session.connection) for show in (sheets.show, sites.show, contours.show)]
    return DemoResult(
        town=town, report=report, check=result, planted=len(found), found=found, query=checks.QUERY, stops=stops
    )
