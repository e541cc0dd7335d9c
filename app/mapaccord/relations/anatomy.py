"""Takes arrays of shapes apart: into their areas, rings, lines, line ends and points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Shapes

_FIRST_MULTI_TYPE = int(shapely.GeometryType.MULTIPOINT)


class Anatomy:
    """Each property is an array like the one given, with None where a shape has no such part."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self._parts, self._owners = single_parts(shapes)
        self._dimensions = shapely.get_dimensions(self._parts)

    @cached_property
    def areas(self) -> Shapes:
        return self._gather(shapely.multipolygons, *self.parts(2))

    @cached_property
    def rings(self) -> Shapes:
        return np.asarray(shapely.boundary(self.areas))

    @cached_property
    def lines(self) -> Shapes:
        return self._gather(shapely.multilinestrings, *self.parts(1))

    @cached_property
    def ends(self) -> Shapes:
        return np.asarray(shapely.boundary(self.lines))

    @cached_property
    def points(self) -> Shapes:
        return self._gather(shapely.multipoints, *self.parts(0))

    def parts(self, dimension: int) -> tuple[Shapes, Ints]:
        """The single parts of one dimension, and the shape that each belongs to."""
        chosen = self._dimensions == dimension
        return self._parts[chosen], self._owners[chosen]

    def _gather(self, collect: Callable[..., Any], parts: Shapes, owners: Ints) -> Shapes:
        gathered = np.full(len(self.shapes), None, dtype=object)
        if len(parts):
            collect(parts, indices=owners, out=gathered)
        return gathered


def single_parts(shapes: Shapes) -> tuple[Shapes, Ints]:
    """The points, lines and polygons that the shapes consist of, and the shape that each belongs to."""
    parts, owners = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= _FIRST_MULTI_TYPE).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    present = shapely.get_num_coordinates(parts) > 0
    return parts[present], owners[present]


def boundaries(shapes: Shapes) -> Shapes:
    """Like shapely's boundary, but also of shapes of mixed dimensions."""
    found = np.asarray(shapely.boundary(shapes))
    if (mixed := shapely.is_missing(found)).any():
        anatomy = Anatomy(shapes[mixed])
        found[mixed] = shapely.geometrycollections(np.column_stack([anatomy.rings, anatomy.ends]))
    return found


def diagonals(shapes: Shapes, scale: Floats | float = 1.0) -> Floats:
    """The length of the diagonal of each shape's box, after scaling x and y."""
    bounds = shapely.bounds(shapes)
    lengths: Floats = np.hypot(*((bounds[:, 2:] - bounds[:, :2]) * scale).T)
    return lengths


def scaled(shapes: Shapes, scale: Floats) -> Shapes:
    """2D copies of the shapes, each with its x and y multiplied by its row of `scale`."""
    factors = np.repeat(scale, shapely.get_num_coordinates(shapes), axis=0)
    return np.asarray(shapely.transform(shapes, lambda coordinates: coordinates * factors))


def best_of_each(groups: Ints, *scores: Floats) -> Ints:
    """The index of each group's highest-scoring member. Later scores break ties, then the order."""
    order = np.lexsort((*(-score for score in reversed(scores)), groups))
    return order[np.unique(groups[order], return_index=True)[1]]
