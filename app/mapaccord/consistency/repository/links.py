"""The SQL of lineage."""

from mapaccord.db.session import Row, Session


def set_link(session: Session, layer: str, derived_id: str, source_ids: list[str]) -> None:
    session.run("SELECT mapaccord.set_link(%s, %s, %s::text[])", [layer, derived_id, source_ids])


def count_links(session: Session, layer: str) -> Row:
    query = """
        SELECT l.name AS layer, s.name AS source, l.lineage AS method, l.link_column AS column, counts.*,
               l.features - linked AS unlinked, s.features - sources AS omitted
        FROM mapaccord.layer l JOIN mapaccord.layer s ON s.id = l.source_layer_id, LATERAL (
            SELECT count(DISTINCT derived_id) AS linked, count(DISTINCT source_id) AS sources,
                   count(DISTINCT derived_id) FILTER (WHERE method IN ('overlap', 'nearness')) AS by_geometry
            FROM mapaccord.lineage WHERE layer_id = l.id) counts
        WHERE l.name = %s
    """
    return session.row(query, [layer])
