"""The tour's first stop: write the town to a file, load it, check it and report on it."""

from collections.abc import Mapping
from pathlib import Path

from shapely.geometry.base import BaseGeometry

from mapaccord.consistency.checking import CheckResult, check
from mapaccord.consistency.repository import checks
from mapaccord.db.connections import Database, transaction
from mapaccord.demo.town import CRS, Town, generate_town
from mapaccord.errors import MapaccordError
from mapaccord.layers.fields import Field
from mapaccord.layers.writing import Table, write_table
from mapaccord.report.reporting import write_report
from mapaccord.report.repository import worst_findings
from mapaccord.service.loading import load

_CHECK = "demo"
QUERY = f"select finding, reason from mapaccord.verdicts where check_name = '{_CHECK}' and finding <> 'consistent'"


def check_town(file: Path, report: Path, db: Database) -> tuple[CheckResult, list[str]]:
    """The check, and the reason that it gave for each planted fault."""
    town = generate_town()
    _write(town, file)
    with transaction(db) as session:
        joined = session.connection
        for layer in "roads", "houses", "land":
            load(file, f"demo_{layer}", layer=layer, id_column="name", scale=5000, replace=True, db=joined)
        load(
            file,
            "demo_lines",
            layer="lines",
            id_column="name",
            source="demo_roads",
            scale=25_000,
            replace=True,
            db=joined,
        )
        result = check("demo_lines", ["demo_houses", "demo_land", "demo_lines"], name=_CHECK, db=joined)
        findings = worst_findings(session, checks.definition_of(session, _CHECK).id, result.pairs)
        write_report(_CHECK, report, db=joined)

    found = {(row.source_id, row.other_id, row.finding) for row in findings}
    planted = {(fault.road, fault.other, fault.finding) for fault in town.faults}
    if found != planted:
        raise MapaccordError(f"The demo planted {sorted(planted)}, but the check found {sorted(found)}.")
    return result, [f"{row.finding}: {row.reason}" for row in findings]


def _write(town: Town, path: Path) -> None:
    layers: dict[str, Mapping[str, BaseGeometry]] = {
        "roads": town.roads,
        "lines": town.centre_lines,
        "houses": town.houses,
        "land": town.land,
    }
    for name, shapes in layers.items():
        rows = [(key, shape.wkb) for key, shape in shapes.items()]
        kind = next(iter(shapes.values())).geom_type
        write_table(path, Table(name=name, fields=[Field("name", "text")], geometry_type=kind, crs=CRS, batches=[rows]))
