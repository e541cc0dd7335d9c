"""The SQL of checks: their definitions and their verdicts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from psycopg import sql

from mapaccord.consistency.judging import Verdicts
from mapaccord.consistency.terms import Method, Rule
from mapaccord.db.session import Row, Session, in_schema
from mapaccord.layers import catalogue, storage
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.fields import Field
from mapaccord.layers.names import hold_name, not_found

# Conflicts first; among them a new interior before a new edge, and then the larger.
WORST_FIRST = (
    "array_position(ARRAY['conflict', 'weakened'], v.finding), v.cause NOT LIKE '%%interior',"
    " v.size DESC, v.neighbour, v.subject, v.other_subject"
)


@dataclass(frozen=True)
class Neighbour:
    layer: StoredLayer
    derived: StoredLayer | None

    def __str__(self) -> str:
        return f"{self.layer.name}:{self.derived.name}" if self.derived else self.layer.name


@dataclass(frozen=True, kw_only=True)
class Definition:
    name: str
    layer: StoredLayer
    source: StoredLayer
    neighbours: list[Neighbour]
    method: Method
    tolerance: float

    @property
    def layers(self) -> list[StoredLayer]:
        """Every layer that the check reads, each once."""
        others = [layer for each in self.neighbours for layer in (each.layer, each.derived) if layer]
        return list({layer.id: layer for layer in (self.source, self.layer, *others)}.values())


def check_names(session: Session) -> list[str]:
    return session.column("SELECT name FROM mapaccord.consistency_check ORDER BY name")


def checks_using(session: Session, layer: StoredLayer) -> list[str]:
    query = """
        SELECT name FROM mapaccord.consistency_check c
        WHERE %s IN (SELECT id FROM mapaccord._layers_of(c.id)) ORDER BY name
    """
    return session.column(query, [layer.id])


def require_check(session: Session, name: str) -> Row:
    """A check's row of the view `checks`. It and its layers are not replaced until the transaction ends."""
    hold_name(session, name)
    layers = "SELECT l.name FROM mapaccord.consistency_check c, mapaccord._layers_of(c.id) l WHERE c.name = %s"
    for layer in session.column(f"{layers} ORDER BY l.id", [name]):
        hold_name(session, layer)
    if found := session.row("SELECT * FROM mapaccord.checks WHERE name = %s", [name]):
        return found
    raise not_found("check", name, "The database", check_names(session))


def definition_of(session: Session, check: Row) -> Definition:
    """The definition behind a row of `require_check`."""
    query = "SELECT layer_id, derived_layer_id FROM mapaccord.neighbour WHERE check_id = %s ORDER BY position"
    return Definition(
        name=check.name,
        layer=catalogue.require_layer(session, check.layer),
        source=catalogue.require_layer(session, check.source_layer),
        neighbours=[
            Neighbour(catalogue.layer_by_id(session, layer), derived and catalogue.layer_by_id(session, derived))
            for layer, derived in session.rows(query, [check.id])
        ],
        method=Method(check.method),
        tolerance=check.tolerance,
    )


def define(session: Session, check: Definition) -> int:
    """Store a definition, with no verdicts, in place of any of that name. Return its id."""
    srid = check.source.srid
    old_srid = session.value("SELECT srid FROM mapaccord.consistency_check WHERE name = %s", [check.name])
    check_id: int = session.value(
        """
        INSERT INTO mapaccord.consistency_check (name, layer_id, method, tolerance, srid) VALUES (%s, %s, %s, %s, %s)
        ON CONFLICT (name) DO UPDATE
        SET layer_id = excluded.layer_id, method = excluded.method, tolerance = excluded.tolerance, srid = excluded.srid
        RETURNING id
        """,
        [check.name, check.layer.id, check.method.value, check.tolerance, srid],
    )
    for table in "verdict", "neighbour":
        session.run(f"DELETE FROM mapaccord.{table} WHERE check_id = %s", [check_id])
    for position, neighbour in enumerate(check.neighbours):
        derived_id = neighbour.derived and neighbour.derived.id
        session.run(
            "INSERT INTO mapaccord.neighbour VALUES (%s, %s, %s, %s)",
            [check_id, position, neighbour.layer.id, derived_id],
        )
    if old_srid != srid:
        storage.drop_view(session, in_schema(f"check_{check.name}"))
        session.run("CALL mapaccord._create_check_view(%s, %s)", [check.name, srid])
    return check_id


