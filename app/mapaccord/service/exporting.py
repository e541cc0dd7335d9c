"""Writes a layer, or a check's verdicts, to a file."""

import logging
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mapaccord.consistency.repository import checks
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.layers import exporting, storage
from mapaccord.layers.exporting import Export
from mapaccord.layers.fields import Field
from mapaccord.layers.names import hold_name
from mapaccord.layers.writing import driver_for
from mapaccord.service.lookup import layer_or_check

_log = logging.getLogger("mapaccord")
# A shapefile's column names have ten characters at most.
_SHORT_NAMES = {
    "derived_ids": "deriv_ids",
    "other_layer": "other_lyr",
    "source_relation": "source_rel",
    "derived_relation": "deriv_rel",
    "source_matrix": "source_mat",
    "derived_matrix": "deriv_mat",
    "derived_name": "deriv_name",
    "by_comparison": "by_compar",
    "by_distance": "by_dist",
}


@dataclass(frozen=True, kw_only=True)
class ExportResult:
    name: str
    path: Path
    rows: int


def export(name: str, path: str | PathLike[str], *, db: Database = None) -> ExportResult:
    """Write a layer's features, or a check's verdicts with the worst first, to a file.

    The suffix decides the format: .gpkg, .geojson, .shp or .csv. An existing file is replaced,
    except that a GeoPackage keeps its other layers.
    """
    path = Path(path)
    short_names = _SHORT_NAMES if driver_for(path) == "ESRI Shapefile" else {}
    with transaction(db) as session:
        hold_name(session, name)
        if layer := layer_or_check(session, name):
            what = Export(name, layer.fields, layer.geometry_type, layer, storage.features_query(session, layer))
        else:
            what = _verdicts(session, name, short_names)
        return ExportResult(name=name, path=path, rows=exporting.write_query(session, what, path))


def _verdicts(session: Session, name: str, short_names: dict[str, str]) -> Export:
    check = checks.require_check(session, name)
    if check.stale:
        _log.warning("A layer of the check %s has changed since it ran. These are the old verdicts.", name)
    fields = [Field(short_names.get(field.name, field.name), field.type) for field in checks.VERDICT_FIELDS]
    return Export(name, fields, "Point", checks.definition_of(session, check).source, checks.verdicts_query(check.id))
