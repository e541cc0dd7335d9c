"""From a polygon and its joints to finished lines."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from mapaccord.arrays import Floats
from mapaccord.generalize.centre.compact import is_compact, straight_across
from mapaccord.generalize.centre.ends import straighten_ends
from mapaccord.generalize.centre.forks import straighten_forks
from mapaccord.generalize.centre.skeleton import Branch, Sheet, Skeleton
from mapaccord.generalize.plane import Points, as_points, distances_along
from mapaccord.generalize.thinning import thin_arcs

# All in half-widths of the area at that place.
_STEP = 0.3
_DETAIL = 0.025
_MOST_OFF_CENTRE = 0.12
_BELL = np.hanning(11)[1:-1] / np.hanning(11).sum()
_REACH = len(_BELL) // 2


def centre_lines(area: shapely.Polygon, joints: Floats, scale: Floats, tolerance: float) -> list[shapely.LineString]:
    """The branches of a polygon's centre line. They meet at their ends, and have each joint as a vertex.

    `scale` is the metres in a unit along x and y. A joint may be `tolerance` metres outside.
    """
    sheet = Sheet(area, scale, tolerance)
    for branches in _drafts(sheet, sheet.points(joints)):
        degrees = Counter(node for branch in branches for node in (branch.start, branch.end))
        lines = [line for branch in branches if (line := _drawn(sheet, branch, joints, degrees)) is not None]
        if len(lines) == len(branches) == 1:
            return lines
        if len(lines) == len(branches) > 1 and _meet_only_at_ends(lines):
            return list(shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines))))
    return _along_the_edge(area, joints)


def _drafts(sheet: Sheet, joints: Points) -> Iterator[list[Branch]]:
    """Ways to draw the area, from the best looking to the surest."""
    if len(joints) < 2 and is_compact(sheet):
        yield from _straight(sheet, joints)
    skeleton = Skeleton(sheet, joints)
    raw = [replace(branch) for branch in skeleton.branches]
    straighten_ends(sheet, skeleton)
    straighten_forks(sheet, skeleton)
    yield skeleton.branches
    yield raw
    if len(joints) < 2:
        yield from _straight(sheet, joints)


def _straight(sheet: Sheet, joints: Points) -> Iterator[list[Branch]]:
    if (line := straight_across(sheet, joints[0] if len(joints) else None)) is not None:
        yield [Branch(line, np.ones(2), -len(joints), 1)]


def _drawn(sheet: Sheet, branch: Branch, joints: Floats, degrees: Counter[int]) -> shapely.LineString | None:
    """The smoothest form of a branch that is inside the area and does not cross itself."""
    is_ring = branch.start == branch.end and degrees[branch.start] == 2 and branch.start >= 0
    for form in _smoothed, _thinned, _as_it_is:
        points = form(branch, is_ring)
        if not sheet.holds(points):
            continue
        coordinates = sheet.coordinates(points)
        for node, end, inner in (branch.start, 0, 1), (branch.end, -1, -2):
            if node < 0:
                coordinates[end] = joints[~node]
            elif degrees[node] == 1:
                coordinates[end] = _just_inside(sheet.area, coordinates[end], coordinates[inner])
        line = shapely.LineString(coordinates)
        if line.length and line.is_simple and (min(branch.start, branch.end) < 0 or sheet.area.covers(line)):
            return line
    return None


def _meet_only_at_ends(lines: list[shapely.LineString]) -> bool:
    # GEOS does not call it simple when a line ends on a closed one, so each loop is taken as two halves.
    paths = [shapely.get_coordinates(line) for line in lines]
    pieces = [piece for path in paths for piece in ([path[:2], path[1:]] if (path[0] == path[-1]).all() else [path])]
    return bool(shapely.MultiLineString(pieces).is_simple)


def _smoothed(branch: Branch, is_ring: bool) -> Points:
    """A moving average over about the area's width. The ends stay, unless it is a ring."""
    points, radii = branch.points, branch.radii
    if len(points) == 2:
        return points
    if is_ring:
        points = np.concatenate([points[-2:-1], points[1:-1]])
        radii = radii[:-1]
    along = np.zeros(len(points))
    (np.diff(distances_along(points)) * 2 / (radii[1:] + radii[:-1])).cumsum(out=along[1:])
    stations = np.linspace(0, along[-1], min(int(along[-1] / _STEP), 10 * len(points)) + _REACH + 2)
    even = np.interp(stations, along, points)
    if is_ring:
        before, after = even[-1 - _REACH : -1], even[1 : _REACH + 1]
    else:
        before, after = 2 * even[0] - even[_REACH:0:-1], 2 * even[-1] - even[-2 : -2 - _REACH : -1]
    smooth = np.convolve(np.concatenate([before, even, after]), _BELL, "valid")
    smooth[[0, -1]] = smooth[0] if is_ring else points[[0, -1]]
    return _thinned(Branch(smooth, np.interp(stations, along, radii), branch.start, branch.end), is_ring)


def _thinned(branch: Branch, is_ring: bool) -> Points:
    points, count = np.array(branch.points), len(branch.points)
    # A narrow stretch needs no more detail than the rest, as long as the line keeps near its middle.
    allowed = np.minimum(_DETAIL * np.maximum(branch.radii, branch.radii.mean()), _MOST_OFF_CENTRE * branch.radii)
    weights = np.repeat(1 / allowed, 2).reshape(-1, 2)
    forced = np.array([2 * (branch.start == branch.end)])
    return points[thin_arcs(points, weights, np.arange(count), np.array([0, count]), forced, points[:0], 0.0)]


def _as_it_is(branch: Branch, is_ring: bool) -> Points:
    return branch.points


def _just_inside(area: shapely.Polygon, end: Floats, towards: Floats) -> Floats:
    """A point on the outline, drawn back by as little as it takes to undo its rounding."""
    if shapely.intersects_xy(area, *end):
        return end
    tries = end + (towards - end) * 8.0 ** np.arange(-17, 0)[:, None]
    return np.asarray(tries[shapely.intersects_xy(area, tries).argmax()])


def _along_the_edge(area: shapely.Polygon, joints: Floats) -> list[shapely.LineString]:
    """For a sliver too thin to hold a point of its own: one side of it, from end to end."""
    ring = shapely.get_coordinates(area.exterior)[:-1]
    points = as_points(ring)
    start = int(np.abs(points - points[0]).argmax())
    end = int(np.abs(points - points[start]).argmax())
    side = ring[min(start, end) : max(start, end) + 1]
    links = [[joint, side[np.hypot(*(side - joint).T).argmin()]] for joint in joints]
    return [line for path in [side, *np.array(links)] if (line := shapely.LineString(path)).length]
