"""Works out which source features each derived feature stands for."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from psycopg.sql import Composable

from mapaccord.arrays import Floats, Shapes
from mapaccord.consistency.matching import Matches, leeway, match_by_nearness, match_by_overlap
from mapaccord.consistency.repository import links, tiles
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import NotFoundError
from mapaccord.layers import catalogue
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.crs import ground_of
from mapaccord.layers.names import listed
from mapaccord.progress import progress_bar
from mapaccord.relations.anatomy import centres

_log = logging.getLogger("mapaccord")
_DISPLACEMENT_ON_PAPER = 0.001  # Metres: a millimetre at the derived layer's scale.
_USUAL_SCALE = 25_000

_Matcher = Callable[[Shapes, Shapes, Floats], Matches]


@dataclass(frozen=True, kw_only=True)
class Lineage:
    """How a derived layer is linked to its source. `method` is column, ids or geometry."""

    layer: str
    source: str
    method: str
    column: str | None
    linked: int
    sources: int
    unlinked: int
    omitted: int


def set_link(layer: str, derived_id: str | int, source_ids: Sequence[str | int], *, db: Database = None) -> Lineage:
    """Say which sources a derived feature stands for, in place of what was found. An empty list unlinks it.

    The correction outlasts a reload, if both layers have an id column.
    """
    sources = [source_ids] if isinstance(source_ids, str | int) else source_ids
    with transaction(db) as session:
        links.set_link(session, layer, str(derived_id), [str(source) for source in sources])
        return lineage_of(session, catalogue.require_layer(session, layer))


def link_layer(session: Session, layer: StoredLayer, source: StoredLayer) -> Lineage:
    """Replace all of a derived layer's links."""
    links.delete_links(session, layer)
    if layer.link_column is None:
        method = _link_by_ids_or_geometry(session, layer, source)
    else:
        holder = _holder_of(layer.link_column, layer, source)
        links.link_by_column(session, layer, source, holder, layer.link_column)
        method = "column"
    links.finish_links(session, layer)
    catalogue.set_lineage_method(session, layer, method)
    if method == "ids" and (doubted := links.count_links(session, layer).by_geometry):
        _log.warning(
            "%d features of %s do not lie where the feature of %s with their id does, and were linked by "
            "geometry instead. See the view mapaccord.links.",
            *(doubted, layer.name, source.name),
        )
    return lineage_of(session, catalogue.layer_by_id(session, layer.id))


def lineage_of(session: Session, layer: StoredLayer) -> Lineage:
    source, counts = catalogue.source_of(session, layer), links.count_links(session, layer)
    assert source is not None
    return Lineage(
        layer=layer.name,
        source=source.name,
        method=layer.lineage or "",
        column=layer.link_column,
        linked=counts.linked,
        sources=counts.sources,
        unlinked=layer.features - counts.linked,
        omitted=source.features - counts.sources,
    )


def _holder_of(column: str, layer: StoredLayer, source: StoredLayer) -> StoredLayer:
    """The layer that has the link column. For aggregates it is often the source: a house names its block."""
    if layer.has_field(column):
        return layer
    if layer.id_column and source.has_field(column) and column.casefold() != (source.id_column or "").casefold():
        return source
    raise NotFoundError(
        f"The layer {layer.name} has no column named {column!r} to link it to {source.name}.\n"
        f"It has: {listed(layer.field_names)}."
    )


def _link_by_ids_or_geometry(session: Session, layer: StoredLayer, source: StoredLayer) -> str:
    displacement = _DISPLACEMENT_ON_PAPER * (layer.scale or _USUAL_SCALE)
    with links.match_tables(session):
        everything = tiles.features_query(session, layer, source)
        for rows in _match(session, everything, source, displacement, match_by_overlap):
            links.add_overlaps(session, rows)
        left_over = links.unmatched_query(session, layer, source)
        for rows in _match(session, left_over, source, displacement, match_by_nearness):
            links.add_near_candidates(session, rows)
        links.pair_off_near_candidates(session)

        if layer.id_column and source.id_column:
            radius = _in_units(displacement, np.array([links.middle_of(session, source)]), source).item()
            if links.link_by_ids(session, layer, source, radius):
                return "ids"
        links.link_by_geometry(session, layer)
        return "geometry"


def _match(
    session: Session, derived: Composable, source: StoredLayer, displacement: float, matcher: _Matcher
) -> Iterator[Iterator[tuple[Any, ...]]]:
    """For each tile of the derived features, rows of derived id, source id, score and weight."""
    with (
        tiles.tiled(session, derived, searched=False) as pool,
        tiles.feature_pool(session, source, source) as sources,
        progress_bar(f"Finding sources in {source.name}", tiles.size_of(session, pool)) as advance,
    ):
        for tile in tiles.tiles_of(session, pool):
            ours = tile.subjects
            radius = _in_units(displacement, centres(ours.source), source)
            batches = tiles.neighbours_of(session, tile, sources, float(leeway(ours.source, radius).max()))
            theirs = tiles.as_subjects(sorted(row for batch in batches for row in batch))
            found = matcher(ours.source, theirs.source, radius)
            yield zip(ours.keys[found.derived], theirs.keys[found.source], found.score, found.weight, strict=True)
            advance(len(ours))


def _in_units(metres: float, places: Floats, layer: StoredLayer) -> Floats:
    return np.asarray(metres / np.sqrt(ground_of(layer.crs).metres_per_unit(places).prod(axis=1)))
