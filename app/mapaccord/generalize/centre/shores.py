"""Where on a stretch of outline a line should end. A shore runs anticlockwise round its area."""

from cmath import phase
from math import radians

import numpy as np

from mapaccord.compiled import kernel
from mapaccord.generalize.plane import Points
from mapaccord.generalize.thinning import thin_line

_CORNER = radians(35)
_TWO_CORNERS = radians(135)


def goals_on(shore: Points, start: complex, heading: complex) -> Points:
    """Where a line that heads for a stretch of shore might end, best first: far ahead, and little to the side."""
    ahead = landfall(shore, start, heading)
    goals = shore[1:-1] if ahead is None else np.append(shore[1:-1], ahead)
    seen = (goals - start) * heading.conjugate()
    return goals[(0.5 * np.abs(seen.imag) - seen.real).argsort()]


def middle_of_square_end(shore: Points, heading: complex) -> complex | None:
    """The middle of a straight side that lies across the way, between two corners."""
    width = abs(shore[-1] - shore[0])
    corners = thin_line(shore, np.full(len(shore), width / 25), 0).tolist()
    middle, broadest = None, 0.4 * width * abs(heading)
    for before, start, end, after in zip(corners, corners[1:], corners[2:], corners[3:], strict=False):
        side = end - start
        turns = phase(side * (start - before).conjugate()), phase((after - end) * side.conjugate())
        breadth = (side * heading.conjugate()).imag
        if min(turns) > _CORNER and sum(turns) > _TWO_CORNERS and breadth > broadest:
            # The side is straight only within a tolerance, and the end belongs on the true outline.
            middle, broadest = landfall(shore, (start + end) / 2 + 0.2j * side, -1j * side), breadth
    return middle


@kernel
def landfall(shore: Points, start: complex, heading: complex) -> complex | None:
    """Where a ray first meets a shore."""
    nearest, found = np.inf, start
    for at in range(1, len(shore)):
        before, after = (shore[at - 1] - start) * heading.conjugate(), (shore[at] - start) * heading.conjugate()
        if (before.imag > 0) != (after.imag > 0):
            share = before.imag / (before.imag - after.imag)
            away = before.real + share * (after.real - before.real)
            if 0 < away < nearest:
                nearest, found = away, shore[at - 1] + share * (shore[at] - shore[at - 1])
    return found if nearest < np.inf else None
