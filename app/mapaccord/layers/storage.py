"""The SQL of a layer's own table and view.

A table for each layer lets a load build its indexes after the COPY, and lets a reload swap tables
instead of leaving millions of dead rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from psycopg import errors, sql
from psycopg.types.json import Jsonb

from mapaccord.db.session import Row, Session, in_schema
from mapaccord.errors import InputError
from mapaccord.layers.catalogue import StoredLayer, stored_column
from mapaccord.layers.fields import Field
from mapaccord.layers.names import made_distinct

_VIEW_COLUMNS = {
    "fid": "A number that is unique in the layer.",
    "feature_id": "The id by which verdicts and links name the feature.",
    "geom": "The geometry as it was loaded.",
}


def new_table_name(session: Session) -> str:
    return f"feature_{session.value('SELECT nextval(%s)', ['mapaccord.revision'])}"


def create_table(session: Session, layer: StoredLayer) -> None:
    attributes = "".join(f", {name} {kind}" for name, kind in _attribute_columns(layer.fields).items())
    session.run(
        sql.SQL(
            "CREATE TABLE {0} (LIKE mapaccord.feature INCLUDING COMMENTS{1}, CHECK (layer_id = {2}));"
            "ALTER TABLE {0} ALTER layer_id SET DEFAULT {2}"
        ).format(layer.table, sql.SQL(attributes), layer.id)
    )


def copy_features(session: Session, layer: StoredLayer, rows: Iterable[Sequence[Any]]) -> None:
    """Each row is fid, id, EWKB, flaw and then the attributes."""
    ours = {"fid": "bigint", "id": "text", "geom": "bytea", "flaw": "text"}
    session.copy(layer.table, ours | _attribute_columns(layer.fields), rows)


def repair_features(session: Session, layer: StoredLayer) -> list[str]:
    """Make a shape of each geometry that is not fit for judging, and return the ids of the flawed."""
    session.run(sql.SQL("UPDATE {} SET geom = NULL WHERE ST_IsEmpty(geom)").format(layer.table))
    return session.column(
        sql.SQL("""
            WITH repair AS (
                UPDATE {} SET flaw = coalesce(flaw, mapaccord._flaw(geom)), repaired = mapaccord._repair(geom)
                WHERE flaw IS NOT NULL OR NOT mapaccord._is_plain(geom) RETURNING fid, id, flaw)
            SELECT id FROM repair WHERE flaw IS NOT NULL ORDER BY fid
        """).format(layer.table)
    )


def index_ids(session: Session, layer: StoredLayer) -> list[Row]:
    """Make the ids unique. If some are not, return the first few, each with its count."""
    try:
        with session.savepoint():
            session.run(sql.SQL("ALTER TABLE {} ADD UNIQUE (id)").format(layer.table))
    except errors.UniqueViolation:
        repeats = "SELECT id, count(*) FROM {} GROUP BY id HAVING count(*) > 1 ORDER BY min(fid) LIMIT 5"
        return session.rows(sql.SQL(repeats).format(layer.table))
    return []


def shared_ids(session: Session, first: StoredLayer, second: StoredLayer) -> list[str]:
    """The first few ids that are in both."""
    query = "SELECT id FROM {} JOIN {} USING (id) ORDER BY id LIMIT 5"
    return session.column(sql.SQL(query).format(first.table, second.table))


def next_number(session: Session, layer: StoredLayer) -> int:
    """Where the ids of a layer without an id column go on."""
    return int(session.value(sql.SQL("SELECT coalesce(max(id::bigint) + 1, 1) FROM {}").format(layer.table)))


def index(session: Session, layer: StoredLayer) -> None:
    session.run(sql.SQL("ALTER TABLE {} ADD PRIMARY KEY (fid)").format(layer.table))
    _index_geometry(session, layer)
    session.run(sql.SQL("ANALYZE {}").format(layer.table))


def publish(session: Session, layer: StoredLayer) -> None:
    """Show a table through its layer's view and under `feature`. Its locks last until the commit."""
    _show(session, layer)
    parent = in_schema("source_feature" if layer.source_layer_id is None else "derived_feature")
    session.run(sql.SQL("ALTER TABLE {} INHERIT {}").format(layer.table, parent))


