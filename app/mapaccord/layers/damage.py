"""Kinds of damage that GDAL reads past without complaint, losing features."""

import csv
import json
import struct
from collections import deque
from pathlib import Path

from mapaccord.errors import InputError

_HEADER_BYTES = 32
_LONGEST_CELL = 2**31 - 1


def require_whole(path: Path, label: str, driver: str, layer: str) -> None:
    if driver == "ESRI Shapefile":
        _require_promised_sizes(path if path.is_dir() else path.parent, layer)
    elif driver == "CSV" and path.suffix.lower() in (".csv", ".tsv"):
        _require_closed_quotes(path, label)
    elif driver == "GeoJSONSeq" and path.is_file():
        _require_last_record(path, label)


def _require_closed_quotes(path: Path, label: str) -> None:
    csv.field_size_limit(_LONGEST_CELL)
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        delimiter = max(",;\t|", key=file.readline().count)
        file.seek(0)
        rows, last_good_line = csv.reader(file, delimiter=delimiter, strict=True), 0
        try:
            for _ in rows:
                last_good_line = rows.line_num
        except csv.Error as error:
            raise InputError(
                f"{label} cannot be read: a quote on line {last_good_line + 1} is not closed where its cell ends."
            ) from error


def _require_last_record(path: Path, label: str) -> None:
    with path.open("rb") as file:
        last = b"".join(deque((line for line in file if line.strip()), maxlen=1))
    # Records that start with a separator may run over several lines.
    if last.lstrip(b"\x1e").startswith(b"{"):
        try:
            json.loads(last.lstrip(b"\x1e"))
        except ValueError as error:
            raise InputError(f"{label} cannot be read: its last feature was cut short.") from error


def _require_promised_sizes(folder: Path, stem: str) -> None:
    for part in folder.iterdir():
        if part.stem == stem and part.suffix.lower() in (".shp", ".shx", ".dbf"):
            size, promised = part.stat().st_size, _promised_size(part)
            if size < promised:
                raise InputError(
                    f"{part} cannot be read: it has {size:,} bytes, but its header promises {promised:,}.\n"
                    "It was cut short. Copy or download it again."
                )


def _promised_size(part: Path) -> int:
    with part.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        return _HEADER_BYTES
    if part.suffix.lower() == ".dbf":
        records, header_size, record_size = struct.unpack_from("<IHH", header, 4)
        return int(header_size + records * record_size)
    return 2 * int.from_bytes(header[24:28], "big")