def add_verdicts(session: Session, check_id: int, position: int, srid: int, verdicts: Verdicts) -> None:
    count, decisions, methods = len(verdicts.features), verdicts.decisions, verdicts.comparison.methods
    by_methods, troubled = verdicts.comparison.rule == Rule.COLLAPSED_TO_LINE, decisions.cause != ""
    nulls = np.full(count, None)
    columns: dict[tuple[str, str], Any] = {
        ("check_id", "int4"): np.full(count, check_id),
        ("neighbour", "int2"): np.full(count, position),
        ("subject", "text"): verdicts.features.keys,
        ("other_subject", "text"): verdicts.others.keys,
        ("parts", "text[]"): verdicts.features.parts,
        ("other_parts", "text[]"): verdicts.others.parts,
        ("source_matrix", "text"): verdicts.source_matrix,
        ("derived_matrix", "text"): verdicts.derived_matrix,
        ("rule", "text"): verdicts.comparison.rule,
        ("swapped", "bool"): decisions.swapped,
        ("by_comparison", "bool"): np.where(by_methods, methods.by_comparison, nulls),
        ("by_distance", "bool"): np.where(by_methods, methods.by_distance, nulls),
        ("by_union", "bool"): np.where(by_methods, methods.by_union, nulls),
        ("distance", "int2"): np.where(by_methods, methods.distance, nulls),
        ("gained", "bool"): decisions.gained,
        ("finding", "text"): decisions.finding,
        ("cause", "text"): np.where(troubled, decisions.cause, nulls),
        ("size", "float4"): np.where(troubled, verdicts.sizes, nulls),
        ("geom", "bytea"): shapely.to_wkb(shapely.set_srid(verdicts.places, srid), include_srid=True),
    }
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    session.copy(in_schema("verdict"), dict(list(columns)), rows)


def mark_judged(session: Session, check_id: int) -> None:
    session.run("ANALYZE (SKIP_LOCKED) mapaccord.verdict (check_id, neighbour, finding)")
    session.run(
        """
        UPDATE mapaccord.consistency_check c
        SET judged_at = clock_timestamp(), revision = (SELECT max(revision) FROM mapaccord._layers_of(c.id))
        WHERE id = %s
        """,
        [check_id],
    )


def delete_check(session: Session, name: str) -> None:
    storage.drop_view(session, in_schema(f"check_{name}"))
    check_id = session.value("DELETE FROM mapaccord.consistency_check WHERE name = %s RETURNING id", [name])
    session.run("DELETE FROM mapaccord.verdict WHERE check_id = %s", [check_id])


def summary_of(session: Session, name: str) -> list[Row]:
    return session.rows("SELECT * FROM mapaccord.summary WHERE check_name = %s ORDER BY id", [name])


def count_repaired(session: Session, layers: list[StoredLayer]) -> int:
    return sum(session.value(sql.SQL("SELECT count(flaw) FROM {}").format(layer.table)) for layer in layers)


VERDICT_FIELDS = [
    *(Field(name, "text") for name in ("source_id", "derived_ids", "other_layer", "other_id", "finding", "reason")),
    *(Field(f"{side}_{what}", "text") for what in ("relation", "matrix") for side in ("source", "derived")),
    Field("derived_name", "text"),
    Field("rule", "text"),
    *(Field(f"by_{method}", "boolean") for method in Method),
    Field("distance", "integer"),
    Field("size", "real"),
]


def verdicts_query(check_id: int) -> sql.Composed:
    """A query of VERDICT_FIELDS and then `geom`, worst first. It is escaped for use with parameters."""
    columns = [
        "array_to_string(shown.derived_ids, ',') AS derived_ids" if name == "derived_ids" else f"shown.{name}"
        for name, _ in VERDICT_FIELDS
    ]
    query = f"""
        SELECT {", ".join(columns)}, shown.geom
        FROM mapaccord.verdict v JOIN mapaccord.verdicts shown USING (id) WHERE v.check_id = {{}} ORDER BY {WORST_FIRST}
    """
    return sql.SQL(query).format(check_id)
