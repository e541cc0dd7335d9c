"""What GDAL says while it works, passed on as our own warnings and errors."""

import glob
import logging
import re
import shutil
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyogrio
from pyogrio import _geometry, errors

from mapaccord.errors import InputError
from mapaccord.layers.scratch import scratch_folder

_log = logging.getLogger("mapaccord")
_MOST_WARNINGS = 5
_FAILURES = (errors.DataLayerError, errors.DataSourceError, pa.ArrowException, OSError, ValueError)
# pyogrio says this of the layer's declared type, but the geometries keep their M.
_UNTRUE = "Measured (M) geometry types are not supported"
_catching = threading.RLock()  # catch_warnings changes state that all threads share.


@cache
def widen_what_is_read() -> None:
    """Lift two refusals of files that are sound."""
    # pyogrio streams any geometry, but refuses a layer that is declared to hold curves, surfaces or TINs.
    for code in range(13, 18):
        for axes in range(0, 4000, 1000):
            _geometry.GEOMETRY_TYPES.setdefault(axes + code, "Unknown")
    # GDAL's own bound, in megabytes, is reached by one detailed coastline.
    if pyogrio.get_gdal_config_option("OGR_GEOJSON_MAX_OBJ_SIZE") is None:
        pyogrio.set_gdal_config_options({"OGR_GEOJSON_MAX_OBJ_SIZE": "5000"})


@contextmanager
def plain_path(path: Path) -> Iterator[Path]:
    """One to read or write in its place. pyogrio takes a path with ! or ; for an address, and opens another file."""
    if not re.search("[!;]", str(path)):
        yield path
        return
    stem = re.sub("[!;]", "_", path.stem)
    with scratch_folder() as folder:
        for part in path.parent.glob(f"{glob.escape(path.stem)}*"):
            (folder / part.name.replace(path.stem, stem, 1)).symlink_to(part)
        yield folder / f"{stem}{path.suffix}"
        for written in [each for each in folder.iterdir() if not each.is_symlink()]:
            shutil.move(written, path.with_name(written.name.replace(stem, path.stem, 1)))


class GdalMessages:
    """The messages about one file. `failure` starts the sentence of an error, and `advice` follows it."""

    def __init__(self, label: str, failure: str, advice: str = "") -> None:
        self._label, self._failure, self._advice = label, failure, advice
        self._seen: set[str] = set()

    @contextmanager
    def caught(self) -> Iterator[None]:
        with _catching, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                yield
            except UnicodeDecodeError as error:
                raise undecodable(self._label, error, "a name in it") from error
            except _FAILURES as error:
                # GDAL's advice to prefix the path with a driver means nothing here.
                cause = re.sub(r"\.?; It might help.*", "", str(error), flags=re.DOTALL)
                raise InputError(f"{self._label} {self._failure}: {cause}{self._advice}") from error
        for warning in caught:
            self._pass_on(str(warning.message))

    def _pass_on(self, message: str) -> None:
        if _UNTRUE in message or message in self._seen or len(self._seen) > _MOST_WARNINGS:
            return
        self._seen.add(message)
        _log.warning("%s: %s", self._label, message if len(self._seen) <= _MOST_WARNINGS else "GDAL warned of more.")


def undecodable(label: str, error: UnicodeDecodeError, where: str) -> InputError:
    sample = error.object[max(error.start - 15, 0) : error.end + 15]
    return InputError(
        f"{label} is not in {error.encoding.upper()}: {where} holds {sample!r}.\n"
        "Name its encoding with --encoding, for example --encoding CP949 or --encoding CP1252."
    )
