"""The ends of a centre line. Left alone, each would swerve into a corner."""

from collections import Counter

import numpy as np

from mapaccord.generalize.centre.compact import straight_across
from mapaccord.generalize.centre.shores import goals_on, middle_of_square_end
from mapaccord.generalize.centre.skeleton import Branch, Sheet, Skeleton
from mapaccord.generalize.plane import Points, distances_along

# Within so many half-widths of an end, the chords follow the end's shape and not the area's.
_END_RADII = 1.9
_JOINT_RADII = 1.55
_SLANTING_END_RADII = 3.4
_STUBBY_END_RADII = 1.2
_TAIL_RADII = 3.6  # An end that is this slender is a tail, and is followed.
_ASIDE = np.radians(50)
_STRAIGHT_ON = np.radians(8)


def straighten_ends(sheet: Sheet, skeleton: Skeleton) -> None:
    """Lead each tip to the middle of the area's end, and each branch straight to its joint."""
    degrees = skeleton.degrees()
    for branch in skeleton.branches:
        cuts = _cuts(sheet, branch, degrees, _END_RADII)
        if len(skeleton.branches) == 1 and max(branch.start, branch.end) >= 0 and _is_stubby(branch, *cuts):
            if _cross(sheet, branch):
                return
            cuts = _cuts(sheet, branch, degrees, _STUBBY_END_RADII)
        for cut, spare in cuts, (cuts[1], 1):
            # The last `spare` points are the other end's to replace.
            last = len(branch.points) - 1 - spare
            if cut and branch.start < 0:
                _lead_to_joint(sheet, branch, min(cut, _cut(sheet, branch, 1, _JOINT_RADII), max(last, 1)))
            elif cut and len(branch.points) > 2:
                last = min(max(last, 1), len(branch.points) - 2)
                _lead_ashore(sheet, skeleton, branch, min(cut, last), last)
            branch.reverse()


def _cuts(sheet: Sheet, branch: Branch, degrees: Counter[int], reach: float) -> tuple[int, int]:
    """Counted from each end, the first point that the end no longer pulls aside. 0 at a fork."""
    return (
        _cut(sheet, branch, 1, reach) if degrees[branch.start] == 1 else 0,
        _cut(sheet, branch, -1, reach) if degrees[branch.end] == 1 else 0,
    )


def _cut(sheet: Sheet, branch: Branch, step: int, reach: float) -> int:
    points, radii = branch.points[::step], np.maximum.accumulate(branch.radii[::step])
    away = np.abs(points - points[0])
    stop = ((away > _TAIL_RADII * radii) & (away > sheet.width)).argmax() or len(away)
    return max(int((away[:stop] <= reach * radii[:stop]).nonzero()[0][-1]), 1)


def _is_stubby(branch: Branch, head: int, tail: int) -> bool:
    last = len(branch.points) - 1 - tail
    return head > 0 and (last <= head or abs(branch.points[last] - branch.points[head]) < branch.radii.max() / 2)


def _cross(sheet: Sheet, branch: Branch) -> bool:
    """Make the branch a straight line, unless that would miss much of the area's length."""
    joint = branch.points[0] if branch.start < 0 else branch.points[-1] if branch.end < 0 else None
    line = straight_across(sheet, joint)
    if line is None or abs(line[1] - line[0]) < 0.8 * abs(branch.points[-1] - branch.points[0]):
        return False
    branch.points, branch.radii = line[::-1] if branch.end < 0 else line, np.full(2, branch.radii.max())
    return True


def _lead_to_joint(sheet: Sheet, branch: Branch, cut: int) -> None:
    """Go straight from the joint to the furthest point in sight, up to `cut`."""
    in_sight = sheet.holds(np.stack([np.full(cut, branch.points[0]), branch.points[1 : cut + 1]], axis=1))
    if in_sight.any():
        branch.restart(branch.points[0], int(in_sight.nonzero()[0][-1]) + 1)


def _lead_ashore(sheet: Sheet, skeleton: Skeleton, branch: Branch, cut: int, last: int) -> None:
    shore, heading = skeleton.shore_beyond(branch.start, cut), _heading(branch, cut, last)
    middle = middle_of_square_end(shore, heading)
    if middle is not None and _lead_to(sheet, branch, np.array([middle]), cut):
        return
    # The sharp corner of an end that was cut at a slant looks like a tip, until it is seen from further back.
    deep = min(_cut(sheet, branch, 1, _SLANTING_END_RADII), last)
    if deep > cut and branch.radii[deep] > 1.05 * branch.radii[cut]:
        straight_on = _heading(branch, deep, last)
        middle = middle_of_square_end(skeleton.shore_beyond(branch.start, deep), straight_on)
        is_ahead = (
            middle is not None
            and abs(np.angle((middle - branch.points[deep]) * straight_on.conjugate())) < _STRAIGHT_ON
        )
        if is_ahead and _lead_to(sheet, branch, np.array([middle]), deep):
            return
    if abs(np.angle((branch.points[0] - branch.points[cut]) * heading.conjugate())) > _ASIDE:
        # The area turns just before it ends.
        cut = min(cut, _cut(sheet, branch, 1, _STUBBY_END_RADII))
        shore, heading = skeleton.shore_beyond(branch.start, cut), _heading(branch, cut, last)
    goals = goals_on(shore, branch.points[cut], heading)
    if not _lead_to(sheet, branch, goals[:1], cut):
        _lead_to(sheet, branch, goals[1:], cut)


def _heading(branch: Branch, at: int, last: int) -> complex:
    """The direction towards the start, taken over half the width before a point."""
    behind = branch.points[at + 1 : max(last + 1, at + 2)]
    far = min(int(distances_along(behind).searchsorted(branch.radii[at])), len(behind) - 1)
    return complex(branch.points[at] - behind[far])


def _lead_to(sheet: Sheet, branch: Branch, goals: Points, cut: int) -> bool:
    """Start the branch at the first of the goals that is in sight of the point at `cut`, if any is."""
    in_sight = sheet.holds(np.stack([goals, np.full(len(goals), branch.points[cut])], axis=1))
    if in_sight.any():
        branch.restart(goals[in_sight.argmax()], cut)
    return bool(in_sight.any())
