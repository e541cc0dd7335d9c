"""GeoPackage, in which GDAL takes every time for UTC, whether or not the file says so."""

from dataclasses import replace
from typing import Any

import pyogrio

from mapaccord.layers.sources import Source


def inspected(source: Source, info: dict[str, Any]) -> Source:
    moments = [name for name, kind in zip(info["fields"], info["ogr_types"], strict=True) if kind == "OFTDateTime"]
    return replace(source, zoneless=[name for name in moments if not _names_a_zone(source, info["layer_name"], name)])


def _names_a_zone(source: Source, layer: str, column: str) -> bool:
    quoted = column.replace('"', '""')
    zoned = f"""substr("{quoted}", 17) GLOB '*[-+Z]*'"""
    _, table = pyogrio.read_arrow(
        source.path, layer=layer, columns=[column], where=zoned, read_geometry=False, max_features=1
    )
    return bool(len(table))
