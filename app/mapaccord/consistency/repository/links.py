"""The SQL of lineage: links from a column, links found from the geometry, and choosing among them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from psycopg import sql

from mapaccord.consistency.repository.tiles import features_query
from mapaccord.db.session import Row, Session
from mapaccord.layers.catalogue import StoredLayer, shapes_query

_FOUND = sql.Identifier("pg_temp", "mapaccord_found")
_NEAR = sql.Identifier("pg_temp", "mapaccord_near")
_MATCH_COLUMNS = {"derived_id": "text", "source_id": "text", "score": "float8", "weight": "float8"}
_INSERT = "INSERT INTO mapaccord.lineage (layer_id, derived_id, source_id, subject, method, score)"


def delete_links(session: Session, layer: StoredLayer) -> None:
    session.run("DELETE FROM mapaccord.lineage WHERE layer_id = %s", [layer.id])


def delete_corrections(session: Session, layer: StoredLayer) -> int:
    return session.run("DELETE FROM mapaccord.lineage_correction WHERE layer_id = %s", [layer.id])


def set_link(session: Session, layer: str, derived_id: str, source_ids: list[str]) -> None:
    session.run("SELECT mapaccord.set_link(%s, %s, %s::text[])", [layer, derived_id, source_ids])


def finish_links(session: Session, layer: StoredLayer) -> None:
    """Apply the user's corrections, and group the links into subjects."""
    session.run("ANALYZE (SKIP_LOCKED) mapaccord.lineage")
    session.run("SELECT mapaccord._finish_lineage(l) FROM mapaccord.layer l WHERE id = %s", [layer.id])


def count_links(session: Session, layer: StoredLayer) -> Row:
    """The numbers of `linked` derived features of their `sources`, and of those linked `by_geometry`."""
    return session.row(
        """
        SELECT count(DISTINCT derived_id) AS linked, count(DISTINCT source_id) AS sources,
               count(DISTINCT derived_id) FILTER (WHERE method IN ('overlap', 'nearness')) AS by_geometry
        FROM mapaccord.lineage WHERE layer_id = %s
        """,
        [layer.id],
    )


def link_by_column(session: Session, layer: StoredLayer, source: StoredLayer, holder: StoredLayer, column: str) -> None:
    """The column of `holder`, one of the two layers, names one or several features of the other."""
    named = source if holder is layer else layer
    derived_id, source_id = ("holder.id", "named.id") if holder is layer else ("named.id", "holder.id")
    # A value is an id as it stands, or else a list, whose items may be quoted or written like 12.0.
    query = rf"""
        WITH holder AS (SELECT id, {{column}} COLLATE "C" AS value FROM {{holder}} WHERE geom IS NOT NULL),
        item AS (
            SELECT id, value FROM holder
            UNION ALL
            SELECT id, regexp_replace(btrim(part, ' "[]{{{{}}}}'), '^(-?\d+)\.0*$', '\1')
            FROM holder, regexp_split_to_table(value, '[,;|]') AS part
            WHERE NOT EXISTS (SELECT FROM {{named}} n WHERE n.id = holder.value))
        {_INSERT}
        SELECT DISTINCT %s, {derived_id}, {source_id}, {source_id}, 'column', NULL::real
        FROM item holder JOIN {{named}} named ON named.id = holder.value AND named.geom IS NOT NULL
    """
    session.run(
        sql.SQL(query).format(column=holder.as_text(column), holder=holder.table, named=named.table), [layer.id]
    )


@contextmanager
def match_tables(session: Session) -> Iterator[None]:
    for table in _FOUND, _NEAR:
        columns = 'derived_id text COLLATE "C", source_id text COLLATE "C", score float8, weight float8'
        session.run(sql.SQL(f"CREATE TEMP TABLE {{}} ({columns}, method text DEFAULT 'overlap')").format(table))
    yield
    session.run(sql.SQL("DROP TABLE {}, {}").format(_FOUND, _NEAR))


def add_overlaps(session: Session, rows: Iterable[Sequence[Any]]) -> None:
    session.copy(_FOUND, _MATCH_COLUMNS, rows)


def add_near_candidates(session: Session, rows: Iterable[Sequence[Any]]) -> None:
    session.copy(_NEAR, _MATCH_COLUMNS, rows)


