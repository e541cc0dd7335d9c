"""Streams one layer of a vector file, in batches."""

import codecs
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio
import pyproj
import shapely

from mapaccord.arrays import Floats, Texts
from mapaccord.errors import InputError, NotFoundError
from mapaccord.layers.crs import declared_crs
from mapaccord.layers.damage import require_whole
from mapaccord.layers.fields import Field, python_values, sql_type
from mapaccord.layers.gdal import GdalMessages, undecodable
from mapaccord.layers.names import listed, not_found, position_of

_BATCH_SIZE = 10_000
_TABLE_SUFFIXES = (".csv", ".tsv")
_TEXT_SUFFIXES = (*_TABLE_SUFFIXES, ".geojson", ".json", ".geojsonl")
_TABLE_GEOMETRY = (
    {"KEEP_GEOM_COLUMNS": "NO"},  # GDAL finds a column WKT by itself.
    {"X_POSSIBLE_NAMES": "x,lon,lng,longitude,easting", "Y_POSSIBLE_NAMES": "y,lat,latitude,northing"},
    {"GEOM_POSSIBLE_NAMES": "geom,geometry,the_geom", "KEEP_GEOM_COLUMNS": "NO"},
)


@dataclass(frozen=True)
class Batch:
    numbers: list[int]  # The file's own feature numbers.
    columns: list[list[Any]]
    wkb: Texts


class VectorFile:
    def __init__(self, label: str, info: dict[str, Any], stream: pa.RecordBatchReader, messages: GdalMessages) -> None:
        self.label = label
        self.crs: pyproj.CRS | None = declared_crs(info["crs"])
        self.number_column: str = info["fid_column"]
        self._is_table = info["driver"] == "CSV"
        self.size: int | None = None if info["features"] < 0 or self._is_table else info["features"]
        self._stream, self._messages = stream, messages
        names, geometry = stream.schema.names, info["geometry_name"] or "wkb_geometry"
        self._geometry = max(position for position, name in enumerate(names) if name == geometry)
        # The feature numbers come first. GDAL keeps any further geometry column as WKB.
        self._attributes = [position for position in range(1, len(names)) if position != self._geometry]
        self.fields = [Field(names[at], sql_type(stream.schema.types[at])) for at in self._attributes]

    def batches(self) -> Iterator[Batch]:
        while (batch := self._next_batch()) is not None:
            numbers = batch.column(0).to_pylist()
            columns = [self._values(batch, position) for position in self._attributes]
            read = Batch(numbers, columns, np.array(batch.column(self._geometry).to_pylist(), dtype=object))
            yield _without_blank_rows(read) if self._is_table else read

    def sample_bounds(self) -> Floats | None:
        """The extent of the next batch, which it uses up. Some formats' headers give a false one."""
        batch = self._next_batch()
        wkb = [] if batch is None else batch.column(self._geometry).to_pylist()
        try:
            bounds = shapely.bounds(shapely.from_wkb(np.array(wkb, dtype=object), on_invalid="ignore"))
        except NotImplementedError:
            return None
        return total_bounds(bounds)

    def _next_batch(self) -> pa.RecordBatch | None:
        with self._messages.caught():
            return next(self._stream, None)

    def _values(self, batch: pa.RecordBatch, position: int) -> list[Any]:
        try:
            return python_values(batch.column(position))
        except UnicodeDecodeError as error:
            raise undecodable(self.label, error, f"the column {batch.schema.names[position]}") from error


def _without_blank_rows(batch: Batch) -> Batch:
    """Spreadsheets leave rows of nothing but separators."""
    rows = zip(batch.wkb, *batch.columns, strict=True)
    filled = [any(str(value).strip() for value in row if value is not None) for row in rows]
    columns = [list(compress(column, filled)) for column in batch.columns]
    return Batch(list(compress(batch.numbers, filled)), columns, batch.wkb[filled])


def total_bounds(bounds: Floats) -> Floats | None:
    bounds = bounds[np.isfinite(bounds).all(axis=1)]
    return np.hstack([bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)]) if len(bounds) else None


@contextmanager
def open_vector_file(path: Path, *, layer: str | None, encoding: str | None, where: str | None) -> Iterator[VectorFile]:
    if not path.exists():
        raise NotFoundError(f"There is no file {path}.\nLooked in {path.absolute().parent}.")
    label = str(path)
    messages = GdalMessages(label, "cannot be read")
    with ExitStack() as stack:
        with messages.caught():
            readable, options = _decoded(path, encoding, stack)
            options["layer"] = _chosen_layer(readable, label, layer)
            info = _describe(readable, label, options)
        require_whole(readable, label, info["driver"], options["layer"])
        if where:
            info["features"] = -1
            columns = f"\nIts columns are: {listed(info['fields'])}."
            messages = GdalMessages(label, f"cannot be read with --where {where!r}", columns)
        with messages.caught():
            meta, stream = stack.enter_context(
                pyogrio.open_arrow(
                    readable, where=where, return_fids=True, batch_size=_BATCH_SIZE, use_pyarrow=True, **options
                )
            )
            file = VectorFile(label, info | {"geometry_name": meta["geometry_name"]}, stream, messages)
        yield file


def _decoded(path: Path, encoding: str | None, stack: ExitStack) -> tuple[Path, dict[str, Any]]:
    """A path that GDAL decodes rightly, and the options that it needs for that."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is no known encoding. Expected one such as UTF-8 or CP1252.") from None
    if path.suffix.lower() not in _TEXT_SUFFIXES:
        return path.absolute(), {"encoding": encoding} if encoding else {}
    encoding = encoding or _marked_encoding(path)
    if encoding is None:
        return path.absolute(), {}
    # GDAL reads these formats as UTF-8 only.
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name
    try:
        with path.open(encoding=encoding, newline="") as old, copy.open("w", encoding="utf-8", newline="") as new:
            shutil.copyfileobj(old, new)
    except UnicodeDecodeError as error:
        raise undecodable(str(path), error, "its text") from error
    for sidecar in filter(Path.exists, (path.with_suffix(".prj"), path.with_suffix(".csvt"))):
        shutil.copy(sidecar, copy.parent)
    return copy, {}


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(4)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    return "utf-16" if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else None


def _chosen_layer(path: Path, label: str, wanted: str | None) -> str:
    found = pyogrio.list_layers(path)
    names = [name for name, kind in found if kind is not None] or [name for name, _ in found]
    if wanted is None:
        if len(names) != 1:
            raise InputError(f"{label} has {len(names)} layers: {listed(names)}.\nChoose one with --layer.")
        return str(names[0])
    if (position := position_of(wanted, names)) is None:
        raise not_found("layer", wanted, label, names)
    return str(names[position])


def _describe(path: Path, label: str, options: dict[str, Any]) -> dict[str, Any]:
    """What GDAL knows of the layer. For a table, `options` gains what finds its geometry."""
    is_table = path.suffix.lower() in _TABLE_SUFFIXES
    for geometry_options in _TABLE_GEOMETRY if is_table else ({},):
        info: dict[str, Any] = pyogrio.read_info(path, **options, **geometry_options)
        if info["geometry_type"] is not None:
            options.update(geometry_options)
            return info
    expected = "\nExpected a first row that names a column WKT, or columns x and y." if is_table else ""
    raise InputError(f"{label} has no geometry. Its columns are: {listed(info['fields'])}.{expected}")
