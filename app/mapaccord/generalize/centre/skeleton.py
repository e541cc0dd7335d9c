"""A polygon's raw centre line: branches through the middles of its chords."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask
from mapaccord.generalize.centre import mesh, pruning
from mapaccord.generalize.plane import Points, as_coordinates, as_points

_SPARE_VERTICES = 10_000  # About the most that an outline is given, so that a sliver is quick.


class Sheet:
    """A polygon, and a frame near it in which x and y measure alike. All points are in that frame."""

    def __init__(self, area: shapely.Polygon, scale: Floats, tolerance: float) -> None:
        shapely.prepare(area)
        self.area = area
        self._corner = np.array(area.bounds[:2])
        # A conformal system is left as it is, so that round coordinates give round results.
        self._stretch = np.array([1.0, 1.0 if abs(scale[1] / scale[0] - 1) < 0.01 else scale[1] / scale[0]])
        self.local = area if self._stretch[1] == 1 else shapely.transform(area, lambda xy: xy * self._stretch)
        self.perimeter = self.local.length
        self.width = 2 * self.local.area / self.perimeter
        self.slack = 3 * tolerance / scale[0] + 1e-6 * self.width

    def points(self, coordinates: Floats) -> Points:
        return as_points((coordinates - self._corner) * self._stretch)

    def coordinates(self, points: Points) -> Floats:
        return np.asarray(as_coordinates(points) / self._stretch + self._corner)

    def holds(self, paths: Points) -> Mask:
        """Whether a path, or each row of paths, is in the polygon. Its very ends may be just outside."""
        paths = paths.copy()
        inwards = paths[..., [1, -2]] - paths[..., [0, -1]]
        paths[..., [0, -1]] += inwards * (self.slack / np.maximum(np.abs(inwards), 2.5 * self.slack))
        return np.asarray(shapely.covers(self.area, shapely.linestrings(self.coordinates(paths))))


@dataclass(eq=False)
class Branch:
    """A path between two nodes, with half the polygon's width at each point.

    A node is a triangle's number, or `~n` for the n-th joint.
    """

    points: Points
    radii: Floats
    start: int
    end: int

    def reverse(self) -> None:
        self.points, self.radii, self.start, self.end = self.points[::-1], self.radii[::-1], self.end, self.start

    def restart(self, point: complex, resume_at: int) -> None:
        """Go straight from a new first point to one of the old ones."""
        self.points = np.concatenate([[point], self.points[resume_at:]])
        self.radii = np.concatenate([self.radii[resume_at : resume_at + 1], self.radii[resume_at:]])


class Skeleton:
    def __init__(self, sheet: Sheet, joints: Points) -> None:
        self.joints = joints
        self._origin, self._twin = _triangulate(sheet)
        self._target = self._origin.reshape(-1, 3)[:, [1, 2, 0]].ravel()
        self._ways_in: dict[int, Ints] = {}
        self._outline_at = [self._nearest_outline_edge(joint) for joint in joints]
        homes = [self._home_of(joint, edge) for joint, edge in zip(joints, self._outline_at, strict=True)]
        pinned = np.zeros(len(self._twin) // 3, bool)
        pinned[homes] = True
        kept = pruning.worth_keeping(self._origin, self._twin, np.array(homes, np.int64), sheet.width)
        chords, offsets = pruning.trace(self._twin, kept, pinned)
        self.branches = [self._branch(chords[start:end]) for start, end in pairwise(offsets)]
        self._attach(homes)

    def degrees(self) -> Counter[int]:
        return Counter(node for branch in self.branches for node in (branch.start, branch.end))

    def shore_beyond(self, tip: int, chord: int) -> Points:
        """The stretch of outline round a tip that is cut off by a chord, counted from 1 at the tip."""
        first = int(self._ways_in[tip][chord - 1])
        edges, edge = [], mesh.following(first)
        while edge != first:
            back = self._twin[edge]
            if back < 0:
                edges.append(edge)
            edge = mesh.following(edge if back < 0 else int(back))
        return self._origin[[*edges, first]]

    def heading_at(self, joint: int) -> complex:
        """The direction at right angles to the outline at a joint."""
        edge = self._outline_at[joint]
        return complex(1j * (self._target[edge] - self._origin[edge]))

    def _branch(self, chords: Ints) -> Branch:
        backwards = self._twin[chords[::-1]]
        start, end = int(chords[0]) // 3, int(backwards[0]) // 3
        self._ways_in[start], self._ways_in[end] = chords, backwards
        left, right = self._origin[chords], self._target[chords]
        radii = np.abs(right - left) / 2
        points = np.concatenate([[self._middle(start)], (left + right) / 2, [self._middle(end)]])
        return Branch(points, np.concatenate([radii[:1], radii, radii[-1:]]), start, end)

    def _middle(self, triangle: int) -> complex:
        return complex(self._origin[3 * triangle : 3 * triangle + 3].sum() / 3)

    def _attach(self, homes: list[int]) -> None:
        """A joint takes the place of the tip that it lies in, or else gets a short branch of its own."""
        degrees = self.degrees() + Counter(homes)
        ending_at = {node: branch for branch in self.branches for node in (branch.start, branch.end)}
        for number, (home, joint) in enumerate(zip(homes, self.joints, strict=True)):
            if degrees[home] == 2 and home in ending_at:
                branch = ending_at[home]
                if branch.start != home:
                    branch.reverse()
                branch.restart(joint, 1)
                branch.start = ~number
            else:
                radius = np.abs(self._target - self._origin)[3 * home : 3 * home + 3].max() / 2
                self.branches.append(Branch(np.array([joint, self._middle(home)]), np.full(2, radius), ~number, home))

    def _nearest_outline_edge(self, point: complex) -> int:
        edges = np.flatnonzero(self._twin < 0)
        along = self._target[edges] - self._origin[edges]
        relative = (point - self._origin[edges]) / along
        return int(edges[np.abs((relative - relative.real.clip(0, 1)) * along).argmin()])

    def _home_of(self, point: complex, nearest_edge: int) -> int:
        """The triangle that a point is in, or else the nearest."""
        is_left = ((self._target - self._origin).conjugate() * (point - self._origin)).imag >= 0
        holders = np.flatnonzero(is_left.reshape(-1, 3).all(axis=1))
        return int(holders[0]) if len(holders) else nearest_edge // 3


def _triangulate(sheet: Sheet) -> tuple[Points, Ints]:
    triangles = shapely.constrained_delaunay_triangles(sheet.area)
    corners = sheet.points(shapely.get_coordinates(triangles)).reshape(-1, 4)[:, :3]
    if ((corners[:, 1] - corners[:, 0]).conjugate() * (corners[:, 2] - corners[:, 0])).imag.sum() < 0:
        corners = corners[:, ::-1]
    shortest = max(sheet.width / 4, sheet.perimeter / (_SPARE_VERTICES + corners.size))
    room = corners.size + 6 * int(sheet.perimeter / shortest + 1)
    origin, twin = np.empty(room, np.complex128), np.empty(room, np.int64)
    origin[: corners.size] = corners.ravel()
    twin[: corners.size] = mesh.twins_of(origin[: corners.size])
    count = mesh.refine(origin, twin, corners.size, shortest)
    return origin[:count], twin[:count]
