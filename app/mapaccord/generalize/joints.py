"""Finds the joints: the points where the centre lines of adjoining areas are to meet.

A joint depends only on the areas that are at it, and on their order. So each of them finds the very
same point, whichever tile it is in.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask, Shapes
from mapaccord.generalize.plane import as_coordinates
from mapaccord.relations.anatomy import single_parts

_PROBES = as_coordinates(np.exp(1j * (0.1 + np.linspace(0, 2 * np.pi, 24, endpoint=False))))
_NEAR_THE_MIDDLE = 0.1  # Of a border's length.


class Joints(NamedTuple):
    """One area's joints, each with the further end of the border that it lies on, or else itself again."""

    places: Floats
    border_ends: Floats


@dataclass(frozen=True)
class _Network:
    areas: Shapes
    narrow: Mask
    slack: Floats
    tree: shapely.STRtree

    def at(self, places: Floats, slack: Floats) -> tuple[Ints, Ints]:
        """Pairs of a place and a narrow area that is at it."""
        place, area = self.tree.query(shapely.points(places), "dwithin", slack)
        return place[self.narrow[area]], area[self.narrow[area]]


def find_joints(areas: Shapes, narrow: Mask, slack: Floats) -> list[Joints]:
    """Each area's joints. Only `narrow` areas become lines; `slack` is each one's tolerance, in units."""
    shapely.prepare(areas)
    network = _Network(areas, narrow, slack, shapely.STRtree(areas))
    pairs = network.tree.query(areas, "dwithin", slack)
    pairs = pairs[:, (pairs[0] < pairs[1]) & narrow[pairs].any(axis=0)]
    overlaps, overlap_pair = _overlaps(areas[pairs], slack[pairs[0]])
    borders, border_pair = _borders(areas[pairs], slack[pairs[0]])
    # Where two areas overlap, their outlines may also run together, but that is the same contact.
    border, overlap = shapely.STRtree(overlaps).query(borders, "dwithin", slack[pairs[0, border_pair]])
    apart = ~np.isin(np.arange(len(borders)), border[border_pair[border] == overlap_pair[overlap]])
    borders, border_pair = borders[apart], border_pair[apart]
    corners, corner_pair = _lone_corners(network, pairs, np.union1d(overlap_pair, border_pair))

    ends = shapely.get_coordinates(shapely.get_point(borders[:, None], [0, -1])).reshape(-1, 2, 2)
    middles = _in_overlaps(network, overlaps)
    on_borders = _on_borders(network, borders, ends.reshape(-1, 2), slack[pairs[0, border_pair]])
    further = ends[np.arange(len(ends)), np.linalg.norm(ends - on_borders[:, None], axis=2).argmax(axis=1)]
    joints = np.hstack([np.concatenate([middles, each, corners]) for each in (on_borders, further)])
    owners = pairs[:, np.concatenate([overlap_pair, border_pair, corner_pair])].ravel()
    return _by_area(np.tile(joints, (2, 1)), owners, len(areas))


def _by_area(joints: Floats, owners: Ints, count: int) -> list[Joints]:
    """Each place once for each owner, with the longest of the borders that meet there."""
    spans = np.hypot(*(joints[:, 2:] - joints[:, :2]).T)
    rows = np.unique(np.column_stack([owners, joints[:, :2], -spans, joints[:, 2:]]), axis=0)
    rows = rows[np.diff(rows[:, :3], axis=0, prepend=np.nan).any(axis=1)]
    return [Joints(own[:, 1:3], own[:, 4:]) for own in np.split(rows, rows[:, 0].searchsorted(range(1, count)))]


def _overlaps(pairs: Shapes, slack: Floats) -> tuple[Shapes, Ints]:
    pieces, pair = single_parts(np.asarray(shapely.intersection(*pairs)))
    is_wide = 2 * shapely.area(pieces) > slack[pair] * shapely.length(pieces)
    return pieces[is_wide], pair[is_wide]


