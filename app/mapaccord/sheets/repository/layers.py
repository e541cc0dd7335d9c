"""Reads an ordinary layer, to cut it up or to take frames from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from psycopg import sql

from mapaccord.arrays import Floats, Texts
from mapaccord.db.session import Session
from mapaccord.layers.catalogue import StoredLayer, stored_column


def extent_of(session: Session, layer: StoredLayer) -> Floats | None:
    query = """
        SELECT min(ST_XMin(geom)) AS a, min(ST_YMin(geom)) AS b, max(ST_XMax(geom)) AS c, max(ST_YMax(geom)) AS d
        FROM {}
    """
    bounds = session.row(sql.SQL(query).format(layer.table))
    return None if bounds[0] is None else np.array(bounds)


def features_in(
    session: Session, layer: StoredLayer, bounds: Sequence[float] | None = None, *, bare: bool = False
) -> tuple[list[str], list[list[Any]], Texts]:
    """The ids, columns and WKB of all features, or of those in a box and perhaps the `bare`, which have no geometry."""
    box = session.value("SELECT mapaccord._typed_sql(%s, %s)", [layer.geometry_type, layer.srid])
    where = "true" if bounds is None else f"{box} && ST_MakeEnvelope(%s, %s, %s, %s, {layer.srid})"
    attributes = "".join(f", {stored_column(position)}" for position in range(len(layer.fields)))
    query = f"SELECT id, ST_AsBinary(geom){attributes} FROM {{}} WHERE {where}{' OR geom IS NULL' * bare} ORDER BY fid"
    rows = session.tuples(sql.SQL(query).format(layer.table), bounds)
    ids, wkb, *columns = ([row[position] for row in rows] for position in range(2 + len(layer.fields)))
    return ids, columns, np.array(wkb, dtype=object)
