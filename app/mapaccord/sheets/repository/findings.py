"""What a report shows of a merged unit."""

from mapaccord.arrays import Floats, Shapes, from_wkb
from mapaccord.db.bulk import id_array
from mapaccord.db.session import Row, Session


def home_of(session: Session, name: str) -> Row:
    """The `library` and `layer` of the merged unit with this name, or None."""
    return session.row("SELECT library, layer FROM mapaccord._units WHERE merged AND unit = %s", [name])


def links_of(session: Session, name: str, limit: int) -> list[Row]:
    """The least sure first."""
    query = """
        SELECT *, ST_X(geom) AS x, ST_Y(geom) AS y FROM mapaccord.seam_links WHERE unit = %s
        ORDER BY confidence, first_end, second_end LIMIT %s
    """
    return session.rows(query, [name, limit])


def unmatched_of(session: Session, name: str, limit: int) -> list[Row]:
    """Those at seams first, and of these the nearest misses."""
    query = """
        SELECT *, ST_X(geom) AS x, ST_Y(geom) AS y FROM mapaccord.unmatched_ends WHERE unit = %s
        ORDER BY reason = 'no neighbour', distance, end_id LIMIT %s
    """
    return session.rows(query, [name, limit])


def seams_of(session: Session, name: str) -> list[Row]:
    query = """
        SELECT least(first_sheet, second_sheet) AS first_sheet, greatest(first_sheet, second_sheet) AS second_sheet,
               count(*) AS links, count(*) FILTER (WHERE gap > 1e-6) AS gaps, max(gap) AS widest_gap
        FROM mapaccord.seam_links WHERE unit = %s GROUP BY 1, 2 ORDER BY 5 DESC, 1, 2
    """
    return session.rows(query, [name])


def pieces_in(session: Session, units: list[int], bounds: Floats, limit: int) -> tuple[list[int], Shapes]:
    """The sheets and shapes of the pieces of some sheets that are nearest the middle of a box."""
    query = """
        SELECT unit, ST_AsBinary(ST_Force2D(geom)) FROM unnest(%s::integer[]) unit,
        LATERAL (SELECT geom FROM mapaccord.piece
                 WHERE id BETWEEN mapaccord._element(unit) AND mapaccord._element(unit + 1) OFFSET 0) p,
        ST_MakeEnvelope(%s, %s, %s, %s) box
        WHERE geom && box ORDER BY ST_Distance(geom, ST_SetSRID(ST_Centroid(box), ST_SRID(geom))) LIMIT %s
    """
    rows = session.tuples(query, [id_array(units), *bounds.tolist(), limit])
    return [row[0] for row in rows], from_wkb([row[1] for row in rows])
