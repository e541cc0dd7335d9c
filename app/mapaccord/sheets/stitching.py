"""Makes the cut edges of faces on the two sides of a seam the very same segments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask, Shapes
from mapaccord.relations.anatomy import best_of_each
from mapaccord.sheets.assignment import components, one_to_one
from mapaccord.sheets.boundaries import twins
from mapaccord.sheets.frames import ON_FRAME
from mapaccord.sheets.paths import Paths, dot, fraction, norm, place_numbers, rings_of, unit
from mapaccord.sheets.seams import SLACK, Seams, meeting_points
from mapaccord.sheets.topology import Surround

_PARALLEL = 0.5  # The cosine from which two edges run the same way.


class Rims:
    """The rings of faces near seams, and those of their segments that a frame may have cut: the edges."""

    def __init__(self, shapes: Shapes, sheet: Ints, seams: Seams) -> None:
        self.seams = seams
        self.rings, self.face_of_ring = rings_of(shapes)
        self.face = self.face_of_ring[self.rings.owner]
        self.sheet, self.points = sheet[self.face], self.rings.points[:, :2]
        self.vertex: Ints = np.unique(place_numbers(self.points)[0] + self.sheet * len(self.face), return_inverse=True)[
            1
        ]
        found = [self._edges_of(each) for each in np.unique(sheet)]
        self.at: Ints = np.concatenate([np.empty(0, dtype=int), *(at for at, _ in found)])
        self.exact: Mask = np.concatenate([np.empty(0, dtype=bool), *(exact for _, exact in found)])
        self.starts, self.steps = self.points[self.at], self.points[self.at + 1] - self.points[self.at]
        self.scale = seams.scale(self.starts)

    @cached_property
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.rings.segment_lines(self.at))

    def along(self, places: Floats, edges: Ints) -> Floats:
        return fraction((places - self.starts[edges]) * self.scale[edges], self.steps[edges] * self.scale[edges])

    def point_on(self, edges: Ints, along: Floats) -> Floats:
        return np.asarray(self.starts[edges] + self.steps[edges] * along[:, None])

    def cosine(self, a: Ints, b: Ints) -> Floats:
        return dot(unit(self.steps[a] * self.scale[a]), unit(self.steps[b] * self.scale[a]))

    def _edges_of(self, sheet: int) -> tuple[Ints, Mask]:
        """Segments near the frame that face outwards and border no other face, and which lie exactly on it."""
        seams = self.seams
        surround = Surround(seams.frames[sheet], seams.hulls[sheet] if seams.inferred[sheet] else None, seams.ground)
        at = self.rings.segments[self.sheet[self.rings.segments] == sheet]
        for along in 0, 1, 0.5:
            places = self.points[at] * (1 - along) + self.points[at + 1] * along
            at = at[surround.margin(places) <= 2 * seams.tolerance + ON_FRAME]
        at = at[twins(self.vertex[at], self.vertex[at + 1]) < 0]
        starts, stops = self.points[at], self.points[at + 1]
        scale, exact = surround.scale(starts), surround.on_frame(starts, stops)
        outward = dot(unit((stops - starts) * scale), surround.bound.direction((starts + stops) / 2, scale)) > _PARALLEL
        return at[outward | exact], exact[outward | exact]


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
    ours, theirs = _facing(rims)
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


def _facing(rims: Rims) -> tuple[Ints, Ints]:
    """Edges of different sheets that face each other with nothing between. Each pair comes both ways round."""
    tolerance, sheet = rims.seams.tolerance, rims.sheet[rims.at]
    a, b = rims.tree.query(rims.tree.geometries, "dwithin", rims.seams.in_units(tolerance, rims.starts))
    opposite = (sheet[a] < sheet[b]) & (rims.cosine(a, b) < -_PARALLEL)
    a, b = a[opposite], b[opposite]
    low, high = (np.clip(rims.along(rims.points[rims.at[b] + end], a), 0, 1) for end in (1, 0))
    here = rims.point_on(a, (low + high) / 2)
    there = rims.point_on(b, np.clip(rims.along(here, b), 0, 1))
    gap = norm((there - here) * rims.scale[a])
    facing = ((high - low) * norm(rims.steps[a] * rims.scale[a]) > SLACK) & (gap <= tolerance + SLACK)
    facing &= ~_hidden(rims, a, there, gap) & ~_hidden(rims, b, here, gap)
    a, b = a[facing], b[facing]
    real = ~_mere_walls(rims, a, b)
    return np.append(a[real], b[real]), np.append(b[real], a[real])


def _hidden(rims: Rims, edges: Ints, seen_from: Floats, gap: Floats) -> Mask:
    """Whether another edge of the same sheet lies in front of each."""
    pair, other = rims.tree.query(shapely.points(seen_from), "dwithin", gap / rims.scale[edges].min(axis=1))
    along = rims.along(seen_from[pair], other)
    distance = norm((rims.point_on(other, along) - seen_from[pair]) * rims.scale[other])
    in_front = (along > 0) & (along < 1) & (distance < gap[pair] - ON_FRAME) & ~rims.exact[edges[pair]]
    in_front &= (rims.sheet[rims.at[other]] == rims.sheet[rims.at[edges[pair]]]) & (other != edges[pair])
    in_front &= rims.cosine(edges[pair], other) > _PARALLEL
    return np.isin(np.arange(len(edges)), pair[in_front])


def _mere_walls(rims: Rims, a: Ints, b: Ints) -> Mask:
    """Two faces that were each cut exactly, and from something else, were not cut where they are merely near."""
    ours, theirs = rims.face[rims.at[a]], rims.face[rims.at[b]]
    exact, faces = rims.exact[a] & rims.exact[b], ours * len(rims.face) + theirs
    whole = np.append(ours[exact], theirs[exact])
    return np.asarray(np.isin(ours, whole) & np.isin(theirs, whole) & ~np.isin(faces, faces[exact]))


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
    group, widest = components(count, rims.vertex[start[taken]], rims.vertex[stop[taken]]), np.zeros(count)
    np.maximum.at(widest, group[rims.vertex[start[taken]]], gap[taken])
    return group, widest


def _insertions(rims: Rims, ours: Ints, theirs: Ints, group: Ints, places: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Groups to insert, in order: after which point, how far along, and across what gap. Their `places` move."""
    seams, sheets = rims.seams, len(rims.seams.units)
    point, edge = np.append(rims.at[ours], rims.at[ours] + 1), np.tile(theirs, 2)
    groups, after, scale = group[rims.vertex[point]], rims.at[edge], rims.scale[edge]
    starts, stops = (places[group[rims.vertex[after + end]]] for end in (0, 1))
    along = fraction((places[groups] - starts) * scale, (stops - starts) * scale)
    feet = starts + (stops - starts) * along[:, None]
    gap, slot = norm((feet - places[groups]) * scale), groups * sheets + rims.sheet[after]
    inside = (along > 0) & (along < 1) & (gap <= seams.tolerance + SLACK)
    fits = np.flatnonzero(inside & ~np.isin(slot, group[rims.vertex] * sheets + rims.sheet))

    # Only the nearest edge of a sheet takes it, unless faces overlap there.
    nearest = fits[best_of_each(slot[fits], -gap[fits])]
    fits = fits[gap[fits] <= gap[nearest[np.searchsorted(slot[nearest], slot[fits])]] + SLACK]
    fits = fits[np.unique(groups[fits] * len(rims.face) + after[fits], return_index=True)[1]]
    pulled = nearest[gap[nearest] > SLACK]
    pull = (1 + np.sign(seams.trust[rims.sheet[after[pulled]]] - seams.trust[rims.sheet[point[pulled]]])) / 2
    places[groups[pulled]] += (feet[pulled] - places[groups[pulled]]) * pull[:, None]
    fits = fits[np.lexsort((along[fits], after[fits]))]
    return groups[fits], after[fits], along[fits], gap[fits]