def append(session: Session, old: StoredLayer, staged: StoredLayer, new: StoredLayer, places: list[int]) -> None:
    """Move staged features into the layer, which turns from `old` into `new`.

    `places` gives each staged field's position among the new ones.
    """
    _widen(session, old, new)
    geometry = "{0}" if staged.shares_crs_with(old) else "mapaccord._reproject({0}, %(from)s, %(to)s, %(srid)s)"
    targets = "".join(f", {stored_column(place)}" for place in places)
    values = "".join(f", {stored_column(at)}::{new.fields[place].type}" for at, place in enumerate(places))
    session.run(
        sql.SQL(f"""
            INSERT INTO {{}} (fid, id, flaw, geom, repaired{targets})
            SELECT fid + %(offset)s, id, flaw, {geometry.format("geom")}, {geometry.format("repaired")}{values}
            FROM {{}}
        """).format(new.table, staged.table),
        {"offset": old.features, "from": staged.crs, "to": old.crs, "srid": old.srid},
    )
    if not staged.shares_crs_with(old):
        repair = "UPDATE {} SET repaired = mapaccord._repair(geom) WHERE fid > %s AND mapaccord._flaw(geom) IS NOT NULL"
        session.run(sql.SQL(repair).format(new.table), [old.features])
    drop_table(session, staged)
    session.run(sql.SQL("ANALYZE {}").format(new.table))


def drop_table(session: Session, layer: StoredLayer) -> None:
    with refusing_dependents(f"The features of {layer.name}"):
        session.run(sql.SQL("DROP TABLE {}").format(layer.table))


def drop_view(session: Session, view: sql.Identifier) -> None:
    with refusing_dependents("A view of ours"):
        session.run(sql.SQL("DROP VIEW IF EXISTS {}").format(view))


@contextmanager
def refusing_dependents(what: str) -> Iterator[None]:
    try:
        yield
    except errors.DependentObjectsStillExist as error:
        raise InputError(
            f"{what} would have to go, but {error.diag.message_detail}.\nDrop that first, and make it again after."
        ) from error


def features_query(session: Session, layer: StoredLayer) -> sql.Composed:
    """A query of the attributes and then `geom`, in the order of loading."""
    attributes = "".join(f"{name}, " for name in _attribute_columns(layer.fields))
    query = sql.SQL(f"SELECT {attributes}{{}} AS geom FROM {{}} ORDER BY fid")
    return query.format(_typed(session, layer), layer.table)


def _widen(session: Session, old: StoredLayer, new: StoredLayer) -> None:
    before, after = _attribute_columns(old.fields), _attribute_columns(new.fields)
    if before == after and old.geometry_type == new.geometry_type:
        return
    if not before.items() <= after.items():
        drop_view(session, old.view)
    for name, kind in after.items():
        if before.get(name) != kind:
            change = f"ALTER {name} TYPE {kind} USING {name}::{kind}" if name in before else f"ADD {name} {kind}"
            session.run(sql.SQL(f"ALTER TABLE {{}} {change}").format(new.table))
    if old.geometry_type != new.geometry_type:
        session.run(sql.SQL("DROP INDEX {}").format(in_schema(f"{new.storage}_box")))
        _index_geometry(session, new)
    _show(session, new)


def _index_geometry(session: Session, layer: StoredLayer) -> None:
    name = sql.Identifier(f"{layer.storage}_box")
    session.run(sql.SQL("CREATE INDEX {} ON {} USING gist ({})").format(name, layer.table, _typed(session, layer)))


def _show(session: Session, layer: StoredLayer) -> None:
    stored = list(_attribute_columns(layer.fields))
    shown = made_distinct(layer.field_names, taken=_VIEW_COLUMNS)
    # The subquery makes the view read-only: an edit through it would bypass lineage and staleness.
    create = sql.SQL("CREATE OR REPLACE VIEW {} ({}) AS SELECT {} FROM (SELECT * FROM {}) AS feature").format(
        layer.view,
        sql.SQL(", ").join(map(sql.Identifier, [*_VIEW_COLUMNS, *shown])),
        sql.SQL(", ").join([sql.SQL("fid, id"), _typed(session, layer), *map(sql.Identifier, stored)]),
        layer.table,
    )
    try:
        # Replacing keeps the view's grants and whatever users have built on it.
        with session.savepoint():
            session.run(create)
    except errors.InvalidTableDefinition:
        drop_view(session, layer.view)
        session.run(create)

    notes = [f"The attribute {name}." for name in layer.field_names]
    for relation, names, ours in (layer.table, stored, {}), (layer.view, shown, _VIEW_COLUMNS):
        session.run(
            "CALL mapaccord._describe(%s, %s, %s)",
            [
                relation.as_string(),
                f"The features of the layer {layer.name}.",
                Jsonb(ours | dict(zip(names, notes, strict=True))),
            ],
        )


def _typed(session: Session, layer: StoredLayer) -> sql.SQL:
    return sql.SQL(session.value("SELECT mapaccord._typed_sql(%s, %s)", [layer.geometry_type, layer.srid]))


def _attribute_columns(fields: list[Field]) -> dict[str, str]:
    return {stored_column(position): field.type for position, field in enumerate(fields)}
