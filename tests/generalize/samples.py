"""Shapes to generalise, and the operators without a database."""

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components

from mapaccord.generalize.collapsing import Collapse
from mapaccord.generalize.simplifying import Simplify

FAR = (500_000, 5_000_000)


def applied(operator, shapes, scale=np.ones_like):
    return operator(np.array(shapes), np.arange(len(shapes)), np.ones(len(shapes), bool), scale)


def collapsed(*areas, max_width=np.inf, min_area=0):
    return applied(Collapse(max_width, min_area, 0.001), areas)


def simplified(shapes, distance):
    return applied(Simplify(distance, 0.001), shapes)


def road(*points, width=10):
    return shapely.LineString(points).buffer(width / 2, cap_style="flat", join_style="mitre")


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius)


def placed(shapes, degrees):
    """Turned, and carried far from the origin, so that no coordinate is round."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return shapely.transform(shapes, lambda xy: xy[:, :1] * (cos, sin) + xy[:, 1:] * (-sin, cos) + FAR)


def winding_axis(rng, start=(0, 0)):
    headings = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.15, 15))
    return np.cumsum([start, *(12 * np.column_stack([np.cos(headings), np.sin(headings)]))], axis=0)


def winding_roads(rng, count, extent):
    return placed([road(*winding_axis(rng, rng.uniform(0, extent, 2)), width=8) for _ in range(count)], 0)


def ragged_lake(rng, islands):
    angles, waves = np.linspace(0, 2 * np.pi, 80, endpoint=False), np.arange(2, 14)[:, None]
    ripples = (np.sin(waves * angles + rng.uniform(0, 7, waves.shape)) / waves).sum(axis=0)
    lake = shapely.Polygon(
        np.exp(0.4 * ripples)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]) * (300, 100)
    )
    for _ in range(islands):
        island = disc(*rng.uniform(-1, 1, 2) * (250, 60), rng.uniform(2, 25))
        lake = lake - island if lake.contains(island) else lake
    return placed(lake, rng.uniform(0, 360))


def parcels(rng, count):
    """A mosaic whose shared borders wriggle."""
    frame = shapely.box(0, 0, 1000, 1000)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 1000, (count, 2)))))
    borders = shapely.union_all(shapely.boundary(shapely.intersection(cells, frame)), grid_size=0.01)
    cells = shapely.get_parts(shapely.polygonize([shapely.segmentize(borders, 8)]))
    # Two shears, which fold nothing over.
    cells = shapely.transform(cells, lambda xy: xy + np.sin(xy[:, ::-1] / 13) * (9, 0))
    cells = shapely.transform(cells, lambda xy: xy + np.sin(xy[:, ::-1] / 17) * (0, 9))
    return placed(cells[shapely.is_valid(cells)], 0)


def houses(rng, count, extent):
    sizes, corners = rng.uniform(6, 14, (count, 2)), rng.uniform(0, extent, (count, 2))
    boxes = shapely.box(*corners.T, *(corners + sizes).T)
    return placed([shapely.affinity.rotate(box, rng.uniform(0, 90)) for box in boxes], 0)


def components(shapes, distance=0.0):
    """The sets of positions that are connected, found by trying every pair."""
    shapes = np.array(shapes)
    labels = connected_components(shapely.distance(shapes[:, None], shapes) <= distance)[1]
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in set(labels)}


def stored(bench, layer):
    rows = bench.rows(f'SELECT feature_id, ST_AsBinary(geom) FROM mapaccord."layer_{layer}"')
    return {name: shapely.from_wkb(shape) for name, shape in rows}
