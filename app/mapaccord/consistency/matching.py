"""Lineage from geometry: by the length or area that two features share, or else by nearness."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask, Shapes
from mapaccord.relations.anatomy import best_of_each, diagonals

_MOST = 0.5
_SAMPLES = np.linspace(0.05, 0.95, 10)


class Matches(NamedTuple):
    derived: Ints
    source: Ints
    score: Floats
    weight: Floats  # How much of the derived feature the source accounts for, against its other sources.


@dataclass(frozen=True)
class _Pairs:
    owner: Ints  # Pairs with one owner have one derived feature.
    derived: Shapes
    source: Shapes
    leeway: Floats


def leeway(derived: Shapes, radius: Floats) -> Floats:
    """How far each feature may lie from its source. `radius` is the greatest displacement."""
    size = diagonals(derived)
    return np.where(size > 0, np.minimum(radius, 2 * size), radius) + 0.05 * size


def match_by_overlap(derived: Shapes, sources: Shapes, radius: Floats) -> Matches:
    """The links that shared ground supports. A feature may have several."""
    allowed = leeway(derived, radius)
    lines = shapely.get_dimensions(derived) == 1
    ours, theirs = shapely.STRtree(sources).query(derived, "dwithin", np.where(lines, allowed, 0))
    kinds = shapely.get_dimensions(derived[ours]), shapely.get_dimensions(sources[theirs])
    score, weight = np.zeros(len(ours)), np.zeros(len(ours))
    for dimensions, matcher in _MATCHERS.items():
        chosen = (kinds[0] == dimensions[0]) & (kinds[1] == dimensions[1])
        if chosen.any():
            owner = ours[chosen]
            pairs = _Pairs(owner, derived[owner], sources[theirs[chosen]], allowed[owner])
            score[chosen], weight[chosen] = matcher(pairs)
    linked = score > 0
    return Matches(ours[linked], theirs[linked], np.minimum(score[linked], 1), weight[linked])


def match_by_nearness(derived: Shapes, sources: Shapes, radius: Floats) -> Matches:
    """Candidates for features that were displaced: like shapes near by. The caller picks one to one."""
    allowed = leeway(derived, radius)
    ours, theirs = shapely.STRtree(sources).query(derived, "dwithin", allowed)
    offset = _offsets(derived[ours], sources[theirs], allowed[ours])
    near = offset < allowed[ours]
    return Matches(ours[near], theirs[near], 1 - offset[near] / allowed[ours[near]], np.ones(near.sum()))


def _offsets(derived: Shapes, sources: Shapes, allowed: Floats) -> Floats:
    after, before = shapely.get_dimensions(derived), shapely.get_dimensions(sources)
    # An area's edge is up to its half-width away from a line that stands for it.
    areas = np.where(before == 2, sources, derived)
    width = np.where(before + after == 3, 2 * shapely.area(areas) / np.maximum(shapely.length(areas), 1e-300), 0)
    # The boxes give a lower bound, which spares most of the slow Hausdorff distances.
    offsets = np.abs(shapely.bounds(derived) - shapely.bounds(sources)).max(axis=1) - width
    points = (after == 0) | (before == 0)
    alike = ~points & (offsets < allowed)
    offsets[alike] = shapely.hausdorff_distance(derived[alike], sources[alike]) - width[alike]
    offsets[points] = shapely.distance(derived[points], sources[points])
    return np.asarray(np.maximum(offsets, 0))


def _area_from_areas(pairs: _Pairs) -> tuple[Floats, Floats]:
    """Its sources are the areas that it mostly covers. If they make up little of it, it is a piece."""
    shared = shapely.area(shapely.intersection(pairs.derived, pairs.source))
    of_source, of_derived = shared / shapely.area(pairs.source), shared / shapely.area(pairs.derived)
    parts = of_source > _MOST
    piece = _is_best(pairs.owner, of_derived.round(3), of_source) & (of_derived > _MOST)
    linked = parts | (piece & (_total(pairs.owner, of_derived * parts) < _MOST))
    return np.maximum(of_source, of_derived) * linked, shared


def _area_from_lesser(pairs: _Pairs) -> tuple[Floats, Floats]:
    """A point or a line was drawn as an area, which covers most of it."""
    common, whole = shapely.intersection(pairs.derived, pairs.source), shapely.length(pairs.source)
    share = np.where(whole > 0, shapely.length(common) / np.maximum(whole, 1e-300), ~shapely.is_empty(common))
    return share * (share > _MOST), share


def _line_from_areas(pairs: _Pairs) -> tuple[Floats, Floats]:
    """Its sources are the areas that it runs along, not those it only crosses or pokes into."""
    share = np.asarray(shapely.covers(pairs.source, pairs.derived), dtype=float)
    partly = (share == 0) & shapely.intersects(pairs.source, pairs.derived)
    inside = pairs.derived.copy()
    inside[partly] = shapely.intersection(pairs.derived[partly], pairs.source[partly])
    length = shapely.length(pairs.derived)
    share[partly] = shapely.length(inside[partly]) / length[partly]
    along = np.minimum(share * length / diagonals(pairs.source), 1)

    main = _is_best(pairs.owner, share.round(3), along)
    # Where areas overlap, as roads do at a crossing, only what the main one leaves over counts.
    further = np.flatnonzero(~main & ((along > 1 / 3) | (share > 0.4)))
    main_source = pairs.source[main][np.searchsorted(pairs.owner[main], pairs.owner[further])]
    left_over = shapely.length(shapely.difference(inside[further], main_source)) / length[further]
    linked = main.copy()
    linked[further] = left_over > _MOST * share[further]
    linked &= _total(pairs.owner, share * linked) > _MOST
    return np.maximum(share, along) * linked, share


def _line_from_lines(pairs: _Pairs) -> tuple[Floats, Floats]:
    """The shorter of the two runs beside the longer, with no other source nearer."""
    source_is_shorter = shapely.length(pairs.source) < shapely.length(pairs.derived)
    shorter = np.where(source_is_shorter, pairs.source, pairs.derived)
    longer = np.where(source_is_shorter, pairs.derived, pairs.source)
    samples = shapely.line_interpolate_point(shorter[:, None], _SAMPLES, normalized=True)
    stations = shapely.line_locate_point(longer[:, None], samples)
    beside = np.flatnonzero(np.ptp(stations, axis=1) > _MOST * diagonals(shorter))

    feet = shapely.line_interpolate_point(longer[beside, None], stations[beside])
    close = shapely.distance(samples[beside], feet) < pairs.leeway[beside, None]
    on_derived = np.where(source_is_shorter[beside, None], feet, samples[beside])
    distinct = np.array(list({id(source): source for source in pairs.source}.values()))
    nearest = shapely.STRtree(distinct).query_nearest(on_derived.ravel(), return_distance=True, all_matches=False)
    own = shapely.distance(on_derived, pairs.source[beside, None])
    unrivalled = own <= nearest[1].reshape(own.shape) + pairs.leeway[beside, None] / 1000

    share = np.zeros(len(shorter))
    share[beside] = (close & unrivalled).mean(axis=1)
    return share * (share > _MOST), share * shapely.length(shorter)


def _point_on_anything(pairs: _Pairs) -> tuple[Floats, Floats]:
    """Its source is the smallest feature that it lies on."""
    smallest = _is_best(pairs.owner, -diagonals(pairs.source)).astype(float)
    return smallest, smallest


_MATCHERS = {
    (2, 2): _area_from_areas,
    (2, 1): _area_from_lesser,
    (2, 0): _area_from_lesser,
    (1, 2): _line_from_areas,
    (1, 1): _line_from_lines,
    (0, 2): _point_on_anything,
    (0, 1): _point_on_anything,
    (0, 0): _point_on_anything,
}


def _is_best(owner: Ints, *scores: Floats) -> Mask:
    best = np.zeros(len(owner), dtype=bool)
    best[best_of_each(owner, *scores)] = True
    return best


def _total(owner: Ints, values: Floats) -> Floats:
    """For each pair, the sum over all pairs of its owner."""
    return np.bincount(owner, values)[owner].astype(float)
