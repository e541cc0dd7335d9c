"""Adds files to a library, each as one sheet."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pyproj
import shapely
from shapely.geometry.base import BaseGeometry

from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers.names import not_found
from mapaccord.layers.reading import open_vector_file
from mapaccord.layers.staging import chosen_crs
from mapaccord.progress import progress_bar
from mapaccord.sheets import cutting
from mapaccord.sheets.fitting import named
from mapaccord.sheets.frames import hull_of
from mapaccord.sheets.framing import Framer
from mapaccord.sheets.intake import AddResult, Draft, Intake, require_name
from mapaccord.sheets.reading import Content, converted, read_content, sheet_names
from mapaccord.sheets.repository import units

_log = logging.getLogger("mapaccord")
# How far features may reach beyond their frame, as a share of its size, without a warning and at all.
_OVERSHOOT, _MOST_OVERSHOOT = 0.01, 0.1


@dataclass(frozen=True)
class _Reader:
    layer: str | None
    id_column: str | None
    crs: str | int | None
    encoding: str | None
    where: str | None

    def read(self, session: Session, path: Path) -> tuple[Content, pyproj.CRS]:
        with open_vector_file(path, layer=self.layer, encoding=self.encoding, where=self.where) as file:
            system = chosen_crs(file, self.crs)
            return read_content(session, file, self.id_column), system


def add(
    library: str,
    paths: Iterable[str | PathLike[str]] | str | PathLike[str],
    *,
    layer: str | None = None,
    frames: str | PathLike[str] | None = None,
    grid: Sequence[float] | None = None,
    clip: bool = False,
    split_crossings: bool = False,
    into: str | None = None,
    id_column: str | None = None,
    crs: str | int | None = None,
    encoding: str | None = None,
    where: str | None = None,
    scale: int | None = None,
    replace: bool = False,
    db: Database = None,
) -> AddResult:
    """Store each file as a sheet of `library`, named after the file, and build its topology.

    `layer` chooses among each file's layers, and names that layer of the library. Frames come from
    the polygons of `frames`, a file or a layer; or from `grid`, a width and a height in the map's units
    and perhaps the x and y of a corner; or else from the features. `clip` cuts off what lies beyond a
    frame. `split_crossings` gives lines a node wherever they meet. The file options are those of `load`.

    The sheets go `into` a merged unit if one is named. With `replace` they take the place of those
    with their names, also in every merged unit that has those.
    """
    files = _distinct([paths] if isinstance(paths, str | PathLike) else paths)
    _require_options(library, frames, grid, scale, clip=clip)
    reader = _Reader(layer, id_column, crs, encoding, where)
    with transaction(db) as session, progress_bar(f"Adding to {library}", len(files)) as advance:
        units.hold_library(session, library)
        first = [reader.read(session, files[0])]
        series = units.find_series(session, library, layer)
        intake = Intake(session, series or units.create_series(session, library, layer or library, first[0][1]))
        if into is not None and into not in intake.merged:
            raise not_found("merged unit", into, str(intake.series), intake.merged)
        framer = Framer(session, intake.series.crs, frames, grid)
        for path, name in zip(files, sheet_names(files, list(intake.sheets)), strict=True):
            content, system = first.pop() if first else reader.read(session, path)
            parts = converted(content.parts, str(path), system, intake.series.crs)
            content = content.cut(parts, np.arange(len(parts)))
            draft = _draft(name, content, framer, scale, clip=clip, split_crossings=split_crossings)
            _offer(intake, draft, path, may_exist=replace)
            advance(1)
        return intake.finish([] if into is None else [into])


def _distinct(paths: Iterable[str | PathLike[str]]) -> list[Path]:
    files: dict[Path, Path] = {}
    for path in map(Path, paths):
        if files.setdefault(path.resolve(), path) is not path:
            _log.warning("%s was given twice, and is added once.", path)
    if not files:
        raise InputError("Expected at least one file to add.")
    return list(files.values())


def _require_options(library: str, frames: object, grid: object, scale: int | None, *, clip: bool) -> None:
    require_name(library, "library")
    if frames is not None and grid is not None:
        raise InputError("--frames and --grid exclude each other. Give one of them.")
    if clip and frames is None and grid is None:
        raise InputError("--clip cuts features at their sheet's frame, so it needs --frames or --grid.")
    if scale is not None and not 0 < scale < 2**31:
        raise InputError(f"Expected the scale's denominator, such as 50000, but got {scale}.")


def _draft(
    name: str, content: Content, framer: Framer, scale: int | None, *, clip: bool, split_crossings: bool
) -> Draft:
    hull = hull_of(content.parts)
    frame = framer.frame(name, content.parts, hull)
    if clip and frame is not None:
        content = _clipped(name, content, frame)
        hull = hull_of(content.parts)
    elif frame is not None and hull is not None and framer.source != "data":
        _require_inside(name, hull, frame)
    if split_crossings:
        lines = shapely.get_dimensions(content.parts) == 1
        pieces, owners = cutting.split_at_crossings(content.parts[lines])
        parts = np.append(np.flatnonzero(lines)[owners], np.flatnonzero(~lines))
        content = content.cut(np.append(pieces, content.parts[~lines]), parts)
    if not content.ids:
        _log.warning("The sheet %s has no features.", name)
    return Draft(name=name, content=content, frame=frame, frame_from=framer.source, hull=hull, scale=scale)


def _clipped(name: str, content: Content, frame: BaseGeometry) -> Content:
    clipped = content.cut(*cutting.clip(content.parts, frame))
    if len(beyond := np.setdiff1d(content.owners, clipped.owners)):
        _log.warning(
            "Wholly beyond the frame of %s, and left out: %s.", name, named([content.ids[at] for at in beyond])
        )
    return clipped


def _require_inside(name: str, hull: BaseGeometry, frame: BaseGeometry) -> None:
    corners = shapely.get_coordinates(hull)
    beyond = shapely.distance(shapely.points(corners), frame)
    if beyond.max() > _MOST_OVERSHOOT * frame.area**0.5:
        x, y = corners[beyond.argmax()]
        raise InputError(
            f"The sheet {name} reaches far beyond its frame, as at ({x:.9g}, {y:.9g}).\n"
            "Check --frames or --grid, or add --clip to cut off what lies beyond."
        )
    if beyond.max() > _OVERSHOOT * frame.area**0.5:
        _log.warning("The sheet %s reaches beyond its frame. If its neighbours have that too, add --clip.", name)


def _offer(intake: Intake, draft: Draft, path: Path, *, may_exist: bool) -> None:
    """Store a sheet, unless the library has the very same."""
    old, digest = intake.sheets.get(draft.name), draft.content.digest
    alike = (sheet for sheet in intake.sheets.values() if sheet.digest == digest and sheet.hull is not None)
    same = old if old and old.digest == digest else next(alike, None)
    if same and not (may_exist and old):
        _log.warning("%s is the sheet %s again, and was skipped.", path, same.name)
        intake.skip(same)
    elif old and not may_exist:
        raise InputError(
            f"{intake.series} already has a sheet {draft.name}, and {path} differs from it.\n"
            "Add --replace to revise it."
        )
    else:
        intake.store(draft)
