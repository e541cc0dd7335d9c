"""Finds the features that are within a distance of each other, and makes one shape of a group."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from mapaccord.arrays import Floats, Ints, Mask, Shapes
from mapaccord.generalize.parts import as_one
from mapaccord.generalize.plane import Scale, in_units
from mapaccord.relations.anatomy import scaled, single_parts

_NOISE = 1e-6  # Of the distance. Far above the rounding of coordinates, and far below any detail.
# GEOS can lose a whole part in an overlay of edges that all but coincide, unless it works on a grid.
_GRID = _NOISE / 100


def near_pairs(shapes: Shapes, wanted: Mask, distance: float, scale: Scale) -> Ints:
    """Rows of a `wanted` shape and a later one that is no more than `distance` metres from it."""
    own = np.flatnonzero(wanted)
    shapely.prepare(shapes[own])
    first, second = shapely.STRtree(shapes).query(shapes[own], "dwithin", in_units(distance, shapes[own], scale))
    pairs = np.stack([own[first], second])[:, own[first] < second]
    if not pairs.size:
        return pairs.T
    gaps = shapely.get_coordinates(shapely.shortest_line(*shapes[pairs])).reshape(-1, 2, 2)
    metres, spans = scale(gaps.mean(axis=1)), gaps[:, 1] - gaps[:, 0]
    is_near = np.hypot(*(spans * metres).T) <= distance
    # In degrees, the shortest way on the map need not be the shortest on the ground.
    doubtful = ~is_near & (np.hypot(*spans.T) * metres.min(axis=1) <= distance)
    ours, theirs = (scaled(shapes[side[doubtful]], metres[doubtful]) for side in pairs)
    is_near[doubtful] = shapely.dwithin(ours, theirs, distance)
    return pairs[:, is_near].T


def merged(shapes: Shapes, distance: float, metres: Floats) -> BaseGeometry:
    """Areas become one, with the ground between them. Lines are joined end to end, and points collected."""
    if len(shapes) == 1:
        return shapes[0]  # type: ignore[no-any-return]
    parts = single_parts(shapes)[0]
    points, lines, areas = (parts[shapely.get_dimensions(parts) == dimension] for dimension in range(3))
    if len(lines):
        lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))
    if len(areas):
        areas = shapely.get_parts(_with_ground_between(shapely.union_all(areas), distance, metres))
    return as_one([*areas, *lines, *points])


def _with_ground_between(areas: BaseGeometry, distance: float, metres: Floats) -> BaseGeometry:
    if not distance or shapely.get_num_geometries(areas) == 1:
        return areas
    corner = shapely.bounds(areas)[:2]
    local = shapely.transform(areas, lambda xy: (xy - corner) * metres)
    filled = shapely.transform(_filled(local, distance), lambda xy: xy / metres + corner)
    if not filled.is_valid:
        filled = shapely.make_valid(filled, method="structure", keep_collapsed=False)
    # This gives the parts their exact outlines back, so it cannot be on the grid.
    whole, noise = shapely.union(areas, filled), _NOISE * distance / metres.max()
    return _cleaned(whole if abs(whole.area - filled.area) < noise * filled.length else filled, noise)


def _filled(areas: BaseGeometry, distance: float) -> BaseGeometry:
    """The areas with every gap closed that is narrower than the distance. Square corners stay square."""
    half, grid = distance / 2 * (1 + _NOISE), _GRID * distance
    closed = areas.buffer(half, join_style="mitre", mitre_limit=2).buffer(-half, join_style="mitre", mitre_limit=2)
    # Outside the hull is not between the parts, and beyond half the distance may be another group.
    allowed = shapely.intersection(areas.convex_hull, areas.buffer(half, quad_segs=4))
    between = shapely.MultiPolygon(list(_polygons(shapely.intersection(closed, allowed, grid_size=grid))))
    pieces = _polygons(shapely.union(areas, between, grid_size=grid))
    pieces = pieces[shapely.intersects(pieces, areas)]
    return as_one(_polygons(shapely.union_all([*pieces, *_bridges(pieces, distance)], grid_size=grid)))


def _bridges(pieces: Shapes, distance: float) -> list[BaseGeometry]:
    """The shortest bridges that connect what is still apart, such as houses that stand corner to corner."""
    # The scale at a gap differs a little from that of the whole group.
    pairs = shapely.STRtree(pieces).query(pieces, "dwithin", 1.01 * distance)
    pairs = pairs[:, pairs[0] < pairs[1]]
    gaps = np.asarray(shapely.shortest_line(*pieces[pairs]))
    group, bridges = np.arange(len(pieces)), []
    for at in shapely.length(gaps).argsort(kind="stable"):
        first, second = group[pairs[:, at]]
        if first != second:
            group[group == second] = first
            heads = shapely.buffer(shapely.points(shapely.get_coordinates(gaps[at])), distance / 3, quad_segs=2)
            bridges.append(
                shapely.GeometryCollection(list(shapely.intersection(pieces[pairs[:, at]], heads))).convex_hull
            )
    return bridges


def _cleaned(areas: BaseGeometry, noise: float) -> BaseGeometry:
    """Without the specks, pinholes and doubled vertices that rounding leaves."""
    polygons = []
    for polygon in _polygons(areas):
        rings = shapely.get_rings(polygon)
        is_real = shapely.area(shapely.polygons(rings)) > noise * shapely.length(rings)
        polygons += [shapely.Polygon(rings[0], rings[1:][is_real[1:]])] * int(is_real[0])
    cleaned = shapely.simplify(as_one(polygons), noise) if polygons else areas
    return cleaned if cleaned.is_valid else areas


def _polygons(shape: BaseGeometry) -> Shapes:
    parts = single_parts(np.array([shape]))[0]
    return np.asarray(parts[shapely.get_dimensions(parts) == 2])
