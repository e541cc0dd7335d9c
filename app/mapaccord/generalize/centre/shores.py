"""Where on a stretch of outline a line should end. A shore runs anticlockwise round its area."""

import numpy as np
import shapely

from mapaccord.generalize.plane import Points, as_coordinates, as_points

_CORNER = np.radians(35)
_TWO_CORNERS = np.radians(135)


def goals_on(shore: Points, start: complex, heading: complex) -> Points:
    """Where a line that heads for a stretch of shore might end, best first: far ahead, and little to the side."""
    ahead = landfall(shore, start, heading)
    goals = shore[1:-1] if ahead is None else np.append(shore[1:-1], ahead)
    seen = (goals - start) * heading.conjugate()
    return goals[(0.5 * np.abs(seen.imag) - seen.real).argsort()]


def middle_of_square_end(shore: Points, heading: complex) -> complex | None:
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
    return landfall(shore, middle + 0.2j * sides[best + 1], -1j * sides[best + 1])


def landfall(shore: Points, start: complex, heading: complex) -> complex | None:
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
