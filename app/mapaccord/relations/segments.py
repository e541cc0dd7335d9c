"""The straight segments of many shapes, and where those of two shapes come near each other."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask
from mapaccord.relations.anatomy import Anatomy


@dataclass(frozen=True)
class Segments:
    """A point is a segment of no length. `dimension` is that of the part the segment comes from."""

    start: Floats
    end: Floats
    owner: Ints
    dimension: Ints

    @classmethod
    def of(cls, anatomy: Anatomy) -> Self:
        spots, owners = shapely.get_coordinates(anatomy.points, return_index=True)
        pieces = [(spots, spots, owners, np.full(len(spots), 0))]
        for dimension, linework in (1, anatomy.lines), (2, anatomy.rings):
            paths, owners = shapely.get_parts(linework, return_index=True)
            vertices, path = shapely.get_coordinates(paths, return_index=True)
            first = np.flatnonzero(path[:-1] == path[1:])
            pieces.append((vertices[first], vertices[first + 1], owners[path[first]], np.full(len(first), dimension)))
        return cls(*(np.concatenate(column) for column in zip(*pieces, strict=True)))

    def __getitem__(self, chosen: Ints | Mask) -> Self:
        return type(self)(self.start[chosen], self.end[chosen], self.owner[chosen], self.dimension[chosen])

    def __len__(self) -> int:
        return len(self.owner)

    def bounds(self, margin: float = 0) -> Floats:
        return np.hstack([np.minimum(self.start, self.end) - margin, np.maximum(self.start, self.end) + margin])

    def near(self, bounds: Floats, margin: float) -> Mask:
        """Whether each segment's box comes within the margin of its owner's row of `bounds`."""
        ours, theirs = self.bounds(margin), bounds[self.owner]
        return np.asarray(((ours[:, :2] <= theirs[:, 2:]) & (ours[:, 2:] >= theirs[:, :2])).all(axis=1))

    def at(self, fractions: Floats) -> Floats:
        return self.start + (self.end - self.start) * fractions[:, None]

    def project(self, spots: Floats) -> tuple[Floats, Floats]:
        """How far along each segment its spot is nearest, and how near."""
        along = self.end - self.start
        squared = (along * along).sum(axis=1)
        fractions = np.clip(((spots - self.start) * along).sum(axis=1) / np.where(squared, squared, 1), 0, 1)
        return fractions, np.hypot(*(self.at(fractions) - spots).T)

    def side_of(self, spots: Floats) -> Floats:
        along, across = self.end - self.start, spots - self.start
        return along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0]


def cuts(ours: Segments, theirs: Segments, tolerance: float) -> tuple[Ints, Floats]:
    """Where our segments end, pass near a vertex of theirs, or cross one of theirs.

    Only segments of equal owner meet. The result is our segments' indexes and fractions, in order.
    """
    index, their_index = _neighbours(ours, theirs, tolerance)
    a, b = ours[index], theirs[their_index]

    every = np.arange(len(ours))
    found = [(every, np.zeros(len(ours))), (every, np.ones(len(ours)))]
    # A crossing next to a vertex that nearly touches is that same contact, seen a second time.
    explained = np.minimum(b.project(a.start)[1], b.project(a.end)[1]) <= tolerance
    for vertices in b.start, b.end:
        fractions, distances = a.project(vertices)
        near = distances <= tolerance
        found.append((index[near], fractions[near]))
        explained |= near
    before, after = b.side_of(a.start), b.side_of(a.end)
    crosses = ~explained & (before * after < 0) & (a.side_of(b.start) * a.side_of(b.end) < 0)
    found.append((index[crosses], before[crosses] / (before - after)[crosses]))

    indexes, places = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.lexsort((places, indexes))
    indexes, places = indexes[order], places[order]
    fresh = (np.diff(indexes, prepend=-1) != 0) | (np.diff(places, prepend=-1) != 0)
    return indexes[fresh], places[fresh]


def _neighbours(ours: Segments, theirs: Segments, margin: float) -> Ints:
    """The pairs of segments that have one owner, and whose boxes come within the margin."""
    bounds = np.vstack([ours.bounds(margin), theirs.bounds()])
    owner = np.concatenate([ours.owner, theirs.owner])
    # One tree serves all owners, once each is squeezed into a unit square of its own.
    low = np.full((owner.max(initial=0) + 1, 2), np.inf)
    high = -low
    np.minimum.at(low, owner, bounds[:, :2])
    np.maximum.at(high, owner, bounds[:, 2:])
    squeezed = (bounds - np.tile(low[owner], 2)) / np.tile((high - low)[owner] + margin, 2)
    squeezed += 2 * np.tile(np.column_stack(np.divmod(owner, math.isqrt(len(low)))), 2)
    boxes = shapely.box(*squeezed.T)
    return shapely.STRtree(boxes[len(ours) :]).query(boxes[: len(ours)])
