"""Arrays as PostgreSQL takes and gives them in bulk."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from mapaccord.arrays import Ints, Shapes

_INTEGER, _TEXT = 23, 25  # The types' OIDs.
_ARRAY_HEADER = struct.Struct(">5i")
_NULL = struct.pack(">i", -1)


def id_array(ids: Ints | Sequence[int]) -> str:
    """The text of an array, which is far quicker to send than a list."""
    return "{" + ",".join(map(str, np.asarray(ids).tolist())) + "}"


def as_ewkb(shapes: Shapes, srid: int) -> list[bytes | None]:
    return list(shapely.to_wkb(shapely.set_srid(shapes, srid), include_srid=True))


def from_wkb(values: Sequence[bytes | None]) -> Shapes:
    return np.asarray(shapely.from_wkb(np.array(values, dtype=object)))


def text_arrays(columns: Sequence[Sequence[str | None]], count: int, encoding: str) -> list[bytes]:
    """For each of `count` rows, its values as a binary text[]."""
    cells = [[_ARRAY_HEADER.pack(1, 1, _TEXT, len(columns), 1)] * count]
    for column in columns:
        texts = {value: value.encode(encoding) for value in set(column) if value is not None}
        cell = {None: _NULL} | {value: len(text).to_bytes(4) + text for value, text in texts.items()}
        cells.append(list(map(cell.__getitem__, column)))
    return list(map(b"".join, zip(*cells, strict=True)))


def decoded(array: bytes | None, kind: str) -> NDArray[Any]:
    """What `array_send` made of numbers with no NULL among them, as a numpy type."""
    cells = (array or b"")[_ARRAY_HEADER.size :]
    return np.frombuffer(cells, [("size", ">i4"), ("value", f">{kind}")])["value"].astype(kind)


def encoded(*columns: tuple[str, NDArray[Any]]) -> bytes:
    """Rows for a binary COPY, of columns that are each a numpy type and values. One of two axes is an integer[]."""
    count = len(columns[0][1])
    cells = [np.full((count, 1), len(columns), ">i2")]
    for kind, values in columns:
        cell = values[:, None] if values.ndim == 1 else _integer_arrays(values)
        cell = np.ascontiguousarray(cell, f">{kind}")
        cells += [np.full((count, 1), cell.shape[1] * cell.itemsize, ">i4"), cell]
    return np.hstack([cell.view(np.uint8) for cell in cells]).tobytes()


def _integer_arrays(values: Ints) -> Ints:
    count, length = values.shape
    header = np.tile([1, 0, _INTEGER, length, 1], (count, 1))
    return np.hstack([header, np.stack([np.full_like(values, 4), values], axis=2).reshape(count, 2 * length)])
