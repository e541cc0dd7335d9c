"""Loads a vector file as a layer, and keeps the lineage of all that it touches current."""

import dataclasses
import logging
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mapaccord.consistency.lineage import Lineage, link_layer
from mapaccord.consistency.repository import checks, links
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers import catalogue, storing
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.names import claim_name
from mapaccord.layers.reading import VectorFile, open_vector_file
from mapaccord.layers.staging import Staged, chosen_crs
from mapaccord.layers.storing import Settings

_log = logging.getLogger("mapaccord")
_LARGEST_SCALE = 2**31 - 1


@dataclass(frozen=True, kw_only=True)
class LoadResult:
    """What a load stored. `features` is the layer's total; the other counts are of this file."""

    name: str
    features: int
    loaded: int
    geometry_type: str
    crs: str
    null_geometries: int
    empty_geometries: int
    repaired: int
    lineage: Lineage | None


def load(
    path: str | PathLike[str],
    name: str,
    *,
    layer: str | None = None,
    id_column: str | None = None,
    source: str | None = None,
    link_column: str | None = None,
    crs: str | int | None = None,
    encoding: str | None = None,
    where: str | None = None,
    scale: int | None = None,
    replace: bool = False,
    append: bool = False,
    db: Database = None,
) -> LoadResult:
    """Store any vector file that GDAL reads as the layer `name`.

    `layer` chooses among a file's layers, and `where` among its features. `id_column` holds the
    ids that verdicts will show; without it they are the file's feature numbers. `crs` says what
    the coordinates are in, and converts nothing. `scale` is the denominator, such as 50000.

    `source` makes it a derived layer. Its lineage comes from `link_column`, or else from shared
    ids, or else from the geometry.

    With `replace` or `append`, the layer keeps the id column, source, link column and scale that
    are not given again.
    """
    if replace and append:
        raise InputError("--replace and --append exclude each other. Give one of them.")
    if scale is not None and not 0 < scale <= _LARGEST_SCALE:
        raise InputError(f"Expected the scale's denominator, such as 50000, but got {scale}.")
    with open_vector_file(Path(path), layer=layer, encoding=encoding, where=where) as file:
        settings = Settings(crs=chosen_crs(file, crs), id_column=id_column, link_column=link_column, scale=scale)
        with transaction(db) as session:
            claim_name(session, name)
            parent = _source_for(session, name, source)
            old = _existing(session, name, may_exist=replace or append)
            if link_column is not None and parent is None:
                raise InputError("--link names the column that leads to the source layer, so it needs --from.")
            settings = dataclasses.replace(settings, source_layer_id=parent.id if parent else None)
            return _store(session, file, name, settings, old, append=append)


def _source_for(session: Session, name: str, wanted: str | None) -> StoredLayer | None:
    """The source that is asked for, or else the one that the layer already has."""
    if wanted is None:
        old = catalogue.find_layer(session, name)
        return old and catalogue.source_of(session, old, "FOR SHARE")
    source = catalogue.require_layer(session, wanted, "FOR SHARE")
    ancestor: StoredLayer | None = source
    while ancestor is not None:
        if ancestor.name == name:
            raise InputError(f"{name} cannot derive from {wanted}: it would be its own source.")
        ancestor = catalogue.source_of(session, ancestor)
    return source


def _existing(session: Session, name: str, *, may_exist: bool) -> StoredLayer | None:
    if name in checks.check_names(session):
        raise InputError(f"{name} is the name of a check. Give the layer another, or drop the check.")
    old = catalogue.find_layer(session, name, "FOR UPDATE")
    if old is not None and not may_exist:
        raise InputError(
            f"There is already a layer named {name}, with {old.features:,} features.\n"
            "Add --replace to put the file in its place, or --append to add to it."
        )
    return old


def _store(
    session: Session, file: VectorFile, name: str, settings: Settings, old: StoredLayer | None, *, append: bool
) -> LoadResult:
    if old and append:
        storing_it = storing.appended(session, file, old, settings)
    else:
        storing_it = storing.stored(session, file, name, old, settings)
    with storing_it as (layer, staged):
        children = catalogue.derived_from(session, layer)
        if old and not append:
            _forget_corrections(session, old, layer, children)
        source = catalogue.source_of(session, layer)
        lineage = link_layer(session, layer, source) if source else None
        for child in children:
            link_layer(session, child, layer)
    _warn(layer, staged, lineage)
    return LoadResult(
        name=layer.name,
        features=layer.features,
        loaded=staged.layer.features,
        geometry_type=layer.geometry_type,
        crs=layer.crs_name,
        null_geometries=staged.tally.null,
        empty_geometries=staged.tally.empty,
        repaired=len(staged.flawed),
        lineage=lineage,
    )


def _forget_corrections(session: Session, old: StoredLayer, new: StoredLayer, children: list[StoredLayer]) -> None:
    """Corrected links name features by id, so they go when the ids may mean other features."""
    same_ids = new.id_column is not None and new.id_column.casefold() == (old.id_column or "").casefold()
    affected = [] if same_ids else [new, *children]
    if same_ids and old.source_layer_id != new.source_layer_id:
        affected = [new]
    for layer in affected:
        if count := links.delete_corrections(session, layer):
            _log.warning("%d corrected links of %s were dropped, because the ids changed.", count, layer.name)


def _warn(layer: StoredLayer, staged: Staged, lineage: Lineage | None) -> None:
    if not staged.layer.features:
        _log.warning("No features were loaded into %s.", layer.name)
    if staged.flawed:
        _log.warning(
            "Invalid geometry in %s, repaired for judging: %s. See the view mapaccord.repaired.",
            layer.name,
            ", ".join(staged.flawed[:10]) + (f" and {len(staged.flawed) - 10} more" if staged.flawed[10:] else ""),
        )
    if lineage and layer.features and not lineage.linked:
        _log.warning("No feature of %s could be linked to one of %s.", layer.name, lineage.source)
