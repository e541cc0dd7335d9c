"""The kinds of array that the algorithms pass around, and what several capabilities do with them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray

Shapes: TypeAlias = NDArray[Any]
Texts: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def components(count: int, a: Ints, b: Ints) -> Ints:
    """A label for each of `count` things, which those that pairs connect share."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1], dtype=np.int64)


def from_wkb(values: Sequence[bytes | None]) -> Shapes:
    return np.asarray(shapely.from_wkb(np.array(values, dtype=object)))
