"""Holds the batches of an answer of any size: the first in memory, and the rest in a file with no name."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Generic, TypeVar

_Batch = TypeVar("_Batch")


class Spool(Generic[_Batch]):
    """Fill it, and then read it as often as need be."""

    def __init__(self) -> None:
        self._first: list[_Batch] = []
        self._file: IO[bytes] | None = None
        self._offsets: list[int] = []

    def add(self, batch: _Batch) -> None:
        if not self._first:
            self._first.append(batch)
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._offsets.append(self._file.tell())
        pickle.dump(batch, self._file, pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[_Batch]:
        yield from self._first
        for offset in self._offsets:
            assert self._file is not None
            self._file.seek(offset)
            yield pickle.load(self._file)
