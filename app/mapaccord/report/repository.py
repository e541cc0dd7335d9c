"""The report's SQL."""

from collections.abc import Iterator

import numpy as np
from psycopg import sql

from mapaccord.arrays import Floats, Shapes, from_wkb
from mapaccord.consistency.repository.checks import WORST_FIRST
from mapaccord.db.session import Row, Session
from mapaccord.layers.catalogue import StoredLayer, shapes_query

_FINDINGS = f"""
    SELECT {{columns}} FROM (
        SELECT id, neighbour_id, subject, other_subject, row_number() OVER (ORDER BY {WORST_FIRST}) AS rank
        FROM mapaccord.verdict v WHERE check_id = %s AND finding <> 'consistent' AND waiver_id IS NULL
        ORDER BY rank LIMIT %s) worst
    JOIN mapaccord.verdicts USING (id) ORDER BY rank
"""


def worst_findings(session: Session, check_id: int, limit: int) -> list[Row]:
    columns = """
        rank, neighbour_id, subject, other_subject, layer, source_id, derived_ids, other_id, finding, reason,
        source_relation, derived_relation, source_matrix, derived_matrix, size, ST_X(geom) AS x, ST_Y(geom) AS y
    """
    return session.rows(_FINDINGS.format(columns=columns), [check_id, limit])


def listed_findings(session: Session, check_id: int, limit: int) -> Iterator[list[Row]]:
    """Batches of finding, reason, x and y, worst first."""
    query = _FINDINGS.format(columns="finding, reason, ST_X(geom), ST_Y(geom)")
    return session.batches(query, [check_id, limit], size=10_000)


def finding_clusters(session: Session, check_id: int, cell: float) -> list[Row]:
    """The findings gathered in square cells, with conflicts last so that they are drawn on top."""
    query = """
        SELECT finding, count(*) AS findings, avg(ST_X(geom)) AS x, avg(ST_Y(geom)) AS y
        FROM mapaccord.verdict WHERE check_id = %(check)s AND finding <> 'consistent' AND waiver_id IS NULL
        GROUP BY finding, floor(ST_X(geom) / %(cell)s), floor(ST_Y(geom) / %(cell)s) ORDER BY 1 DESC, 3, 4
    """
    return session.rows(query, {"check": check_id, "cell": cell})


def relation_counts(session: Session, name: str) -> list[Row]:
    query = """
        SELECT c.*, (SELECT derived_words FROM mapaccord.rules r WHERE r.derived_relation = c.derived_relation LIMIT 1)
        FROM mapaccord.relation_counts c WHERE check_name = %s
        ORDER BY conflict DESC, weakened DESC, pairs DESC, source_relation, derived_relation
    """
    return session.rows(query, [name])


def extent_of(session: Session, check_id: int, layer: StoredLayer) -> Floats | None:
    """The box around a layer and a check's findings."""
    query = sql.SQL("""
        SELECT ST_XMin(box), ST_YMin(box), ST_XMax(box), ST_YMax(box) FROM (
            SELECT ST_Extent(geom) AS box
            FROM (SELECT geom FROM {} UNION ALL SELECT geom FROM mapaccord.verdict WHERE check_id = %s) g) extent
    """)
    bounds = session.row(query.format(layer.table), [check_id])
    return None if bounds[0] is None else np.array(bounds)


def shapes_in(session: Session, layer: StoredLayer, frame: StoredLayer, bounds: Floats, limit: int) -> Shapes:
    """The largest of a layer's shapes in a window, with no more detail than a picture of it can show."""
    query = sql.SQL("""
        SELECT ST_AsBinary(ST_Simplify(shape, %s, true)) FROM (
            SELECT shape FROM {} f WHERE box && (
                SELECT mapaccord._probe(ST_MakeEnvelope(%s, %s, %s, %s, (frame).srid), frame, mapaccord._layer(%s))
                FROM (SELECT mapaccord._layer(%s) AS frame) known)
            ORDER BY ST_Length(ST_BoundingDiagonal(shape)) DESC, id LIMIT %s) largest
    """)
    detail = (bounds[2] - bounds[0]) / 2000
    found = session.column(
        query.format(shapes_query(session, layer, frame)), [detail, *bounds, layer.id, frame.id, limit]
    )
    return from_wkb(found)
