"""The commands check, report and demo."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

import mapaccord
from mapaccord.cli.running import AsJson, Db, Debug, counted, running
from mapaccord.consistency.terms import DEFAULT_TOLERANCE, Method


def check(
    layer: Annotated[str, Argument(help="A derived layer: one that was loaded with --from.")],
    against: Annotated[
        list[str] | None,
        Option(
            metavar="LAYER[:DERIVED]",
            help="A neighbour, with its derived layer if it was generalised too. May be repeated. "
            "Default: the layer itself.",
        ),
    ] = None,
    name: Annotated[str | None, Option(help="The check's name. Default: LAYER_vs_NEIGHBOURS.")] = None,
    method: Annotated[
        Method,
        Option(help="How an area that became a line is judged against an area."),
    ] = Method.HYBRID,
    tolerance: Annotated[
        float, Option(metavar="METRES", help="Smaller gaps and overlaps count as touching. 0 is exact.")
    ] = DEFAULT_TOLERANCE,
    fail_on: Annotated[
        Literal["conflict", "weakened"] | None, Option(help="Exit with 1 on a finding this bad or worse.")
    ] = None,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Find the relations that generalisation broke.

    \b
    Example:
      mapaccord check road_lines --against houses --name streets --fail-on conflict
    """
    failed = False
    with running(db, as_json, debug) as run:
        result = mapaccord.check(layer, against or (), name=name, method=method, tolerance=tolerance, db=run.db)
        failed = fail_on is not None and result.fails_on(fail_on)
        run.show(result, _checked(result) + _next_step(result))
    if failed:
        raise Exit(1)


def report(
    name: Annotated[str, Argument(help="A check.")],
    file: Annotated[Path, Argument(help="The HTML file to write.")],
    drawn: Annotated[int, Option(metavar="N", help="How many of the worst findings to draw.")] = 200,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Write a check's findings as one HTML page that works offline.

    \b
    Example:
      mapaccord report streets streets.html
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.write_report(name, file, drawn=drawn, db=run.db)
        run.show(result, f"Wrote {file}: {counted(result.findings, 'finding')}, {result.drawn:,} drawn.")


def demo(
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Where to write. Default: demo/ under MAPACCORD_HOME.")
    ] = None,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Generate a town with planted faults, and find them.

    \b
    Example:
      mapaccord demo --out town
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.run_demo(out, db=run.db)
        lines = [
            f"Generated a town with {counted(result.planted, 'planted fault')}: {result.town}",
            _checked(result.check),
            "",
            *(f"  {sentence}" for sentence in result.found),
            "",
            f"Report: {result.report}",
            "Try a query:",
            f'  psql {shlex.quote(mapaccord.db.url(db=run.db))} -c "{result.query}"',
        ]
        run.show(result, "\n".join(lines))


def _checked(result: "mapaccord.CheckResult") -> str:
    text = (
        f"{result.name}: {counted(result.pairs, 'pair')}, {result.consistent:,} consistent, "
        f"{result.weakened:,} weakened, {counted(result.conflict, 'conflict')}."
    )
    if result.waived:
        text += f"\nWaived: {counted(result.waived, 'finding')}."
    if result.new or result.fixed:
        text += f"\nSince the run before: {result.new:,} new, {result.fixed:,} fixed."
    if result.unlinked or result.omitted:
        text += (
            f"\nNot judged: {result.unlinked:,} unlinked and {result.omitted:,} omitted features, over all its layers."
        )
    if result.repaired:
        text += f"\nRepaired for judging: {counted(result.repaired, 'feature')}."
    return text


def _next_step(result: "mapaccord.CheckResult") -> str:
    command = shlex.join(["mapaccord", "report", result.name, "report.html"])
    return f"\nSee where and why: {command}" if result.fails_on("weakened") else ""
