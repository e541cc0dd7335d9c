"""Control points to test with, and a slow, obvious rubber sheet to compare with."""

import itertools

import numpy as np
import shapely

from mapaccord import sites

ORIGIN = np.array([500_000.0, 5_000_000.0])
_file_numbers = itertools.count()


def jittered_grid(rng, side, spacing=100):
    steps = np.stack(np.meshgrid(range(side), range(side)), axis=-1).reshape(-1, 2)
    return ORIGIN + (steps + rng.uniform(-0.3, 0.3, steps.shape)) * spacing


def write_control(folder, source, target, ids=None):
    path = folder / f"control{next(_file_numbers)}.csv"
    rows = zip(ids or [f"p{n}" for n in range(len(source))], np.hstack([source, target]).tolist(), strict=True)
    path.write_text("id,from_x,from_y,to_x,to_y\n" + "".join(f"{key},{str(row)[1:-1]}\n" for key, row in rows))
    return path


def load(bench, source, target, names="ab", ids=None, **options):
    path = write_control(bench.folder, source, target, ids)
    return sites.load_control(path, source=names[0], target=names[1], db=bench.url, **options)


def stored_triangles(bench, here, there):
    """The corners at each site of all the triangles, and which are outside."""
    rows = bench.rows(
        """
        SELECT from_site, outside, ARRAY(SELECT ARRAY[p[0], p[1]] FROM unnest(source || target) p) AS corners
        FROM mapaccord.triangle JOIN mapaccord.meshes m ON m.id = mesh_id
        WHERE ARRAY[from_site, to_site] @> %s ORDER BY number
        """,
        [here, there],
    )
    corners = np.array([row.corners for row in rows])
    sides = (corners[:, :3], corners[:, 3:])[:: 1 if rows[0].from_site == here else -1]
    return *sides, np.array([row.outside for row in rows])


def cross(a, b):
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class SlowSheet:
    """Tries every triangle and every edge."""

    def __init__(self, source, target, outside):
        self.source, self.target, self.outside = source, target, outside

    def locate(self, point):
        arms = self.source - point
        weights = cross(np.roll(arms, -1, axis=1), np.roll(arms, -2, axis=1))
        weights /= weights.sum(axis=1, keepdims=True)
        best = weights.min(axis=1).argmax()
        assert weights[best].min() > -1e-6, "no triangle holds the point"
        return best, weights[best]

    def move(self, point):
        best, weights = self.locate(point)
        return weights @ self.target[best]

    def path(self, points):
        starts = self.source.reshape(-1, 2)
        edges = np.roll(self.source, -1, axis=1).reshape(-1, 2) - starts
        split = [points[0]]
        for a, b in itertools.pairwise(points):
            with np.errstate(divide="ignore", invalid="ignore"):
                along, across = (cross(starts - a, each) / cross(b - a, edges) for each in (edges, b - a))
            cuts = np.sort(along[(along > 1e-9) & (along < 1 - 1e-9) & (np.abs(across - 0.5) < 0.5 + 1e-9)])
            split += [a + cut * (b - a) for cut in cuts[np.diff(cuts, prepend=0) > 1e-9]] + [b]
        return [self.move(point) for point in split]

    def warp(self, shape):
        if shape.geom_type == "Point":
            return shapely.Point(self.move(shapely.get_coordinates(shape)[0]))
        if shape.geom_type == "LineString":
            return shapely.LineString(self.path(shapely.get_coordinates(shape)))
        if shape.geom_type == "Polygon":
            shell, *holes = (self.path(shapely.get_coordinates(ring)) for ring in shapely.get_rings(shape))
            return shapely.Polygon(shell, holes)
        return type(shape)([self.warp(part) for part in shape.geoms])


def star(rng, centre, radius, corners=9):
    """A concave ring round a centre, no nearer to it than a fifth of the radius."""
    angles = (np.arange(corners) + rng.uniform(0, 0.8, corners)) * 2 * np.pi / corners
    return centre + np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(0.4, 1, (corners, 1)) * radius


def snapped(rng, points, control, share):
    """Some of the points moved onto their nearest control point."""
    nearest = control[np.linalg.norm(points[:, None] - control, axis=2).argmin(axis=1)]
    return np.where(rng.random((len(points), 1)) < share, nearest, points)


def random_shape(rng, dimension, control, size):
    """`size` is a share of the control points' extent. Some shapes cross the hull, and some have holes."""
    low, extent = control.min(axis=0), np.ptp(control, axis=0)
    while True:
        centre, radius = low + rng.uniform(-0.06, 1.06, 2) * extent, rng.uniform(0.2, 1) * size * extent
        share = rng.choice([0, 0, 0.6])
        if dimension == 0:
            return shapely.Point(snapped(rng, centre[None], control, share)[0])
        ring = snapped(rng, star(rng, centre, radius), control, share)
        holes = [star(rng, centre, radius / 4)] * (rng.random() < 0.4)
        shape = shapely.LineString(ring[:4]) if dimension == 1 else shapely.Polygon(ring, holes)
        if shape.is_valid:
            return shape
