"""The ends of a centre line. Left alone, each would swerve into a corner."""

import numpy as np
import shapely

from mapaccord.generalize.centre.skeleton import Branch, Sheet, Skeleton
from mapaccord.generalize.plane import Points, as_coordinates, as_points, distances_along

_TIP_RADII = 2.3  # Within this many half-widths of a tip, the chords follow the end's shape and not the area's.
_JOINT_RADII = 1.6
_TAIL_RADII = 3.5  # An end that is this slender is a tail, and is followed.
_CORNER = np.radians(40)
_TWO_CORNERS = np.radians(135)


def straighten_ends(sheet: Sheet, skeleton: Skeleton) -> None:
    """Lead each tip to the middle of the area's end, and each branch straight to its joint."""
    degrees = skeleton.degrees()
    for branch in skeleton.branches:
        is_tip = [node >= 0 and degrees[node] == 1 for node in (branch.start, branch.end)]
        head = _settled(sheet, branch, is_tip[0]) if degrees[branch.start] == 1 else 0
        branch.reverse()
        tail = _settled(sheet, branch, is_tip[1]) if degrees[branch.start] == 1 else 0
        branch.reverse()
        if len(skeleton.branches) == 1 and any(is_tip) and _is_stubby(branch, head, tail) and _cross(sheet, branch):
            return
        for cut, spare, at_tip in (head, tail, is_tip[0]), (tail, 1, is_tip[1]):
            if cut:
                _straighten(sheet, skeleton, branch, cut, spare, at_tip)
            branch.reverse()


def _settled(sheet: Sheet, branch: Branch, is_tip: bool) -> int:
    """The first point of a branch that its start no longer pulls aside."""
    along = distances_along(branch.points)
    is_tail = (along > _TAIL_RADII * branch.radii) & (along > sheet.width)
    stop = is_tail.argmax() or len(along)
    is_near = along[:stop] <= (_TIP_RADII if is_tip else _JOINT_RADII) * branch.radii[:stop]
    return max(int(is_near.nonzero()[0][-1]), 1)


def _is_stubby(branch: Branch, head: int, tail: int) -> bool:
    last = len(branch.points) - 1 - tail
    return last <= head or abs(branch.points[last] - branch.points[head]) < branch.radii.max() / 2


def _cross(sheet: Sheet, branch: Branch) -> bool:
    """Make the branch a straight line over the area's centroid: from its joint, or else lengthways."""
    if branch.end < 0:
        branch.reverse()
    line = straight_across(sheet, branch.points[0] if branch.start < 0 else None)
    if line is not None:
        branch.points, branch.radii = line, np.full(2, branch.radii.max())
    return line is not None


def straight_across(sheet: Sheet, joint: complex | None) -> Points | None:
    """None if the centroid is outside the area, or out of the joint's sight."""
    [centre] = sheet.points(shapely.get_coordinates(sheet.area.centroid))
    if joint is None:
        sides = np.diff(as_points(shapely.get_coordinates(shapely.oriented_envelope(sheet.local))))
        heading = sides[np.abs(sides).argmax()]
    else:
        heading = centre - joint
    if abs(heading) <= sheet.slack:
        return None
    shore = sheet.points(shapely.get_coordinates(sheet.area.exterior))
    ends = [_landfall(shore, centre, -heading) if joint is None else joint, _landfall(shore, centre, heading)]
    return np.array(ends) if None not in ends and sheet.holds(np.array(ends)) else None


def _straighten(sheet: Sheet, skeleton: Skeleton, branch: Branch, cut: int, spare: int, at_tip: bool) -> None:
    """Replace the points before `cut`. The last `spare` points are the other end's to replace."""
    last = len(branch.points) - 1
    cut = min(cut, max(last - max(spare, at_tip), 1))
    resumed = branch.points[cut]
    if not at_tip:
        goals = branch.points[:1]
    elif cut < last:
        onward = branch.points[cut + 1 : max(last + 1 - spare, cut + 2)]
        behind = onward[min(int(distances_along(onward).searchsorted(branch.radii[cut])), len(onward) - 1)]
        goals = _goals(skeleton.shore_beyond(branch.start, cut), resumed, resumed - behind)
    else:
        return
    for tried in goals[:1], goals[1:]:
        in_sight = sheet.holds(np.stack([tried, np.full(len(tried), resumed)], axis=1))
        if in_sight.any():
            branch.restart(tried[in_sight.argmax()], cut)
            return


def _goals(shore: Points, start: complex, heading: complex) -> Points:
    """Where a line that heads for a stretch of shore might end, best first."""
    ahead = _landfall(shore, start, heading)
    goals = shore[1:-1] if ahead is None else np.append(shore[1:-1], ahead)
    seen = (goals - start) * heading.conjugate()
    goals = goals[(0.5 * np.abs(seen.imag) - seen.real).argsort()]
    square = _middle_of_square_end(shore, heading)
    return goals if square is None else np.append(square, goals)


def _middle_of_square_end(shore: Points, heading: complex) -> complex | None:
    """The middle of a straight side that lies across the way, between two corners."""
    width = abs(shore[-1] - shore[0])
    outline = shapely.simplify(shapely.linestrings(as_coordinates(shore)), width / 25, preserve_topology=False)
    corners = as_points(shapely.get_coordinates(outline))
    sides = corners[1:] - corners[:-1]
    if len(sides) < 3:
        return None
    turns = np.angle(sides[1:] / sides[:-1])
    is_square = (np.minimum(turns[:-1], turns[1:]) > _CORNER) & (turns[:-1] + turns[1:] > _TWO_CORNERS)
    breadth = (sides[1:-1] * heading.conjugate()).imag * is_square
    best = int(breadth.argmax())
    if breadth[best] <= 0.4 * width * abs(heading):
        return None
    # The side is straight only within a tolerance, and the end belongs on the true outline.
    middle = (corners[best + 1] + corners[best + 2]) / 2
    return _landfall(shore, middle + 0.2j * sides[best + 1], -1j * sides[best + 1])


def _landfall(shore: Points, start: complex, heading: complex) -> complex | None:
    """Where a ray first meets a shore."""
    seen = (shore - start) * heading.conjugate()
    crossed = ((seen.imag[:-1] > 0) != (seen.imag[1:] > 0)).nonzero()[0]
    before, after = seen[crossed], seen[crossed + 1]
    share = before.imag / (before.imag - after.imag)
    ranges = before.real + share * (after.real - before.real)
    if not (ranges > 0).any():
        return None
    first = np.where(ranges > 0, ranges, np.inf).argmin()
    return complex(shore[crossed[first]] + share[first] * (shore[crossed[first] + 1] - shore[crossed[first]]))
