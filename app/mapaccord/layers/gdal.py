"""What GDAL says while it works, passed on as our own warnings and errors."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pyogrio import errors

from mapaccord.errors import InputError

_log = logging.getLogger("mapaccord")
_MOST_WARNINGS = 5
_FAILURES = (
    errors.CRSError,
    errors.DataLayerError,
    errors.DataSourceError,
    pa.ArrowException,
    OSError,
    ValueError,
)
# pyogrio says this of the layer's declared type, but the geometries keep their M.
_UNTRUE = "Measured (M) geometry types are not supported"


@contextmanager
def gdal_messages(label: str, action: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except UnicodeDecodeError as error:
            raise undecodable(label, error, "a field's name") from error
        except _FAILURES as error:
            # GDAL's advice to prefix the path with a driver means nothing here.
            cause = re.sub(r"\.?; It might help.*", "", str(error), flags=re.DOTALL)
            raise InputError(f"{label} cannot be {action}: {cause}") from error
    messages = [text for text in dict.fromkeys(str(each.message) for each in caught) if _UNTRUE not in text]
    for message in messages[:_MOST_WARNINGS]:
        _log.warning("%s: %s", label, message)
    if len(messages) > _MOST_WARNINGS:
        _log.warning("%s: %d more warnings from GDAL.", label, len(messages) - _MOST_WARNINGS)


def undecodable(label: str, error: UnicodeDecodeError, where: str) -> InputError:
    sample = error.object[max(error.start - 15, 0) : error.end + 15]
    return InputError(
        f"{label} is not in {error.encoding.upper()}: {where} holds {sample!r}.\n"
        "Name its encoding with --encoding, for example --encoding CP949 or --encoding CP1252."
    )
