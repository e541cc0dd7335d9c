"""Putting things together: parts into one geometry, and pairs into groups."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from mapaccord.arrays import Ints, Shapes, components

_COLLECTORS = (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)


def as_one(parts: Sequence[BaseGeometry] | Shapes) -> BaseGeometry:
    """Single parts as the simplest geometry that holds them all."""
    if len(parts) == 1:
        return parts[0]
    dimensions = set(shapely.get_dimensions(parts).tolist())
    collect = shapely.geometrycollections if len(dimensions) > 1 else _COLLECTORS[min(dimensions)]
    return cast(BaseGeometry, collect(parts))


def grouped(pairs: Ints) -> Ints:
    """Rows of a member and the lowest member that the pairs connect it to.

    >>> grouped(np.array([[9, 4], [7, 9], [5, 6]])).tolist()
    [[4, 4], [5, 5], [6, 5], [7, 4], [9, 4]]
    """
    if not len(pairs):
        return pairs
    members, ends = np.unique(pairs, return_inverse=True)
    groups = components(len(members), ends[:, 0], ends[:, 1])
    return np.column_stack([members, members[np.unique(groups, return_index=True)[1]][groups]])