def _borders(pairs: Shapes, slack: Floats) -> tuple[Shapes, Ints]:
    """The stretches of outline that pairs share. The two need not have the same vertices there."""
    bounds = shapely.bounds(pairs)
    # Snapping is quadratic, so it gets only what can matter.
    room = (4 * slack + 1e-3 * (bounds[..., 2] - bounds[..., 0]).min(axis=0))[:, None]
    boxes = np.hstack([bounds[..., :2].max(axis=0) - room, bounds[..., 2:].min(axis=0) + room])
    first, second = (
        np.array([shapely.clip_by_rect(line, *box) for line, box in zip(outlines, boxes, strict=True)], object)
        for outlines in shapely.boundary(pairs)
    )
    second = shapely.snap(second, first, slack)
    borders, pair = single_parts(shapely.line_merge(shapely.intersection(shapely.snap(first, second, slack), second)))
    is_long = shapely.length(borders) > 2 * slack[pair]
    return borders[is_long], pair[is_long]


def _on_borders(network: _Network, borders: Shapes, ends: Floats, slack: Floats) -> Floats:
    """The middle of each border, unless it is one spoke of a junction: then the junction's hub."""
    lengths = shapely.length(borders)
    places = shapely.get_coordinates(shapely.line_interpolate_point(borders, lengths / 2))
    # A vertex is exactly on both outlines, which a computed point seldom is.
    vertices = shapely.shortest_line(shapely.extract_unique_points(borders), shapely.points(places))
    is_near = shapely.length(vertices) < _NEAR_THE_MIDDLE * lengths
    places[is_near] = shapely.get_coordinates(vertices[is_near])[::2]

    end, area = network.at(ends, slack.repeat(2))
    is_crowded = np.bincount(end, minlength=len(ends))[end] > 2
    end, area = end[is_crowded], area[is_crowded]
    probes = ends[end, None] + _PROBES * lengths[end // 2, None, None] / 20
    covered = np.zeros((len(ends), len(_PROBES)), bool)
    np.logical_or.at(covered, end, shapely.intersects_xy(network.areas[area, None], probes[..., 0], probes[..., 1]))
    is_hub = covered.all(axis=1).reshape(-1, 2)
    for border in np.flatnonzero(is_hub.sum(axis=1) == 1):
        places[border] = _common_vertex(network, ends[2 * border + is_hub[border].argmax()], slack[border])
    return places


def _common_vertex(network: _Network, place: Floats, slack: float) -> Floats:
    """One vertex for all those that are within the tolerance of a place."""
    vertices = shapely.get_coordinates(network.areas[network.at(place[None], np.array([slack]))[1]])
    near = vertices[np.hypot(*(vertices - place).T) <= slack]
    return np.asarray(near[np.lexsort(near.T)[0]]) if len(near) else place


def _in_overlaps(network: _Network, overlaps: Shapes) -> Floats:
    """The middle of each overlap, or of the part of it that all the areas there have in common."""
    middles = _middles(overlaps)
    overlap, area = network.at(middles, np.zeros(len(middles)))
    offsets = overlap.searchsorted(np.arange(len(middles) + 1))
    for at in np.flatnonzero(np.diff(offsets) > 2):
        common = shapely.intersection_all(network.areas[np.sort(area[offsets[at] : offsets[at + 1]])])
        if not common.is_empty:
            pieces = shapely.get_parts(common)
            middles[at] = _middles(pieces)[shapely.distance(pieces, shapely.Point(middles[at])).argmin()]
    return middles


def _middles(pieces: Shapes) -> Floats:
    centres = shapely.centroid(pieces)
    is_outside = ~shapely.contains(pieces, centres)
    centres[is_outside] = shapely.point_on_surface(pieces[is_outside])
    return shapely.get_coordinates(centres)


def _lone_corners(network: _Network, pairs: Ints, joined: Ints) -> tuple[Floats, Ints]:
    """Where pairs touch at a point only, and no third area at that point joins them."""
    links = {frozenset(pair) for pair in pairs[:, joined].T.tolist()}
    touching = np.setdiff1d(np.arange(pairs.shape[1]), joined)
    corners = shapely.get_coordinates(shapely.shortest_line(*network.areas[pairs[:, touching]]))[::2]
    slack = network.slack[pairs[0, touching]]
    is_lone = np.ones(len(touching), bool)
    for corner, third in zip(*network.at(corners, 2 * slack), strict=True):
        if all(frozenset((third, area)) in links for area in pairs[:, touching[corner]]):
            is_lone[corner] = False
    places = [_common_vertex(network, *corner) for corner in zip(corners[is_lone], slack[is_lone], strict=True)]
    return np.reshape(places, (-1, 2)), touching[is_lone]
