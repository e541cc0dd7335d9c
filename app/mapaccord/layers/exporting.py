"""Streams the rows of a query to a file."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyproj
from psycopg import sql

from mapaccord.db.session import Row, Session
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.crs import code_of
from mapaccord.layers.fields import Field
from mapaccord.layers.writing import Table, driver_for, write_table
from mapaccord.progress import progress_bar

_log = logging.getLogger("mapaccord")
_BATCH_SIZE = 10_000


@dataclass(frozen=True)
class Export:
    """`query` gives the fields and then a geometry, which is in the coordinate system of `frame`."""

    name: str
    fields: list[Field]
    geometry_type: str
    frame: StoredLayer
    query: sql.Composable


def write_query(session: Session, export: Export, path: Path) -> int:
    """Write the file, and return the number of rows."""
    driver, crs, geometry = driver_for(path), export.frame.crs, "geom"
    code = code_of(pyproj.CRS.from_wkt(crs))
    if code is not None:
        crs = ":".join(code)
    if driver == "GeoJSON" and (code is None or code[0] != "EPSG"):
        _log.warning("GeoJSON cannot name %s, so %s is in EPSG:4326.", export.frame.crs_name, path)
        geometry, crs = "mapaccord._reproject(geom, %(crs)s, 'EPSG:4326', 4326)", "EPSG:4326"
    columns = "".join(f"c{position}, " for position in range(len(export.fields)))
    encoded = f"ST_AsText({geometry}, 20)" if driver == "CSV" else f"ST_AsBinary({geometry})"
    query = sql.SQL(f"SELECT {columns}{encoded} FROM ({{}}) AS rows ({columns}geom)").format(export.query)
    written = 0

    def batches() -> Iterator[list[Row]]:
        nonlocal written
        for batch in session.batches(query, {"crs": export.frame.crs}, size=_BATCH_SIZE):
            yield batch
            written += len(batch)
            advance(len(batch))

    table = Table(
        name=export.name, fields=export.fields, geometry_type=export.geometry_type, crs=crs, batches=batches()
    )
    with progress_bar(f"Writing {path}", None) as advance:
        write_table(path, table)
    return written
