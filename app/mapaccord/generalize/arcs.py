"""Cuts outlines and lines into arcs: the stretches between nodes, each once, however many shapes share it.

Vertices are numbered in order of x and then y. So an arc has the same direction, and a ring the same
start, whatever else is in the tile.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask
from mapaccord.generalize.plane import Points, as_coordinates


@dataclass(frozen=True)
class Paths:
    """Rings, lines and points, strung together as vertex numbers. A ring repeats its first vertex."""

    vertices: Ints
    offsets: Ints
    is_ring: Mask

    def __getitem__(self, path: int) -> Ints:
        return self.vertices[self.offsets[path] : self.offsets[path + 1]]

    def edges(self) -> Ints:
        """Each edge once, as two rows with the lower vertex first."""
        steps = np.delete(np.stack([self.vertices[:-1], self.vertices[1:]]), self.offsets[1:-1] - 1, axis=1)
        count = len(self.vertices)
        return np.stack(np.divmod(np.unique(steps.min(axis=0) * count + steps.max(axis=0)), count))


def find_nodes(paths: Paths, points: Points, metres: Floats, tolerance: float) -> Mask:
    """The vertices that must stay: where paths part, end or turn back, and round any other contact."""
    edges = paths.edges()
    is_node: Mask = np.bincount(edges.ravel(), minlength=len(points)) != 2
    is_node[paths.vertices[paths.offsets[:-1][~paths.is_ring]]] = True
    is_node[paths.vertices[paths.offsets[1:][~paths.is_ring] - 1]] = True
    turns_back = np.flatnonzero(paths.vertices[:-2] == paths.vertices[2:]) + 1
    is_inner = ~np.isin(turns_back, np.concatenate([paths.offsets, paths.offsets - 1]))
    is_node[paths.vertices[turns_back[is_inner]]] = True

    lone = np.setdiff1d(paths.vertices[paths.offsets[:-1]], edges)
    edges = np.hstack([edges, [lone, lone]])
    is_node[edges[:, _in_loose_contact(edges, points, metres, tolerance)]] = True
    return is_node


def _in_loose_contact(edges: Ints, points: Points, metres: Floats, tolerance: float) -> Ints:
    """The edges that cross or touch another, other than at a vertex that both have."""
    ends = as_coordinates(points[edges])
    room = 2 * tolerance / metres[edges].min(axis=0)
    boxes = shapely.linestrings(np.stack([ends.min(axis=0) - room, ends.max(axis=0) + room], axis=1))
    first, second = shapely.STRtree(np.asarray(boxes)).query(boxes)
    first, second = first[first < second], second[first < second]
    corners = np.concatenate([edges[:, first], edges[:, second]])
    flat = (as_coordinates(points[corners] - points[corners[0]]) * metres[corners[0]]) @ np.array([1, 1j])

    touches, sides = np.zeros(len(first), bool), []
    for point, start, end in (0, 2, 3), (1, 2, 3), (2, 0, 1), (3, 0, 1):
        along, offset = flat[end] - flat[start], flat[point] - flat[start]
        seen = offset * along.conjugate()
        share = (seen.real / np.maximum(np.abs(along) ** 2, np.finfo(float).tiny)).clip(0, 1)
        is_shared = (corners[point] == corners[start]) | (corners[point] == corners[end])
        touches |= ~is_shared & (np.abs(offset - share * along) <= tolerance)
        sides.append(np.sign(seen.imag) * ~is_shared)
    touches |= (sides[0] * sides[1] < 0) & (sides[2] * sides[3] < 0)
    return np.concatenate([first[touches], second[touches]])


def cut_into_arcs(paths: Paths, is_node: Mask) -> list[Ints]:
    arcs = {}
    for number, is_ring in enumerate(paths.is_ring):
        path = paths[number]
        nodes = is_node[path].nonzero()[0]
        if is_ring:
            start = nodes[0] if len(nodes) else path.argmin()
            path = np.concatenate([path[start:-1], path[: start + 1]])
            nodes = np.append(nodes[nodes < len(path) - 1] - start if len(nodes) else 0, len(path) - 1)
        for first, last in zip(nodes[:-1].tolist(), nodes[1:].tolist(), strict=True):
            arc = path[first : last + 1]
            if (arc[-1], arc[-2]) < (arc[0], arc[1]):
                arc = arc[::-1]
            arcs[arc[0], arc[1]] = arc
    return list(arcs.values())
