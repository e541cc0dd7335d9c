"""The matrix of two prisms is the product of that of their footprints and that of their heights."""

import itertools
from collections.abc import Sequence

import numpy as np

from mapaccord.arrays import Floats, Ints, Mask, Texts
from mapaccord.relations.matrix import BOUNDARY, EMPTY, EXTERIOR, INTERIOR, to_dimensions, to_text
from mapaccord.relations.tolerance import matrices
from mapaccord.relations.volumes.volume import Prism


def prism_matrices(first: Sequence[Prism], second: Sequence[Prism], tolerance: Floats) -> Texts:
    """`tolerance` has a row for each pair: along x, y and z."""
    footprints = (np.array([prism.footprint for prism in prisms]) for prisms in (first, second))
    plan = to_dimensions(matrices(next(footprints), next(footprints), tolerance[:, :2]))
    a, b = (np.array([prism[1:] for prism in prisms]).T for prisms in (first, second))
    heights = np.maximum(_interval_cells(a, b, tolerance[:, 2]), _interval_cells(b, a, tolerance[:, 2]).mT)
    cells = np.full(plan.shape, EMPTY)
    for row, column, level, other_level in itertools.product(range(3), repeat=4):
        flat, upright = plan[:, row, column], heights[:, level, other_level]
        # A point is as far out of a prism as it is out of its footprint or of its heights.
        cell = cells[:, max(row, level), max(column, other_level)]
        np.maximum(cell, flat + upright, out=cell, where=(flat != EMPTY) & (upright != EMPTY))
    return to_text(cells)


def _interval_cells(a: Floats, b: Floats, tolerance: Floats) -> Ints:
    """The cells that follow from where the interval a lies in b."""

    def below(low: Floats, high: Floats) -> Mask:
        return high - low > tolerance

    alike = (np.abs(a - b) <= tolerance).all(axis=0)
    overlap = alike | (below(a[0], b[1]) & below(b[0], a[1]))
    within, beyond = below(b[0], a) & below(a, b[1]), below(a, b[0]) | below(b[1], a)
    cells = np.full((len(tolerance), 3, 3), EMPTY)
    cells[overlap, INTERIOR, INTERIOR] = 1
    cells[~overlap | beyond.any(axis=0), INTERIOR, EXTERIOR] = 1
    cells[within.any(axis=0), BOUNDARY, INTERIOR] = 0
    cells[(~within & ~beyond).any(axis=0), BOUNDARY, BOUNDARY] = 0
    cells[beyond.any(axis=0), BOUNDARY, EXTERIOR] = 0
    cells[:, EXTERIOR, EXTERIOR] = 1
    return cells