def unmatched_query(session: Session, layer: StoredLayer, frame: StoredLayer) -> sql.Composed:
    session.run(sql.SQL("ANALYZE {}").format(_FOUND))
    query = "SELECT * FROM ({}) f WHERE NOT EXISTS (SELECT FROM {} WHERE derived_id = f.key)"
    return sql.SQL(query).format(features_query(session, layer, frame), _FOUND)


def pair_off_near_candidates(session: Session) -> None:
    """Link the free features that are each other's best candidate, until none are left."""
    taken = """
        DELETE FROM {near} WHERE source_id IN (SELECT source_id FROM {found});
        DELETE FROM {near} WHERE derived_id IN (SELECT derived_id FROM {found})
    """
    mutual = """
        INSERT INTO {found}
        SELECT derived_id, source_id, score, weight, 'nearness' FROM (
            SELECT *, row_number() OVER (PARTITION BY derived_id ORDER BY score DESC, source_id) AS ours,
                      row_number() OVER (PARTITION BY source_id ORDER BY score DESC, derived_id) AS theirs
            FROM {near}) ranked
        WHERE ours = 1 AND theirs = 1
    """
    session.run(sql.SQL("ANALYZE {}").format(_NEAR))
    while True:
        session.run(sql.SQL(taken).format(near=_NEAR, found=_FOUND))
        if not session.run(sql.SQL(mutual).format(near=_NEAR, found=_FOUND)):
            return


def link_by_geometry(session: Session, layer: StoredLayer) -> None:
    query = f"{_INSERT} SELECT %s, derived_id, source_id, source_id, method, score FROM {{}}"
    session.run(sql.SQL(query).format(_FOUND), [layer.id])


def link_by_ids(session: Session, layer: StoredLayer, source: StoredLayer, radius: float) -> bool:
    """Link by shared ids, if the geometry bears them out for most features. Say whether it does.

    An id is borne out if its source is the one that the feature overlaps, or if it is near and the
    feature overlaps no source that is still free. Features whose id is not get the links found.
    """
    query = f"""
        WITH confirmed AS (
            SELECT derived_id AS id FROM {{found}} WHERE method = 'overlap' GROUP BY derived_id
            HAVING sum(weight) FILTER (WHERE source_id = derived_id) >= 0.8 * sum(weight)),
        rival AS (
            SELECT * FROM {{found}} f WHERE NOT EXISTS (SELECT FROM confirmed WHERE id = f.source_id)),
        twin AS (
            SELECT d.id, CASE
                WHEN confirmed.id IS NOT NULL THEN true
                WHEN contested.id IS NOT NULL THEN false
                ELSE ST_DWithin(d.shape, s.shape, %(radius)s + ST_Length(ST_BoundingDiagonal(d.shape, true)))
                END AS borne_out
            FROM {{derived}} d JOIN {{source}} s USING (id) LEFT JOIN confirmed USING (id) LEFT JOIN (
                SELECT DISTINCT derived_id AS id FROM rival WHERE method = 'overlap' AND source_id <> derived_id
                ) contested USING (id)),
        link AS (
            SELECT id AS derived_id, id AS source_id, 'ids' AS method, NULL::float8 AS score FROM twin WHERE borne_out
            UNION ALL
            SELECT derived_id, source_id, method, score FROM rival JOIN twin ON twin.id = derived_id
            WHERE NOT borne_out)
        {_INSERT}
        SELECT %(layer)s, derived_id, source_id, source_id, method, score FROM link
        WHERE 2 * (SELECT count(*) FROM twin WHERE borne_out) > (SELECT count(geom) FROM {{table}})
    """
    tables = {"derived": shapes_query(session, layer, source), "source": shapes_query(session, source, source)}
    statement = sql.SQL(query).format(found=_FOUND, table=layer.table, **tables)
    return session.run(statement, {"layer": layer.id, "radius": radius}) > 0


def middle_of(session: Session, layer: StoredLayer) -> tuple[float, float]:
    query = "SELECT ST_X(c), ST_Y(c) FROM (SELECT ST_Centroid(ST_Extent(geom)) AS c FROM {}) extent"
    x, y = session.row(sql.SQL(query).format(layer.table))
    return x or 0.0, y or 0.0
