"""Working tables of subjects, read tile by tile so that memory does not grow with the map.

A tile is a run of subjects along a Hilbert curve, with a bounded number of vertices. Each subject
is in exactly one tile and is never cut, so a pair is met once, however far it spreads.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import shapely
from psycopg import sql

from mapaccord.consistency.subjects import Subjects
from mapaccord.db.session import Row, Session
from mapaccord.layers.catalogue import StoredLayer, shapes_query

TILE_VERTICES = 200_000
NEIGHBOURS_AT_ONCE = 20_000
_VERTICES_A_SUBJECT_COSTS = 50
_COLUMNS = "key, parts, ST_AsBinary(source) AS source, ST_AsBinary(derived) AS derived"

_table_numbers = itertools.count()


@dataclass(frozen=True)
class Pool:
    """A relation of `key`, `parts`, `source`, `derived` (NULL if unchanged) and an indexed `box`."""

    relation: sql.Composable


@dataclass(frozen=True)
class Tile:
    pool: Pool
    number: int
    subjects: Subjects


def subjects_query(layer: StoredLayer, frame: StoredLayer) -> sql.Composed:
    return sql.SQL("SELECT * FROM mapaccord._subjects({}, {}, NULL)").format(layer.id, frame.id)


def features_query(session: Session, layer: StoredLayer, frame: StoredLayer) -> sql.Composed:
    """A layer's features as subjects that did not change."""
    query = "SELECT id AS key, NULL::text[] AS parts, shape AS source, NULL::geometry AS derived, box FROM {} f"
    return sql.SQL(query).format(shapes_query(session, layer, frame))


@contextmanager
def tiled(session: Session, query: sql.Composable, *, searched: bool) -> Iterator[Pool]:
    """Store a query's subjects in tiles, for the length of the block. Index them if they are `searched`."""
    table = sql.Identifier("pg_temp", f"mapaccord_pool_{next(_table_numbers)}")
    session.run(
        sql.SQL("""
            CREATE TEMP TABLE {} AS
            SELECT key, parts, source, derived, box,
                   (sum({} + ST_NPoints(source) + coalesce(ST_NPoints(derived), 0))
                        OVER (ORDER BY box ROWS UNBOUNDED PRECEDING) / {})::integer AS tile
            FROM (
                SELECT key, parts, source, derived, ST_Envelope(ST_Collect(
                    ST_Envelope(source), ST_Envelope(coalesce(derived, source)))) AS box
                FROM ({} OFFSET 0) s) boxed
        """).format(table, _VERTICES_A_SUBJECT_COSTS, TILE_VERTICES, query),
        [],
    )
    for index in ["(tile)", "(key)", "USING gist (box)"] if searched else ["(tile)"]:
        session.run(sql.SQL(f"CREATE INDEX ON {{}} {index}").format(table))
    session.run(sql.SQL("ANALYZE {} (tile, key, box)").format(table))
    yield Pool(table)
    session.run(sql.SQL("DROP TABLE {}").format(table))


@contextmanager
def feature_pool(session: Session, layer: StoredLayer, frame: StoredLayer) -> Iterator[Pool]:
    """A layer's features to search among. They are copied only if they have to be reprojected."""
    query = features_query(session, layer, frame)
    if layer.shares_crs_with(frame):
        yield Pool(sql.SQL("({})").format(query))
    else:
        with tiled(session, query, searched=True) as pool:
            yield pool


def size_of(session: Session, pool: Pool) -> int:
    return int(session.value(sql.SQL("SELECT count(*) FROM {} p").format(pool.relation), []))


def lie_far_apart(session: Session, subjects: Pool, others: Pool) -> bool:
    """Whether both have members, and no other is within ten times the subjects' extent."""
    query = sql.SQL("""
        WITH ours AS (SELECT ST_Extent(box)::geometry AS box FROM {0} s)
        SELECT EXISTS (SELECT FROM {1} p) AND NOT EXISTS (
            SELECT FROM {1} p WHERE p.box && (SELECT ST_Expand(box, 10 * mapaccord._diagonal(box)) FROM ours))
        FROM ours WHERE mapaccord._diagonal(box) > 0
    """)
    return bool(session.value(query.format(subjects.relation, others.relation), []))


def tiles_of(session: Session, pool: Pool) -> Iterator[Tile]:
    query = sql.SQL(f"SELECT {_COLUMNS} FROM {{}} WHERE tile = %s")
    for number in session.column(sql.SQL("SELECT DISTINCT tile FROM {} ORDER BY tile").format(pool.relation)):
        yield Tile(pool, number, as_subjects(session.rows(query.format(pool.relation), [number])))


def neighbours_of(session: Session, tile: Tile, pool: Pool, margin: float) -> Iterator[list[Row]]:
    """The pool's members whose boxes come within the margin of a subject's, each once, in batches."""
    # OFFSET 0 holds the planner to one index look-up for each subject, and then for each member.
    query = sql.SQL("""
        SELECT member.* FROM (
            SELECT DISTINCT near.key FROM {0} subject, LATERAL (
                SELECT key FROM {1} p WHERE p.box && ST_Expand(subject.box, %s) OFFSET 0) near
            WHERE subject.tile = %s) found,
        LATERAL (
            SELECT {2} FROM {1} p WHERE p.key = found.key OFFSET 0) member
    """)
    statement = query.format(tile.pool.relation, pool.relation, sql.SQL(_COLUMNS))
    return session.batches(statement, [margin, tile.number], size=NEIGHBOURS_AT_ONCE)


def subjects_by_key(
    session: Session, layer: StoredLayer, derived: StoredLayer | None, frame: StoredLayer, keys: list[str]
) -> Subjects:
    query = f"SELECT {_COLUMNS} FROM mapaccord._side(%s, %s, %s, %s)"
    return as_subjects(session.rows(query, [layer.id, derived and derived.id, frame.id, keys]))


def as_subjects(rows: list[Row]) -> Subjects:
    keys, parts, source, derived = (np.fromiter((row[at] for row in rows), object, len(rows)) for at in range(4))
    source, derived = shapely.from_wkb(source), shapely.from_wkb(derived)
    return Subjects(keys, parts, source, np.where(shapely.is_missing(derived), source, derived))
