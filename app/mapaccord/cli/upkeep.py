"""The commands that keep checks current: watch, worker, status, waive and unwaive."""

from typing import Annotated

from typer import Argument, Option

import mapaccord
from mapaccord.cli.running import AsJson, Db, Debug, as_table, running
from mapaccord.consistency.terms import Mode

Check = Annotated[str, Argument(help="A check.")]


def watch(
    name: Check,
    mode: Annotated[Mode | None, Option(help="Default: the check's own mode, else immediate.")] = None,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Keep a check current as its layers change, or mend a stale one.

    immediate judges a transaction's edits as it commits. reject also fails it if it adds a conflict.
    deferred leaves the edits to the worker.

    \b
    Example:
      mapaccord watch streets --mode reject
    """
    with running(db, as_json, debug) as run:
        result = mapaccord.watch(name, mode, db=run.db)
        run.show(result, _described([result]))


def worker(
    once: Annotated[bool, Option("--once", help="Do the work that is pending now, then exit.")] = False,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Judge the pending work of deferred checks. Several workers can run together.

    \b
    Example:
      mapaccord worker --once
    """
    with running(db, as_json, debug) as run:
        if not once:
            mapaccord.work(lambda done: run.show(done, _refreshed(done)), db=run.db)
        runs = mapaccord.refresh(db=run.db)
        run.show(runs, "\n".join(map(_refreshed, runs)) or "Nothing needed judging.")


def status(db: Db = None, as_json: AsJson = False, debug: Debug = False) -> None:
    """List the checks, with whether their verdicts are current.

    \b
    Example:
      mapaccord status
    """
    with running(db, as_json, debug) as run:
        found = mapaccord.list_checks(db=run.db)
        run.show(found, _described(found) if found else "There are no checks. Run one with: mapaccord check LAYER")


def waive(
    name: Check,
    source_id: Annotated[str, Argument(help="The verdict's source_id.")],
    other_id: Annotated[str, Argument(help="The verdict's other_id.")],
    note: Annotated[str, Option(help="Why the finding is accepted.")],
    other_layer: Annotated[str | None, Option(metavar="LAYER", help="The verdict's other_layer, if in doubt.")] = None,
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Accept a finding, until either feature's geometry changes.

    \b
    Example:
      mapaccord waive streets 12 4711 --note "The bridge crosses the station."
    """
    with running(db, as_json, debug) as run:
        waiver_id = mapaccord.waive(name, source_id, other_id, note=note, other_layer=other_layer, db=run.db)
        run.show({"waiver_id": waiver_id}, f"Waived. Withdraw it with: mapaccord unwaive {waiver_id}")


def unwaive(
    waiver_id: Annotated[int, Argument(help="Its id in the view mapaccord.waivers.")],
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
) -> None:
    """Withdraw a waiver.

    \b
    Example:
      mapaccord unwaive 3
    """
    with running(db, as_json, debug) as run:
        mapaccord.unwaive(waiver_id, db=run.db)
        run.show({"waiver_id": waiver_id}, f"Waiver {waiver_id} is withdrawn.")


def _refreshed(run: "mapaccord.Refreshed") -> str:
    return f"{run.name}: {run.new:,} new, {run.fixed:,} fixed."


def _described(checks: list["mapaccord.CheckStatus"]) -> str:
    rows = [["check", "mode", "judged", "pending", "state"]]
    for check in checks:
        judged = f"{check.judged_at:%Y-%m-%d %H:%M:%S}" if check.judged_at else "never"
        state = f"stale. {check.problem}" if check.problem else "stale" if check.stale else "current"
        rows.append([check.name, check.mode, judged, f"{check.pending:,}", state])
    return as_table(rows)
