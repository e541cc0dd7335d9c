"""Shapes made of whole cells of a lattice, and an oracle for their matrices that uses no geometry.

Coordinates are doubled: a place with k odd coordinates stands for a corner, edge, face or cube of dimension k.
"""

import itertools

import numpy as np
import shapely
from scipy import ndimage

import mapaccord

SIZE = 4
_PLACES = (2 * SIZE + 3,) * 3  # From -1 to 2 * SIZE + 1.
_DIMENSIONS = ((np.indices(_PLACES) - 1) % 2).sum(axis=0)
_AROUND = np.ones((3, 3, 3))
SHEAR = np.array([[1, 0, 0], [2, 1, 0], [-1, 3, 1]]) @ np.array([[1, 1, -2], [0, 1, 1], [0, 0, 1]])


def block(low, high):
    """The faces of a box, each as four corners."""
    return [
        _rectangle(np.where(np.arange(3) == axis, end, low), np.where(np.arange(3) == axis, end, high))
        for axis in range(3)
        for end in (low[axis], high[axis])
    ]


def surface(faces, kind="POLYHEDRALSURFACE"):
    return shapely.MultiPolygon([shapely.Polygon(face) for face in faces]).wkt.replace("MULTIPOLYGON", kind)


class Cells:
    """A box that is flat along any of its axes, or any set of cubes. `parts` is 0, 1 or 2 at each place."""

    def __init__(self, parts, dimension, pieces):
        self.parts, self.dimension, self._pieces = parts, dimension, np.array(pieces, dtype=float)

    @classmethod
    def box(cls, low, high):
        low, high = np.array(low), np.array(high)
        parts, extended = np.full(_PLACES, 2), (high > low).astype(int)
        parts[tuple(map(slice, 2 * low + 1, 2 * high + 2))] = 1
        parts[tuple(map(slice, 2 * low + 1 + extended, 2 * high + 2 - extended))] = 0
        makers = [lambda *_: [[low]], lambda *ends: [ends], lambda *ends: [_rectangle(*ends)], block]
        return cls(parts, extended.sum(), makers[extended.sum()](low, high))

    @classmethod
    def random_box(cls, rng, dimension, size=SIZE):
        ends = np.sort([rng.choice(size + 1, 2, replace=False) for _ in range(3)])
        flat = rng.permutation(3)[dimension:]
        ends[flat] = rng.integers(0, size + 1, (len(flat), 1))
        return cls.box(*ends.T)

    @classmethod
    def cubes(cls, filled):
        full = np.zeros(_PLACES, dtype=bool)
        full[tuple((2 * np.argwhere(filled) + 2).T)] = True
        closed, near_empty = (ndimage.binary_dilation(each, _AROUND) for each in (full, ~full & (_DIMENSIONS == 3)))
        parts = np.where(closed, near_empty.astype(int), 2)
        faces = np.argwhere((parts == 1) & (_DIMENSIONS == 2)) - 1
        return cls(parts, 3, [_rectangle(face // 2, (face + 1) // 2) for face in faces])

    def shape(self, move=lambda corners: corners):
        pieces = move(self._pieces)
        if self.dimension == 3:
            return mapaccord.Volume(shapely.polygons(pieces))
        return [shapely.Point, shapely.LineString, shapely.Polygon][self.dimension](pieces[0])

    def matrix(self, other):
        cells = (_DIMENSIONS[(self.parts == a) & (other.parts == b)] for a, b in itertools.product(range(3), repeat=2))
        return "".join(str(cell.max()) if len(cell) else "F" for cell in cells)

    def name(self, other):
        """The spec's table of names, first row that fits."""
        a, b = self.parts < 2, other.parts < 2
        lower, higher = sorted([self, other], key=lambda cells: cells.dimension)
        rows = {
            "disjoint": not (a & b).any(),
            "equal": (a == b).all(),
            "inside": other.dimension >= 2 and (other.parts[a] == 0).all(),
            "contains": self.dimension >= 2 and (self.parts[b] == 0).all(),
            "covered_by": b[a].all(),
            "covers": a[b].all(),
            "meet": higher.dimension >= 2 and (higher.parts[lower.parts < 2] != 0).all(),
            "overlap": True,
        }
        return next(name for name, fits in rows.items() if fits)


def _rectangle(low, high):
    first, second = np.diag(np.subtract(high, low))[np.flatnonzero(np.subtract(high, low))]
    return [low, low + first, low + first + second, low + second]
