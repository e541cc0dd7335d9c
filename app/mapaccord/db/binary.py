"""Fields in the format of binary COPY, for rows that are put together from pieces which many of them share."""

import struct
from collections.abc import Iterable, Sequence

NULL = b"\xff\xff\xff\xff"
_TEXT_OID = 25
_length = struct.Struct(">i").pack


def field(data: bytes) -> bytes:
    return _length(len(data)) + data


def row_start(fields: int) -> bytes:
    return struct.pack(">h", fields)


def boolean(value: bool) -> bytes:
    return field(bytes([value]))


def smallint(value: int) -> bytes:
    return field(struct.pack(">h", value))


def texts(values: Iterable[str], encoding: str) -> list[bytes]:
    return [_length(len(data)) + data for data in (value.encode(encoding) for value in values)]


def text_array(values: Sequence[str] | None, encoding: str) -> bytes:
    if not values:
        return NULL
    return field(struct.pack(">5i", 1, 0, _TEXT_OID, len(values), 1) + b"".join(texts(values, encoding)))
