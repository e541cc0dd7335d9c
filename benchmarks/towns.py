"""A generated street map, and the same map as another agency has it: bent by a known field, with faults of its own."""

from typing import NamedTuple

import numpy as np
import shapely

ORIGIN = np.array([500_000.0, 5_000_000.0])


class Towns(NamedTuple):
    """`partners` maps each vertex of the first map that the second has too, to where the second has it."""

    ours: list[shapely.Geometry]
    theirs: list[shapely.Geometry]
    partners: dict[tuple[float, float], tuple[float, float]]


def field(points):
    """Shifts of up to 12 m, which change from street to street."""
    x, y = (points - ORIGIN).T
    return points + np.column_stack([3 + 6 * np.sin(y / 190 + x / 700), -2 + 6 * np.cos(x / 160 - y / 500)])


def two_towns(blocks: int, seed: int = 0) -> Towns:
    """Rows of like houses 16 m apart. Each map lacks a tenth of the features, and the second has 0.3 m of noise."""
    rng = np.random.default_rng(seed)
    nodes = (
        ORIGIN
        + np.stack(np.mgrid[: blocks + 1, : blocks + 1], axis=-1) * 100
        + rng.normal(0, 6, (blocks + 1,) * 2 + (2,))
    )
    ends = [(nodes[:-1], nodes[1:]), (nodes[:, :-1], nodes[:, 1:])]
    streets = [street for pair in ends for street in shapely.linestrings(np.stack(pair, axis=2).reshape(-1, 2, 2))]
    plots = np.array([[x, y] for x in (22, 38, 54, 70) for y in (22, 62)])
    corners = (nodes[:-1, :-1].reshape(-1, 1, 2) + plots).reshape(-1, 2)
    shapes = np.array([*streets, *shapely.box(*corners.T, *(corners + rng.uniform([8, 9], [10, 14], corners.shape)).T)])
    vertices = np.unique(shapely.get_coordinates(shapes), axis=0)
    moved = field(vertices) + rng.normal(0, 0.3, vertices.shape)
    partners = dict(zip(map(tuple, vertices.tolist()), map(tuple, moved.tolist()), strict=True))
    ours, theirs = (shapes[rng.random(len(shapes)) > 0.1] for _ in range(2))
    shared = {tuple(point) for point in shapely.get_coordinates(theirs).tolist()}
    theirs = shapely.transform(theirs, lambda points: np.array([partners[tuple(point)] for point in points.tolist()]))
    return Towns(list(ours), list(theirs), {point: partners[point] for point in shared})


def precision_and_recall(towns: Towns, source, target) -> tuple[float, float]:
    """Recall is of the house corners, and the junctions of three or more streets, that both maps have."""
    right = {
        a
        for a, b in zip(map(tuple, source.tolist()), map(tuple, target.tolist()), strict=True)
        if towns.partners.get(a) == b
    }
    ours, theirs = _landmarks(towns.ours), _landmarks(towns.theirs)
    findable = {point for point in ours if towns.partners.get(point) in theirs}
    return len(right) / len(source), len(right & findable) / len(findable)


def _landmarks(shapes):
    shapes = np.array(shapes)
    is_house = shapely.get_dimensions(shapes) == 2
    ends, streets = np.unique(shapely.get_coordinates(shapes[~is_house]), axis=0, return_counts=True)
    return {
        tuple(point) for point in np.vstack([ends[streets > 2], shapely.get_coordinates(shapes[is_house])]).tolist()
    }
