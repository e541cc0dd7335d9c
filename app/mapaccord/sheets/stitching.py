"""Makes the cut edges of faces on the two sides of a seam the very same segments."""

from dataclasses import dataclass

import numpy as np

from mapaccord.arrays import Floats, Ints, Mask, components
from mapaccord.relations.anatomy import best_of_each
from mapaccord.sheets.assignment import one_to_one
from mapaccord.sheets.frames import ON_FRAME
from mapaccord.sheets.paths import Paths, fraction, norm
from mapaccord.sheets.rims import Rims, facing_edges
from mapaccord.sheets.seams import SLACK, meeting_points


@dataclass(frozen=True)
class Stitched:
    """The rings afterwards, with for each point its face, the gap that closed there, and whether it is new."""

    rings: Paths
    face: Ints
    gap: Floats
    inserted: Mask
    moved: Mask
    near: Mask  # Whether it is on an edge.


def stitch(rims: Rims, keys: Ints) -> Stitched:
    """Facing vertices meet. One that has no partner is inserted in the edge that it faces."""
    ours, theirs = facing_edges(rims)
    group, gap = _matched(rims, keys, ours, theirs)
    _, example = np.unique(rims.vertex, return_index=True)
    trust = rims.seams.trust[rims.sheet[example]]
    places = np.zeros((len(example), 2))
    places[group] = meeting_points(rims.points[example], group, trust)

    groups, after, along, widths = _insertions(rims, ours, theirs, group, places)
    points = rims.rings.points.copy()
    points[:, :2] = places[group[rims.vertex]]
    heights = points[after, 2] * (1 - along) + points[after + 1, 2] * along
    np.maximum.at(gap, groups, widths)
    moved = (points[:, :2] != rims.points).any(axis=1)
    near = np.isin(rims.vertex, rims.vertex[np.append(rims.at, rims.at + 1)])
    return Stitched(
        Paths(points, rims.rings.owner).inserted(after, np.column_stack([places[groups], heights])),
        np.insert(rims.face, after + 1, rims.face[after]),
        np.insert(gap[group[rims.vertex]], after + 1, gap[groups]),
        np.insert(np.zeros_like(moved), after + 1, True),
        np.insert(moved, after + 1, True),
        np.insert(near, after + 1, True),
    )


def _matched(rims: Rims, keys: Ints, ours: Ints, theirs: Ints) -> tuple[Ints, Floats]:
    """The group that each vertex is in, and each group's widest gap. Across each seam, they pair off."""
    start, stop, tolerance = rims.at[ours], rims.at[theirs] + 1, rims.seams.tolerance
    gap = norm((rims.points[start] - rims.points[stop]) * rims.scale[ours])
    worth = 1.05 - (gap / (tolerance + SLACK)) ** 2 + (keys[rims.face[start]] == keys[rims.face[stop]])
    worth += 4 * (gap <= min(ON_FRAME, tolerance / 100))
    sheets, count = len(rims.seams.units), rims.vertex.max(initial=-1) + 1
    slots = np.sort([rims.vertex[start] * sheets + rims.sheet[stop], rims.vertex[stop] * sheets + rims.sheet[start]], 0)
    near = np.flatnonzero(gap <= tolerance + SLACK)
    near = near[best_of_each(np.unique(slots[:, near], axis=1, return_inverse=True)[1], worth[near])]
    taken = near[one_to_one(slots[0, near], slots[1, near], worth[near])]
    # Two vertices of one sheet that differ only by rounding are no rivals.
    taken = np.union1d(taken, near[gap[near] <= 10 * SLACK])
    group, widest = components(count, rims.vertex[start[taken]], rims.vertex[stop[taken]]), np.zeros(count)
    np.maximum.at(widest, group[rims.vertex[start[taken]]], gap[taken])
    return group, widest


def _insertions(rims: Rims, ours: Ints, theirs: Ints, group: Ints, places: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Groups to insert, in order: after which point, how far along, and across what gap. Their `places` move."""
    point, edge, gap = _unanswered(rims, ours, theirs, group, places)
    shared_point, shared_edge = _overlapped(rims, ours, theirs, point, edge)
    point, edge = np.append(point, shared_point), np.append(edge, shared_edge)
    groups, after, gap = group[rims.vertex[point]], rims.at[edge], np.append(gap, np.zeros(len(shared_edge)))
    along, _ = _feet(rims, group, places, groups, edge)
    distinct = np.unique(groups * len(rims.face) + after, return_index=True)[1]
    order = distinct[np.lexsort((along[distinct], after[distinct]))]
    return groups[order], after[order], along[order], gap[order]


def _unanswered(rims: Rims, ours: Ints, theirs: Ints, group: Ints, places: Floats) -> tuple[Ints, Ints, Floats]:
    """The points that face an edge of a sheet where they have no partner, that edge, and the gap, which closes."""
    seams, sheets = rims.seams, len(rims.seams.units)
    point, edge = np.append(rims.at[ours], rims.at[ours] + 1), np.tile(theirs, 2)
    groups, facing = group[rims.vertex[point]], rims.sheet[rims.at[edge]]
    along, feet = _feet(rims, group, places, groups, edge)
    gap, slot = norm((feet - places[groups]) * rims.scale[edge]), groups * sheets + facing
    inside = (along > 0) & (along < 1) & (gap <= seams.tolerance + SLACK)
    fits = np.flatnonzero(inside & ~np.isin(slot, group[rims.vertex] * sheets + rims.sheet))

    # Only the nearest edge of a sheet takes it, unless faces overlap there.
    nearest = fits[best_of_each(slot[fits], -gap[fits])]
    fits = fits[gap[fits] <= gap[nearest[np.searchsorted(slot[nearest], slot[fits])]] + SLACK]
    pulled = nearest[gap[nearest] > SLACK]
    pull = (1 + np.sign(seams.trust[facing[pulled]] - seams.trust[rims.sheet[point[pulled]]])) / 2
    places[groups[pulled]] += (feet[pulled] - places[groups[pulled]]) * pull[:, None]
    return point[fits], edge[fits], gap[fits]


def _overlapped(rims: Rims, ours: Ints, theirs: Ints, point: Ints, edge: Ints) -> tuple[Ints, Ints]:
    """Where faces of one sheet overlap, a point of one that goes into an edge must go into the other's as well."""
    order = np.argsort(theirs, kind="stable")
    first = np.searchsorted(theirs[order], edge)
    counts = np.searchsorted(theirs[order], edge, "right") - first
    own = ours[order[np.arange(counts.sum()) + np.repeat(first - counts.cumsum() + counts, counts)]]
    point = np.repeat(point, counts)
    along, length = rims.along(rims.points[point], own), norm(rims.steps[own] * rims.scale[own])
    on = norm((rims.point_on(own, along) - rims.points[point]) * rims.scale[own]) <= SLACK
    on &= (rims.sheet[rims.at[own]] == rims.sheet[point]) & (np.minimum(along, 1 - along) * length > SLACK)
    return point[on], own[on]


def _feet(rims: Rims, group: Ints, places: Floats, groups: Ints, edges: Ints) -> tuple[Floats, Floats]:
    """How far along some edges, as they now lie, some groups are, and the points there."""
    starts, stops = (places[group[rims.vertex[rims.at[edges] + end]]] for end in (0, 1))
    along = fraction((places[groups] - starts) * rims.scale[edges], (stops - starts) * rims.scale[edges])
    return along, starts + (stops - starts) * along[:, None]
