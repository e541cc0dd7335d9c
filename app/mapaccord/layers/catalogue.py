"""The catalogue's SQL: which layers there are, and in which coordinate systems."""

import logging
from dataclasses import dataclass, fields
from typing import Literal

import pyproj
from psycopg import sql
from psycopg.types.json import Jsonb

from mapaccord.db.session import Row, Session, in_schema
from mapaccord.layers.crs import code_of
from mapaccord.layers.fields import Field
from mapaccord.layers.names import not_found, position_of

_log = logging.getLogger("mapaccord")
_OUR_SRIDS = (910_000, 998_999)  # Within the range that PostGIS leaves to users, and pg_dump keeps.

Lock = Literal["", "FOR SHARE", "FOR UPDATE"]


@dataclass(frozen=True, kw_only=True)
class StoredLayer:
    """A row of `mapaccord.layer`, which describes the columns."""

    id: int
    name: str
    storage: str
    crs: str
    crs_name: str
    srid: int
    scale: int | None
    geometry_type: str
    fields: list[Field]
    features: int
    id_column: str | None
    source_layer_id: int | None
    link_column: str | None
    lineage: str | None

    @property
    def table(self) -> sql.Identifier:
        return in_schema(self.storage)

    @property
    def view(self) -> sql.Identifier:
        return in_schema(f"layer_{self.name}")

    @property
    def field_names(self) -> list[str]:
        return [field.name for field in self.fields]

    def shares_crs_with(self, other: "StoredLayer") -> bool:
        return self.srid == other.srid and (self.srid != 0 or self.crs == other.crs)

    def has_field(self, name: str) -> bool:
        return position_of(name, self.field_names) is not None

    def as_text(self, field_name: str) -> sql.SQL:
        """An expression for an attribute as text, with no exponent in a number."""
        position = position_of(field_name, self.field_names)
        assert position is not None
        is_float = self.fields[position].type in ("real", "double precision")
        return sql.SQL(f"{stored_column(position)}::text{'::numeric::text' if is_float else ''}")


def stored_column(position: int) -> str:
    # Numbered, so that no name in a user's file can clash with ours or be too long.
    return f"a{position + 1}"


_COLUMNS = [field.name for field in fields(StoredLayer)]


def find_layer(session: Session, name: str, lock: Lock = "") -> StoredLayer | None:
    return next(iter(_select(session, f"name = %s {lock}", name)), None)


def require_layer(session: Session, name: str, lock: Lock = "") -> StoredLayer:
    if layer := find_layer(session, name, lock):
        return layer
    raise not_found("layer", name, "The database", layer_names(session))


def layer_by_id(session: Session, layer_id: int, lock: Lock = "") -> StoredLayer:
    return _select(session, f"id = %s {lock}", layer_id)[0]


def source_of(session: Session, layer: StoredLayer, lock: Lock = "") -> StoredLayer | None:
    return None if layer.source_layer_id is None else layer_by_id(session, layer.source_layer_id, lock)


def derived_from(session: Session, layer: StoredLayer) -> list[StoredLayer]:
    return _select(session, "source_layer_id = %s ORDER BY id FOR UPDATE", layer.id)


def layer_names(session: Session) -> list[str]:
    return session.column("SELECT name FROM mapaccord.layer ORDER BY name")


def layer_descriptions(session: Session) -> list[Row]:
    return session.rows(
        "SELECT name, features, geometry_type, crs, scale, id_column, source, lineage"
        " FROM mapaccord.layers ORDER BY name"
    )


def next_layer_id(session: Session) -> int:
    return int(session.value("SELECT nextval('mapaccord.id_of_layer')"))


def save_layer(session: Session, layer: StoredLayer) -> None:
    values = {name: getattr(layer, name) for name in _COLUMNS} | {"fields": Jsonb(layer.fields)}
    changed = [*_COLUMNS[1:], "revision", "loaded_at"]
    session.run(
        f"""
        INSERT INTO mapaccord.layer ({", ".join(_COLUMNS)}) OVERRIDING SYSTEM VALUE
        VALUES ({", ".join(f"%({name})s" for name in _COLUMNS)})
        ON CONFLICT (id) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in changed)}
        """,
        values,
    )


def set_lineage_method(session: Session, layer: StoredLayer, method: str) -> None:
    session.run("UPDATE mapaccord.layer SET lineage = %s, revision = DEFAULT WHERE id = %s", [method, layer.id])


def delete_layer(session: Session, layer: StoredLayer) -> None:
    session.run("DELETE FROM mapaccord.layer WHERE id = %s", [layer.id])


def shapes_query(session: Session, layer: StoredLayer, frame: StoredLayer) -> sql.SQL:
    """A subquery of the layer's `id`, `shape` and `box`, in the frame's coordinate system.

    It is escaped for use in a statement that has parameters.
    """
    return sql.SQL(session.value("SELECT mapaccord._shapes_sql(%s, %s)", [layer.id, frame.id]).replace("%", "%%"))


def srid_for(session: Session, crs: pyproj.CRS) -> int:
    """The system's SRID. One that PostGIS does not know is registered, if the role may do that."""
    if code := code_of(crs):
        known = "SELECT min(srid) FROM spatial_ref_sys WHERE auth_name = %s AND auth_srid::text = %s"
        if srid := session.value(known, code):
            return int(srid)
    wkt = _registered_form(crs)
    registered = "SELECT min(srid) FROM spatial_ref_sys WHERE srtext = %s AND srid >= %s"
    while not (srid := session.value(registered, [wkt, _OUR_SRIDS[0]])):
        if len(wkt) > 2048 or not session.value("SELECT has_table_privilege('spatial_ref_sys', 'INSERT')"):
            _log.warning("%s cannot be added to spatial_ref_sys, so the layer's view has SRID 0.", crs.name)
            return 0
        session.run(
            """
            INSERT INTO spatial_ref_sys (srid, srtext, proj4text)
            SELECT coalesce(max(srid) + 1, %s), %s, '' FROM spatial_ref_sys WHERE srid BETWEEN %s AND %s
            ON CONFLICT DO NOTHING
            """,
            [_OUR_SRIDS[0], wkt, *_OUR_SRIDS],
        )
    return int(srid)


def _registered_form(crs: pyproj.CRS) -> str:
    try:
        return crs.to_wkt("WKT1_GDAL")
    except pyproj.exceptions.CRSError:
        return crs.to_wkt()


def _select(session: Session, condition: str, value: object) -> list[StoredLayer]:
    rows = session.rows(f"SELECT {', '.join(_COLUMNS)} FROM mapaccord.layer WHERE {condition}", [value])
    return [StoredLayer(**row._asdict() | {"fields": [Field(*pair) for pair in row.fields]}) for row in rows]
