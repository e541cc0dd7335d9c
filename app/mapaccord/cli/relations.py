"""The commands on named relations: relate and relations."""

from typing import Annotated

from typer import Argument, Option, Typer

import mapaccord
from mapaccord.cli.running import AsJson, Db, Debug, as_table, running
from mapaccord.consistency.terms import DEFAULT_TOLERANCE
from mapaccord.errors import InputError
from mapaccord.wording import counted

Wkt = Annotated[str, Argument(help="WKT of a point, line or area, or of a POLYHEDRALSURFACE Z or TIN Z.")]


def add_commands(app: Typer) -> None:
    for command in relate, relations:
        app.command()(command)


def relate(
    a: Wkt,
    b: Wkt,
    tolerance: Annotated[
        float, Option(metavar="UNITS", help="Smaller gaps and overlaps count as touching. Default: exact.")
    ] = 0,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Name the relation of two shapes. No database is needed.

    \b
    Example:
      mapaccord relate "LINESTRING (0 1, 9 1)" "POLYGON ((2 0, 6 0, 4 4, 2 0))"
    """
    with running(db, as_json, debug) as run:
        found = mapaccord.relate(a, b, tolerance=tolerance)
        notes = [found.matrix, found.r_number, "equal to the boundary" if found.equals_boundary else None]
        run.show(found, f"{found.name} ({', '.join(filter(None, notes))}): the first {found.words} the second.")


def relations(
    first: Annotated[str, Argument(help="A layer.")],
    second: Annotated[str, Argument(help="Another layer, or the same.")],
    name: Annotated[str | None, Option(help="The result's name. Default: FIRST_to_SECOND.")] = None,
    tolerance: Annotated[
        float, Option(metavar="METRES", help="Smaller gaps and overlaps count as touching. 0 is exact.")
    ] = DEFAULT_TOLERANCE,
    heights: Annotated[
        list[str] | None,
        Option(metavar="BOTTOM,TOP", help="Two columns that make volumes of a layer's areas. May be repeated."),
    ] = None,
    skip_invalid: Annotated[
        bool, Option("--skip-invalid", help="Leave out open shells and features without heights.")
    ] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Store the named relation of every pair in contact, as a layer.

    \b
    Example:
      mapaccord relations roads parcels
      mapaccord relations pipes buildings --heights ground,roof
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.relate_layers(
            first,
            second,
            name=name,
            tolerance=tolerance,
            heights=[_two_columns(text) for text in heights or []],
            skip_invalid=skip_invalid,
            db=run.db,
        )
        rows = [[f"  {relation}", f"{count:,}"] for relation, count in result.counts.items()]
        stored = f"Stored {counted(result.pairs, 'pair')} in contact as the layer {result.name}."
        run.show(result, f"{stored}\n{as_table(rows)}".rstrip())


def _two_columns(text: str) -> tuple[str, str]:
    bottom, _, top = map(str.strip, text.partition(","))
    if not (bottom and top):
        raise InputError(f"Expected --heights as two columns, such as ground,roof, but got {text!r}.")
    return bottom, top
