"""Turns a file into a new layer, a layer's replacement or an addition to one."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyproj

from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers import catalogue, storage
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.crs import name_of
from mapaccord.layers.fields import Field, common_type
from mapaccord.layers.geometries import common_geometry_type
from mapaccord.layers.names import position_of
from mapaccord.layers.reading import VectorFile
from mapaccord.layers.staging import Staged, chosen_id_column, id_columns, stage

_log = logging.getLogger("mapaccord")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a setting as the layer has it."""

    crs: pyproj.CRS
    id_column: str | None
    link_column: str | None
    scale: int | None
    source_layer_id: int | None = None


@contextmanager
def stored(
    session: Session, file: VectorFile, name: str, old: StoredLayer | None, settings: Settings
) -> Iterator[tuple[StoredLayer, Staged]]:
    """Store a new layer, or replace the old one.

    Readers go on seeing the old features during the block, so that is the place for slow work.
    """
    if old and settings.id_column is None and old.id_column and position_of(old.id_column, id_columns(file)) is None:
        _log.warning("%s has no column %s, so its feature numbers are the ids now.", file.label, old.id_column)
        old = replace(old, id_column=None)
    staged = stage(session, file, _described(session, file, name, old, settings))
    storage.index(session, staged.layer)
    catalogue.save_layer(session, staged.layer)
    yield staged.layer, staged
    storage.publish(session, staged.layer)
    if old:
        storage.drop_table(session, old)


@contextmanager
def appended(
    session: Session, file: VectorFile, old: StoredLayer, settings: Settings
) -> Iterator[tuple[StoredLayer, Staged]]:
    """Add to a layer, converting to its coordinate system and widening its columns as need be."""
    addition = _described(session, file, old.name, old, settings)
    same_ids = (addition.id_column or "").casefold() == (old.id_column or "").casefold()
    if not same_ids or addition.source_layer_id != old.source_layer_id:
        raise InputError(f"--append cannot change the --id or --from of {old.name}. Leave them out, or use --replace.")
    staged = stage(session, file, addition, first_number=None if old.id_column else storage.next_number(session, old))
    if repeats := storage.shared_ids(session, old, staged.layer):
        raise InputError(
            f"{file.label} repeats ids that {old.name} already has: {', '.join(repeats)}.\n"
            "Leave those features out with --where, or use --replace."
        )
    fields, places = _merged_fields(old.fields, file.fields)
    added_type = staged.tally.geometry_type or old.geometry_type
    layer = replace(
        old,
        fields=fields,
        features=old.features + staged.layer.features,
        geometry_type=common_geometry_type(old.geometry_type, added_type) if old.features else added_type,
        link_column=addition.link_column,
        scale=addition.scale,
    )
    storage.append(session, old, staged.layer, layer, places)
    catalogue.save_layer(session, layer)
    yield layer, staged


def _described(
    session: Session, file: VectorFile, name: str, old: StoredLayer | None, settings: Settings
) -> StoredLayer:
    id_column = settings.id_column or (old and old.id_column)
    same_source = old is not None and old.source_layer_id == settings.source_layer_id
    return StoredLayer(
        id=old.id if old else catalogue.next_layer_id(session),
        name=name,
        storage=storage.new_table_name(session),
        crs=settings.crs.to_wkt(),
        crs_name=name_of(settings.crs),
        srid=catalogue.srid_for(session, settings.crs),
        scale=settings.scale or (old.scale if old else None),
        geometry_type="Geometry",
        fields=file.fields,
        features=0,
        id_column=chosen_id_column(file, id_column) if id_column else None,
        source_layer_id=settings.source_layer_id,
        link_column=settings.link_column or (old.link_column if old and same_source else None),
        lineage=None,
    )


def _merged_fields(old: list[Field], added: list[Field]) -> tuple[list[Field], list[int]]:
    """The fields of both, and where each added one stands among them."""
    merged, places = list(old), []
    for field in added:
        place = position_of(field.name, [each.name for each in old])
        if place is None or place in places:
            place = len(merged)
            merged.append(field)
        merged[place] = Field(merged[place].name, common_type(merged[place].type, field.type))
        places.append(place)
    return merged, places
