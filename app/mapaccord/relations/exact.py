"""Exact matrices: GEOS's, with one known fault mended."""

import numpy as np
import shapely

from mapaccord.arrays import Shapes, Texts

_FIRST_ENDS_OUTSIDE, _SECOND_ENDS_OUTSIDE = 5, 7


def exact_matrices(first: Shapes, second: Shapes) -> Texts:
    found = np.asarray(shapely.relate(first, second), dtype="U9")
    cells = found.view("U1").reshape(-1, 9)
    # GEOS 3.13 and 3.14 can overlook the ends of a multi-line's parts that lie far from the other shape.
    for lines, others, cell in (first, second, _FIRST_ENDS_OUTSIDE), (second, first, _SECOND_ENDS_OUTSIDE):
        several = shapely.get_type_id(lines) == shapely.GeometryType.MULTILINESTRING
        suspects = np.flatnonzero(several & (cells[:, cell] == "F"))
        ends, index = shapely.get_parts(shapely.boundary(lines[suspects]), return_index=True)
        outside = shapely.disjoint(others[suspects[index]], ends)
        cells[suspects[index[outside]], cell] = "0"
    return found
