"""Runs a check: a derived layer against its source, neighbour by neighbour and tile by tile."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from mapaccord.consistency.judging import Judge, Kinship
from mapaccord.consistency.lineage import lineage_of
from mapaccord.consistency.repository import checks, tiles
from mapaccord.consistency.repository.checks import Definition, Neighbour
from mapaccord.consistency.terms import DEFAULT_TOLERANCE, Finding, Method
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers import catalogue
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.crs import ground_of
from mapaccord.layers.names import LONGEST_NAME, claim_name, shortened
from mapaccord.progress import progress_bar


@dataclass(frozen=True, kw_only=True)
class CheckResult:
    """The totals of a check. Its verdicts are in the view `mapaccord.verdicts`.

    `unlinked`, `omitted` and `repaired` count features, over all the layers that the check reads.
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
    if not (math.isfinite(tolerance) and tolerance >= 0):
        raise InputError(f"Expected a tolerance of 0 or more metres, but got {tolerance}.")
    with transaction(db) as session:
        claim_name(session, name)
        if catalogue.find_layer(session, name):
            raise InputError(f"{name} is the name of a layer. Give the check another with --name.")
        derived, source = _derived_and_source(session, layer)
        neighbours = [_neighbour(session, text, derived) for text in wanted or [layer]]
        distinct = {(each.layer.id, each.derived and each.derived.id): each for each in neighbours}
        definition = Definition(
            name=name,
            layer=derived,
            source=source,
            neighbours=list(distinct.values()),
            method=method,
            tolerance=float(tolerance),
        )
        _run(session, definition)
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
    lineages = [lineage_of(session, layer) for layer in {layer.id: layer for layer in derived}.values()]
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
        unlinked=sum(lineage.unlinked for lineage in lineages),
        omitted=sum(lineage.omitted for lineage in lineages),
        repaired=checks.count_repaired(session, definition.layers),
    )


def _derived_and_source(session: Session, name: str) -> tuple[StoredLayer, StoredLayer]:
    """Both layers, locked against change until the check is done."""
    # Sources are always locked before what derives from them, here and in a load.
    catalogue.source_of(session, catalogue.require_layer(session, name), "FOR SHARE")
    layer = catalogue.require_layer(session, name, "FOR SHARE")
    source = catalogue.source_of(session, layer, "FOR SHARE")
    if source is None:
        raise InputError(
            f"{name} is not a derived layer, so it has no source to be compared with.\n"
            "Load the generalised layer with --from, and check that one."
        )
    if layer.features and not lineage_of(session, layer).linked:
        raise InputError(
            f"No feature of {name} is linked to one of {source.name}, so nothing could be judged.\n"
            "Check both layers' coordinate systems, and load it again with the right --from and --link."
        )
    return layer, source


def _neighbour(session: Session, text: str, checked: StoredLayer) -> Neighbour:
    source_name, colon, derived_name = text.rpartition(":")
    if not colon and text != checked.name:
        return Neighbour(catalogue.require_layer(session, text, "FOR SHARE"), None)
    derived, source = _derived_and_source(session, derived_name)
    if colon and source.name != catalogue.require_layer(session, source_name).name:
        raise InputError(
            f"--against {text} says that {derived_name} derives from {source_name}, but it derives from {source.name}."
        )
    return Neighbour(source, derived)


def _run(session: Session, definition: Definition) -> None:
    check_id = checks.define(session, definition)
    searched = any(_kinship(definition, each) is Kinship.SAME_SUBJECTS for each in definition.neighbours)
    query = tiles.subjects_query(definition.layer, definition.source)
    with tiles.tiled(session, query, searched=searched) as subjects:
        size = tiles.size_of(session, subjects)
        for position, neighbour in enumerate(definition.neighbours):
            judge = _judge_for(definition, neighbour)
            with (
                progress_bar(f"Checking against {neighbour}", size) as advance,
                _pool_of(session, definition, neighbour, subjects) as pool,
            ):
                for tile in tiles.tiles_of(session, subjects):
                    for rows in tiles.neighbours_of(session, tile, pool, judge.margin(tile.subjects)):
                        verdicts = judge.judge(tile.subjects, tiles.as_subjects(rows))
                        checks.add_verdicts(session, check_id, position, definition.source.srid, verdicts)
                    advance(len(tile.subjects))
    checks.mark_judged(session, check_id)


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
