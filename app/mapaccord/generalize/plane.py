"""Points of the plane as complex numbers, which makes short work of vectors and angles."""

from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np
import shapely
from numpy.typing import NDArray

from mapaccord.arrays import Floats, Shapes

Points: TypeAlias = NDArray[np.complex128]
# For each place, the metres on the ground in a unit along x and along y.
Scale: TypeAlias = Callable[[Floats], Floats]


def as_points(coordinates: Floats) -> Points:
    return np.ascontiguousarray(coordinates).view(np.complex128)[..., 0]


def as_coordinates(points: Points) -> Floats:
    return np.ascontiguousarray(points)[..., None].view(np.float64)


def as_line(coordinates: Floats) -> shapely.LineString:
    return cast(shapely.LineString, shapely.linestrings(coordinates))


def scale_at_middle(shapes: Shapes, scale: Scale) -> Floats:
    bounds = shapely.bounds(shapes)
    return scale((bounds[:, :2] + bounds[:, 2:]) / 2)


def in_units(metres: float, shapes: Shapes, scale: Scale) -> Floats:
    """For each shape, a number of units that spans at least so many metres, anywhere on it and in any direction."""
    corners = shapely.bounds(shapes)[:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 2)
    smallest = np.minimum(scale(corners).reshape(-1, 8).min(axis=1), scale_at_middle(shapes, scale).min(axis=1))
    # The scale is only sampled, so leave some room.
    return np.asarray(1.25 * metres / smallest)
