"""Runs a check: a derived layer against its source, neighbour by neighbour and tile by tile."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from mapaccord.consistency.judging import Judge, Kinship, Verdicts
from mapaccord.consistency.lineage import lineage_of
from mapaccord.consistency.repository import checks, tiles
from mapaccord.consistency.repository.checks import Definition, Neighbour
from mapaccord.consistency.terms import DEFAULT_TOLERANCE, Finding, Method
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers.crs import ground_of
from mapaccord.layers.names import LONGEST_NAME, shortened
from mapaccord.progress import progress_bar

_log = logging.getLogger("mapaccord")


@dataclass(frozen=True, kw_only=True)
class CheckResult:
    """The totals of a check. Its verdicts are in the view `mapaccord.verdicts`.

    A waived finding counts as neither `weakened` nor `conflict`. `new` and `fixed` count findings
    since the run before. `unlinked`, `omitted` and `repaired` count features, over all the
    layers that the check reads.
    """

    name: str
    layer: str
    against: list[str]
    method: Method
    tolerance: float
    pairs: int
    consistent: int
    weakened: int
    conflict: int
    waived: int
    new: int
    fixed: int
    unlinked: int
    omitted: int
    repaired: int

    def fails_on(self, finding: Finding | str) -> bool:
        """Whether there is a finding this bad or worse: "conflict" or "weakened"."""
        if Finding(finding) is Finding.CONSISTENT:
            raise InputError("A check cannot fail on consistent. Expected conflict or weakened.")
        return self.conflict > 0 or (finding == Finding.WEAKENED and self.weakened > 0)


def check(
    layer: str,
    against: str | Sequence[str] = (),
    *,
    name: str | None = None,
    method: Method | str = Method.HYBRID,
    tolerance: float = DEFAULT_TOLERANCE,
    db: Database = None,
) -> CheckResult:
    """Judge every pair of a derived layer's feature and a neighbour that is in contact before or after.

    Each of `against` is "LAYER", or "LAYER:DERIVED" if that was generalised too. With none, the
    layer is checked against itself. `tolerance` is in metres on the ground; 0 is exact. The
    verdicts replace those of any earlier check of the same name.
    """
    wanted = [against] if isinstance(against, str) else list(against)
    name = default_name(layer, wanted) if name is None else name
    method = Method(method)
    with transaction(db) as session:
        checks.define(session, name, layer, wanted, method, tolerance)
        definition = checks.definition_of(session, name)
        run_whole(session, definition)
        return result_of(session, definition)


def default_name(layer: str, against: list[str]) -> str:
    """
    >>> default_name("roads", ["houses:blocks", "parks"]), default_name("roads", [])
    ('roads_vs_blocks_parks', 'roads_vs_self')
    """
    name = f"{layer}_vs_{'_'.join(text.rpartition(':')[2] for text in against) or 'self'}"
    if len(name.encode()) <= LONGEST_NAME:
        return name
    return f"{shortened(name, LONGEST_NAME - 9)}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def result_of(session: Session, definition: Definition) -> CheckResult:
    totals = next(row for row in checks.summary_of(session, definition.name) if row.chosen)
    derived = [definition.layer, *(each.derived for each in definition.neighbours if each.derived)]
    lineages = [lineage_of(session, name) for name in {layer.name for layer in derived}]
    run = checks.latest_run(session, definition)
    return CheckResult(
        name=definition.name,
        layer=definition.layer.name,
        against=[str(neighbour) for neighbour in definition.neighbours],
        method=definition.method,
        tolerance=definition.tolerance,
        pairs=totals.pairs,
        consistent=totals.consistent,
        weakened=totals.weakened,
        conflict=totals.conflict,
        waived=totals.waived,
        new=run.new,
        fixed=run.fixed,
        unlinked=sum(lineage.unlinked for lineage in lineages),
        omitted=sum(lineage.omitted for lineage in lineages),
        repaired=checks.count_repaired(session, definition.layers),
    )


def run_whole(session: Session, definition: Definition) -> None:
    """Judge every pair of a check whose layers are locked."""
    run_id = checks.start_run(session, definition)
    searched = any(_kinship(definition, each) is Kinship.SAME_SUBJECTS for each in definition.neighbours)
    query = tiles.subjects_query(definition.layer, definition.source)
    with tiles.tiled(session, query, searched=searched) as subjects:
        if not tiles.size_of(session, subjects):
            _log.warning("%s has no linked features, so nothing was judged.", definition.layer.name)
        for neighbour in definition.neighbours:
            for verdicts in _judge_against(session, definition, neighbour, subjects):
                checks.add_verdicts(session, definition, run_id, neighbour, verdicts)
    checks.finish_run(session, run_id)


def _judge_against(
    session: Session, definition: Definition, neighbour: Neighbour, subjects: tiles.Pool
) -> Iterator[Verdicts]:
    judge, size = _judge_for(definition, neighbour), tiles.size_of(session, subjects)
    with (
        progress_bar(f"Checking against {neighbour}", size) as advance,
        _pool_of(session, definition, neighbour, subjects) as pool,
    ):
        if tiles.lie_far_apart(session, subjects, pool):
            _log.warning("%s lies nowhere near %s. Is its coordinate system right?", neighbour, definition.layer.name)
        for tile in tiles.tiles_of(session, subjects):
            for rows in tiles.neighbours_of(session, tile, pool, judge.margin(tile.subjects)):
                yield judge.judge(tile.subjects, tiles.as_subjects(rows))
            advance(len(tile.subjects))


def _judge_for(definition: Definition, neighbour: Neighbour) -> Judge:
    return Judge(
        method=definition.method,
        tolerance=definition.tolerance,
        scale=ground_of(definition.source.crs).metres_per_unit,
        both_derived=neighbour.derived is not None,
        kinship=_kinship(definition, neighbour),
    )


def _kinship(definition: Definition, neighbour: Neighbour) -> Kinship:
    if neighbour.derived and neighbour.derived.id == definition.layer.id:
        return Kinship.SAME_SUBJECTS
    return Kinship.SAME_SOURCES if neighbour.layer.id == definition.source.id else Kinship.STRANGERS


@contextmanager
def _pool_of(
    session: Session, definition: Definition, neighbour: Neighbour, subjects: tiles.Pool
) -> Iterator[tiles.Pool]:
    if _kinship(definition, neighbour) is Kinship.SAME_SUBJECTS:
        yield subjects
    elif neighbour.derived:
        query = tiles.subjects_query(neighbour.derived, definition.source)
        with tiles.tiled(session, query, searched=True) as pool:
            yield pool
    else:
        with tiles.feature_pool(session, neighbour.layer, definition.source) as pool:
            yield pool
