"""Streams a CSV file as spreadsheets save it.

A byte-order mark, UTF-16, any line ends, semicolons or tabs, decimal commas, lines above the header
and empty rows are all found from the file. A legacy code page is not, and must be named. What is
ambiguous is refused.
"""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from mapaccord.errors import InputError, NotFoundError
from mapaccord.layers.gdal import undecodable

_SAMPLE_LINES = 500
_SEPARATORS = "\t;|,"  # The comma is last, since it may only be the decimal mark.
_LONGEST_CELL = 2**31 - 1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SPACES = " '\u00a0\u202f\u2009\u2019"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Line(NamedTuple):
    number: int
    cells: list[str]


class Spreadsheet:
    """`header` is empty if the file starts with its data. `preamble` is the lines above, as they stand."""

    def __init__(self, label: str, lines: Iterator[str]) -> None:
        self.label = label
        sample = list(islice(lines, _SAMPLE_LINES))
        # Comments are blanked, not dropped, to keep the lines' numbers.
        start = next((at for at, line in enumerate(sample) if not _is_remark(line)), len(sample))
        table = ["\n"] * start + sample[start:]
        self._separator = _separator(sample[:start], table)
        rows = list(self._split(table))
        if not rows:
            raise InputError(f"{label} is empty.")
        first = _first_of_table(rows)
        self.header = [] if _is_data(first.cells) else first.cells
        self.preamble = [line.strip() for line in sample[: first.number - 1] if line.strip()]
        self._mark = _decimal_mark(rows, self._separator)
        self._first_row = first.number + bool(self.header)
        self._lines = chain(table, lines)

    def rows(self) -> Iterator[Line]:
        """The rows under the header that are not empty, trimmed, and at least as wide as it. Only once."""
        for number, cells in self._split(self._lines):
            if number < self._first_row or cells == self.header:
                continue
            if self.header and len(cells) > len(self.header):
                raise InputError(
                    f"Line {number} of {self.label} has {len(cells)} cells, but the header has {len(self.header)}.\n"
                    f"Put quotes round any cell that holds {self._separator!r}."
                )
            yield Line(number, cells + [""] * (len(self.header) - len(cells)))

    def number(self, line: Line, column: int) -> float:
        """A cell as a finite number, with either decimal mark and any grouping of thousands."""
        text = line.cells[column] if column < len(line.cells) else ""
        readings = _readings(text)
        values = set(readings.values())
        if len(values) == 1:
            return values.pop()
        if self._mark in readings:
            return readings[self._mark]
        place = f"Line {line.number} of {self.label} has {text!r} in the column "
        place += self.header[column] if self.header else str(column + 1)
        if values:
            raise InputError(f"{place}, which may be {min(values):g} or {max(values):g}.\nSave it without grouping.")
        raise InputError(f"{place}. Expected a number.")

    def _split(self, lines: Iterable[str]) -> Iterator[Line]:
        try:
            yield from _filled_rows(lines, self._separator)
        except csv.Error as error:
            raise InputError(f"{self.label} cannot be read as CSV: {error}.") from error


@contextmanager
def open_spreadsheet(path: Path, *, encoding: str | None = None) -> Iterator[Spreadsheet]:
    with open_text(path, encoding=encoding) as lines:
        yield Spreadsheet(str(path), lines)


@contextmanager
def open_text(path: Path, *, encoding: str | None = None) -> Iterator[Iterator[str]]:
    """A text file's lines, with their ends. What the file marks goes before `encoding`, and UTF-8 comes last."""
    if not path.is_file():
        raise NotFoundError(f"There is no file {path}.\nLooked in {path.absolute().parent}.")
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is no known encoding. Expected one such as UTF-8 or CP1252.") from None
    with path.open("rb") as raw:
        start = raw.read(64)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    try:
        with path.open(encoding=_marked_encoding(start) or encoding or "utf-8", newline="") as file:
            # Files that were joined keep their marks, and DOS ends one with Ctrl-Z.
            yield (line.lstrip("\ufeff").rstrip("\x1a") for line in file)
    except UnicodeDecodeError as error:
        raise undecodable(str(path), error, "its text") from error


def _marked_encoding(start: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    # In UTF-16 with no mark, every other byte of Latin text is zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    return None if max(even, odd) <= len(start) // 4 else "utf-16-le" if odd > even else "utf-16-be"


def _is_remark(line: str) -> bool:
    """Whether a line above the table is none of it. A lone # is the name of a column."""
    return not line.strip() or bool(re.match(r'"?(#(?![,;|\t"])|sep=.)', line))


def _filled_rows(lines: Iterable[str], separator: str) -> Iterator[Line]:
    csv.field_size_limit(_LONGEST_CELL)
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Line(number, cells)
        number = reader.line_num + 1


def _separator(remarks: list[str], table: list[str]) -> str:
    """The one that the file declares, or else the one that splits the most lines."""
    for line in remarks:
        if declared := re.match(r'"?sep=(.)', line):
            return declared[1]
    split = {each: sum(len(row.cells) > 1 for row in _filled_rows(table, each)) for each in _SEPARATORS}
    # A title may hold a comma, so a few more lines do not speak for it.
    return next(each for each in _SEPARATORS if split[each] > 0.6 * max(split.values()) or each == ",")


def _first_of_table(rows: list[Line]) -> Line:
    """The header, or the first row if there is none. A title fills fewer cells than the rows do."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    widths = Counter(count for count in filled if count > 1) or Counter(filled)
    usual = max(widths, key=lambda count: (widths[count], count))
    at = next(at for at, count in enumerate(filled) if count >= usual)
    # A header may leave a column unnamed.
    unnamed = at > 0 and _is_data(rows[at].cells) and len(rows[at - 1].cells) >= max(usual, 2)
    return rows[at - unnamed]


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(bool(_readings(cell)) for cell in cells) > len(cells)


def _readings(text: str) -> dict[str, float]:
    """What a text is worth under each decimal mark that it fits.

    >>> _readings("1,234"), _readings("1.234,5"), _readings("N/A")
    ({'.': 1234.0, ',': 1.234}, {',': 1234.5}, {})
    """
    text = text.replace("\u2212", "-")
    values = {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
        for mark, form in _NUMBERS.items()
        if form.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def _decimal_mark(rows: list[Line], separator: str) -> str | None:
    """The mark that the clear numbers agree on. If there are none, the one that goes with the separator."""
    readings = [_readings(cell) for row in rows for cell in row.cells]
    shown = {mark for each in readings if len(each) == 1 for mark in each}
    if shown:
        return shown.pop() if len(shown) == 1 else None
    written = {
        "," if each["."] > each[","] >= 0 or each["."] < each[","] < 0 else "."
        for each in readings
        if len(set(each.values())) > 1
    }
    usual = "," if separator == ";" else "."
    return usual if written <= {usual} else None
