"""The commands load, layers, link, export and drop."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mapaccord
from mapaccord.cli.running import AsJson, Db, Debug, as_table, counted, running
from mapaccord.errors import InputError

LayerOrCheck = Annotated[str, Argument(help="A layer or a check.")]


def load(
    file: Annotated[Path, Argument(help="Any vector file that GDAL reads.")],
    name: Annotated[str, Argument(help="The layer's name.")],
    layer: Annotated[str | None, Option(metavar="NAME", help="Which of the file's layers to read.")] = None,
    id_column: Annotated[
        str | None, Option("--id", metavar="COLUMN", help="The ids. Default: the file's feature numbers.")
    ] = None,
    source: Annotated[
        str | None, Option("--from", metavar="LAYER", help="The layer that this one was generalised from.")
    ] = None,
    link_column: Annotated[
        str | None,
        Option("--link", metavar="COLUMN", help="Each feature's source id. Default: shared ids, else geometry."),
    ] = None,
    crs: Annotated[str | None, Option(help="What the coordinates are in. Nothing is converted.")] = None,
    encoding: Annotated[str | None, Option(help="The encoding of the file's text, such as CP949.")] = None,
    where: Annotated[str | None, Option(metavar="SQL", help="Load only the features that meet this.")] = None,
    scale: Annotated[str | None, Option(help="The map's scale, as 50000 or 1:50000.")] = None,
    replace: Annotated[bool, Option("--replace", help="Replace the layer if it exists.")] = False,
    append: Annotated[bool, Option("--append", help="Add to the layer if it exists.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Store a vector file as a layer.

    \b
    Example:
      mapaccord load roads.gpkg roads --id road_id
      mapaccord load lines.gpkg road_lines --from roads --link road_id
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.load(
            file,
            name,
            layer=layer,
            id_column=id_column,
            source=source,
            link_column=link_column,
            crs=crs,
            encoding=encoding,
            where=where,
            scale=None if scale is None else _denominator(scale),
            replace=replace,
            append=append,
            db=run.db,
        )
        run.show(result, _loaded(result))


def layers(db: Db = None, as_json: AsJson = False, debug: Debug = False) -> None:
    """List the layers.

    \b
    Example:
      mapaccord layers
    """
    with running(db, as_json, debug) as run:
        found = mapaccord.list_layers(db=run.db)
        rows = [["name", "features", "type", "crs", "scale", "id", "source", "lineage"]]
        for each in found:
            optional = [each.scale and f"1:{each.scale:,}", each.id_column, each.source, each.lineage]
            rows.append([each.name, f"{each.features:,}", each.geometry_type, each.crs])
            rows[-1] += [str(cell or "-") for cell in optional]
        run.show(found, as_table(rows) if found else "There are no layers. Add one with: mapaccord load FILE NAME")


def link(
    layer: Annotated[str, Argument(help="A derived layer.")],
    derived_id: Annotated[str, Argument(help="One of its features.")],
    source_ids: Annotated[list[str] | None, Argument(help="All its sources. None unlinks it.")] = None,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Correct which sources a derived feature stands for.

    \b
    Example:
      mapaccord link blocks 7 house_12 house_13
    """
    with running(db, as_json, debug) as run:
        lineage = mapaccord.set_link(layer, derived_id, source_ids or [], db=run.db)
        run.show(lineage, f"{layer} {derived_id} now stands for: {', '.join(source_ids or ['nothing'])}.")


def export(
    name: LayerOrCheck,
    file: Annotated[Path, Argument(help="A .gpkg, .geojson, .shp or .csv file.")],
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Write a layer, or a check's verdicts, to a file.

    \b
    Example:
      mapaccord export borders borders.gpkg
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.export(name, file, db=run.db)
        run.show(result, f"Wrote {counted(result.rows, 'row')} of {name} to {file}.")


def drop(
    name: LayerOrCheck,
    cascade: Annotated[bool, Option("--cascade", help="Also drop the checks and layers that need it.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Remove a layer or a check.

    \b
    Example:
      mapaccord drop roads --cascade
    """
    with running(db, as_json, debug) as run:
        dropped = mapaccord.drop(name, cascade=cascade, db=run.db)
        run.show({"dropped": dropped}, f"Dropped {', '.join(dropped)}.")


def _denominator(scale: str) -> int:
    match = re.fullmatch(r"(?:1[:/])?(\d+)([km]?)", re.sub(r"[,_ ]", "", scale.lower()))
    if match is None:
        raise InputError(f"Expected a scale such as 50000, 1:50000 or 1:50k, but got {scale!r}.")
    return int(match[1]) * {"": 1, "k": 1000, "m": 1_000_000}[match[2]]


def _loaded(result: "mapaccord.LoadResult") -> str:
    total = "" if result.loaded == result.features else f", which now has {result.features:,}"
    lines = [
        f"Loaded {counted(result.loaded, 'feature')} into {result.name}{total}: {result.geometry_type}, {result.crs}."
    ]
    if result.null_geometries or result.empty_geometries:
        lines.append(
            f"Stored but not judged: {result.null_geometries:,} with a null geometry, "
            f"{result.empty_geometries:,} with an empty one."
        )
    if lineage := result.lineage:
        how = {"column": f"the column {lineage.column}", "ids": "shared ids", "geometry": "geometry"}
        lines.append(
            f"Lineage by {how[lineage.method]}: {lineage.linked:,} linked to {lineage.sources:,} of "
            f"{lineage.source}; {lineage.unlinked:,} unlinked; {counted(lineage.omitted, 'source')} omitted."
        )
    return "\n".join(lines)
