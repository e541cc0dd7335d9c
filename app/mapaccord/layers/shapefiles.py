"""GDAL reads a shapefile that was cut short without complaint, so its headers are checked here."""

import struct
from pathlib import Path

from mapaccord.errors import InputError

_HEADER_BYTES = 32


def require_whole(folder: Path, stem: str) -> None:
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
