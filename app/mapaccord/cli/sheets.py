"""The commands on sheets: add, list, merge, split, link and remove."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import mapaccord
from mapaccord.cli.layers import Crs, Scale, Where, _denominator
from mapaccord.cli.running import AsJson, Db, Debug, as_table, running
from mapaccord.errors import InputError
from mapaccord.wording import counted

_app = Typer(no_args_is_help=True, rich_markup_mode=None)

Library = Annotated[str, Argument(help="A set of sheets.")]
OfLibrary = Annotated[str | None, Option("--layer", metavar="NAME", help="Which of the library's layers.")]
Grid = Annotated[
    str | None, Option(metavar="W,H[,X,Y]", help="The size of a sheet in the map's units, and a corner of one.")
]


def add_commands(app: Typer) -> None:
    app.add_typer(_app, name="sheets")


@_app.callback()
def _sheets() -> None:
    """Merge the sheets of a map into one layer.

    \b
    Example:
      mapaccord sheets add relief sheets/*.shp
      mapaccord sheets merge relief --as relief_whole --match Elevation
    """


@_app.command()
def add(
    library: Library,
    files: Annotated[list[Path], Argument(help="One vector file for each sheet.")],
    layer: Annotated[str | None, Option(metavar="NAME", help="Which of each file's layers to read.")] = None,
    frames: Annotated[
        str | None, Option(metavar="INDEX", help="A file or layer of the sheets' frames. Default: inferred.")
    ] = None,
    grid: Grid = None,
    clip: Annotated[bool, Option("--clip", help="Cut off what lies beyond a sheet's frame.")] = False,
    split_crossings: Annotated[bool, Option("--split-crossings", help="Make a node wherever lines meet.")] = False,
    into: Annotated[str | None, Option(metavar="LAYER", help="Also add the sheets to this merged layer.")] = None,
    id_column: Annotated[
        str | None, Option("--id", metavar="COLUMN", help="The ids. Default: each file's feature numbers.")
    ] = None,
    crs: Crs = None,
    encoding: Annotated[str | None, Option(help="The encoding of the files' text, such as CP949.")] = None,
    where: Where = None,
    scale: Scale = None,
    replace: Annotated[bool, Option("--replace", help="Revise sheets that exist, also in merged layers.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Store files as sheets, and build their topology.

    \b
    Example:
      mapaccord sheets add relief sheets/*.shp --frames index.gpkg
      mapaccord sheets add relief late/M11.shp --replace --into relief_whole
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.sheets.add(
            library,
            files,
            layer=layer,
            frames=frames,
            grid=_numbers(grid),
            clip=clip,
            split_crossings=split_crossings,
            into=into,
            id_column=id_column,
            crs=crs,
            encoding=encoding,
            where=where,
            scale=_denominator(scale),
            replace=replace,
            db=run.db,
        )
        run.show(result, _added(result))


@_app.command("list")
def list_units(
    library: Annotated[str | None, Argument(help="A set of sheets. Default: all.")] = None,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """List the sheets and the merged units.

    \b
    Example:
      mapaccord sheets list relief
    """
    with running(db, as_json, debug) as run:
        found = mapaccord.sheets.list_units(library, db=run.db)
        rows = [["library", "unit", "layer", "row", "column", "scale", "features", "arcs", "faces", "frame"]]
        for unit in found:
            origin = (
                unit.merged_from and f"merged from {counted(len(unit.merged_from), 'unit')}{', stale' * unit.stale}"
            )
            place = [str(cell or "-") for cell in (unit.row, unit.column, unit.scale and f"1:{unit.scale:,}")]
            counts = [f"{count:,}" for count in (unit.features, unit.arcs, unit.faces)]
            rows.append([unit.library, unit.name, unit.layer, *place, *counts, origin or unit.frame_from or "-"])
        none = "There are no sheets. Add some with: mapaccord sheets add LIBRARY FILE..."
        run.show(found, as_table(rows) if found else none)


@_app.command()
def merge(
    library: Library,
    name: Annotated[str, Option("--as", metavar="LAYER", help="The merged layer's name.")],
    units: Annotated[list[str] | None, Argument(help="Sheets or merged units. Default: all sheets.")] = None,
    layer: OfLibrary = None,
    tolerance: Annotated[
        float | None, Option(metavar="METRES", help="The widest gap to close. Default: 0.001.")
    ] = None,
    match: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="What must agree for two to become one. Repeat it, or use commas."),
    ] = None,
    directed: Annotated[
        bool | None, Option("--directed/--undirected", help="Never reverse an arc.", show_default=False)
    ] = None,
    linked: Annotated[
        bool | None, Option("--linked/--stored", help="Make the layer a view of the sheets.", show_default=False)
    ] = None,
    trust: Annotated[
        list[str] | None, Option(metavar="UNIT", help="Close gaps on this unit's side. The first is trusted most.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Merge afresh, with the settings that are not given.")] = False,
    append: Annotated[bool, Option("--append", help="Add the units to the merged layer if it exists.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Merge sheets into one layer.

    \b
    Example:
      mapaccord sheets merge relief --as relief_whole --match Elevation
      mapaccord sheets merge town A1 A2 --layer roads --as roads --tolerance 2
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.sheets.merge(
            library,
            name,
            units=units or [],
            layer=layer,
            tolerance=tolerance,
            match=_listed(match),
            directed=directed,
            linked=linked,
            trust=_listed(trust),
            replace=replace,
            append=append,
            db=run.db,
        )
        run.show(result, _merged(result))


@_app.command()
def split(
    layer: Annotated[str, Argument(help="The layer to cut.")],
    library: Annotated[str, Option("--as", metavar="LIBRARY", help="The set of sheets to make.")],
    rows: Annotated[int | None, Option(metavar="N", help="How many rows of sheets.")] = None,
    columns: Annotated[int | None, Option(metavar="N", help="How many columns of sheets.")] = None,
    grid: Grid = None,
    replace: Annotated[bool, Option("--replace", help="Cut it afresh if the library has it.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Cut a layer into a grid of sheets.

    \b
    Example:
      mapaccord sheets split roads --as atlas --rows 3 --columns 4
    """
    with running(db, as_json, debug) as run:
        cells = _numbers(grid)
        result = mapaccord.sheets.split(
            layer, library, rows=rows, columns=columns, grid=cells, replace=replace, db=run.db
        )
        run.show(result, _added(result))


@_app.command()
def link(
    first_end: Annotated[int, Argument(help="An id from the views seam_links or unmatched_ends.")],
    second_end: Annotated[int, Argument(help="Another, in another sheet.")],
    ruling: Annotated[str, Argument(help="force, forbid, or auto to leave it to the merge again.")],
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Force or forbid a link across a seam, from the next merge on.

    \b
    Example:
      mapaccord sheets link 1000000052 2000000061 forbid
      mapaccord sheets merge relief relief_whole --as relief_whole --replace
    """
    with running(db, as_json, debug) as run:
        stale = mapaccord.sheets.set_link(first_end, second_end, ruling, db=run.db)
        again = f" Merge again with --replace: {', '.join(stale)}." if stale else ""
        run.show({"stale": stale}, f"The link of {first_end} and {second_end} is set to {ruling}.{again}")


@_app.command()
def remove(
    library: Library,
    sheets: Annotated[list[str] | None, Argument(help="The sheets to remove. Default: all.")] = None,
    layer: OfLibrary = None,
    cascade: Annotated[bool, Option("--cascade", help="Also drop merged layers that have no sheet left.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Remove sheets, or a whole library.

    \b
    Example:
      mapaccord sheets remove relief M11
      mapaccord sheets remove relief --cascade
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.sheets.remove(library, sheets or [], layer=layer, cascade=cascade, db=run.db)
        lines = [f"Removed {counted(len(result.sheets), 'sheet')} from {library}."]
        lines += [
            f"{verb} {', '.join(names)}."
            for verb, names in [("Updated", result.updated), ("Dropped", result.dropped)]
            if names
        ]
        run.show(result, "\n".join(lines))


def _listed(options: list[str] | None) -> list[str] | None:
    return [name.strip() for option in options for name in option.split(",")] if options else None


def _numbers(grid: str | None) -> list[float] | None:
    try:
        return None if grid is None else [float(number) for number in re.split("[,x]", grid)]
    except ValueError:
        raise InputError(f"Expected a grid such as 800,500 or 800,500,488704,5456700, but got {grid!r}.") from None


def _kinds(**counts: int) -> str:
    return ", ".join(counted(count, noun) for noun, count in counts.items() if count) or "nothing"


def _added(result: "mapaccord.sheets.AddResult") -> str:
    kinds = _kinds(arc=result.arcs, node=result.nodes, face=result.faces, point=result.points)
    lines = [
        f"Added {counted(len(result.sheets), 'sheet')} to {result.library}, in {result.crs}: "
        f"{counted(result.features, 'feature')} as {kinds}."
    ]
    if result.without_geometry:
        lines.append(f"With no geometry, and kept: {result.without_geometry:,}.")
    notes = [("Replaced", result.replaced), ("Skipped", result.skipped), ("Updated", result.updated)]
    return "\n".join(lines + [f"{verb} {', '.join(names)}." for verb, names in notes if names])


def _merged(result: "mapaccord.sheets.MergeResult") -> str:
    kinds = _kinds(arc=result.lines, face=result.faces, point=result.points)
    done = {
        "made one": result.made_one,
        "met but stay two": result.links - result.made_one - result.kept_once,
        "drawn twice and kept once": result.kept_once,
        "reversed an arc": result.reversed,
        f"closed a gap of up to {result.widest_gap:.3g} m": result.gaps,
    }
    lines = [
        f"Merged {counted(result.sheets, 'sheet')} as {result.name}: {counted(result.pieces, 'piece')} became {kinds}.",
        "; ".join([counted(result.links, "seam link"), *(f"{count:,} {what}" for what, count in done.items() if count)])
        + ".",
        f"{counted(result.unmatched, 'unmatched end')} at seams, and {result.at_edge:,} with no sheet beyond.",
    ]
    if bare := result.features - result.lines - result.faces - result.points:
        lines.append(f"With no geometry, and kept: {bare:,}.")
    if sum(map(bool, (result.lines, result.faces, result.points))) > 1:
        lines.append(
            "The layer mixes geometry types. Each is merged with its own kind, and points are kept as they are."
        )
    if result.differing:
        columns = ", ".join(f"{name} ({counted(count, 'link')})" for name, count in result.differing.items())
        lines.append(f"Values differed in {columns}. The view mapaccord.merge_origins has them all.")
    return "\n".join(lines)
