"""Finds a point on the trouble itself, for each pair that is not consistent."""

from dataclasses import dataclass

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask, Shapes
from mapaccord.consistency.subjects import GroundScale, Subjects
from mapaccord.consistency.verdicts import Rulings
from mapaccord.relations.anatomy import best_of_each, boundaries, diagonals, single_parts
from mapaccord.relations.matrix import BOUNDARY, EXTERIOR, INTERIOR, cells_of, to_bits

# The cells in the order in which a change to them is worth showing: contacts first.
_TELLING_CELLS = np.array([0, 1, 3, 4, 2, 6, 5, 7])
_ROUNDING_METRES = 1e-6  # The middle of a shared edge is computed, so it is never exactly on that edge.


@dataclass(frozen=True)
class Trouble:
    regions: Shapes
    edges: Shapes  # The outline that the region is measured from, to tell it from a sliver.


def overlay(first: Shapes, second: Shapes, row: Ints, column: Ints) -> Shapes:
    """The closure of the ground where a part of the first shape meets a part of the second."""
    first, second = _part(first, row), _part(second, column)
    regions = np.empty(len(first), dtype=object)
    outside, inside = column == EXTERIOR, (row != EXTERIOR) & (column != EXTERIOR)
    regions[inside] = shapely.intersection(first[inside], second[inside])
    regions[outside] = shapely.difference(first[outside], second[outside])
    regions[row == EXTERIOR] = shapely.difference(second[row == EXTERIOR], first[row == EXTERIOR])

    # Shapes that touch only within the tolerance have no point in common.
    missed = shapely.is_empty(regions)
    regions[missed] = shapely.get_point(shapely.shortest_line(first[missed], second[missed]), 0)
    return regions


def troubled_cells(rulings: Rulings) -> tuple[Mask, Ints, Ints]:
    """Where each ruling's trouble is: whether on the derived map, and the row and column of the matrix."""
    cause, swapped = rulings.decisions.cause, rulings.decisions.swapped
    on_derived, row, column = _changed_cell(to_bits(rulings.source_matrix), to_bits(rulings.derived_matrix))
    named = cause != "changed contact"
    ends_with = [np.strings.endswith(cause, word) for word in ("boundary", "exterior")]
    part = np.select(ends_with, [BOUNDARY, EXTERIOR], INTERIOR)
    return (
        np.where(named, np.strings.startswith(cause, "gained"), on_derived),
        np.where(named, np.where(swapped, part, INTERIOR), row),
        np.where(named, np.where(swapped, INTERIOR, part), column),
    )


def trouble_regions(features: Subjects, others: Subjects, rulings: Rulings, *, known: Shapes) -> Trouble:
    """What was gained, on the derived map, or lost, on the source. Only for pairs that have a cause."""
    troubled = rulings.decisions.cause != ""
    features, others, known = features[troubled], others[troubled], known[troubled]
    on_derived, row, column = (each[troubled] for each in troubled_cells(rulings))
    first = np.where(on_derived, features.derived, features.source)
    second = np.where(on_derived, others.derived, others.source)
    regions = np.where(shapely.is_missing(known), overlay(first, second, row, column), known)
    return Trouble(regions, boundaries(np.where(rulings.decisions.swapped[troubled], first, second)))


def least_depth(tolerance: float, scale: Floats) -> Floats:
    """How far from the edge, in the map's units, a region must reach to be more than a sliver."""
    return np.asarray(max(tolerance, _ROUNDING_METRES) / scale.max(axis=1))


def pinpoint(trouble: Trouble, depth: Floats, scale: GroundScale) -> tuple[Floats, Floats]:
    """A place on the most telling piece of each region, and that piece's extent in metres."""
    regions = trouble.regions.copy()
    broken = shapely.get_type_id(regions) == shapely.GeometryType.MULTILINESTRING
    regions[broken] = shapely.line_merge(regions[broken])
    pieces, owner = single_parts(regions)
    dimensions = shapely.get_dimensions(pieces)
    points = np.asarray(shapely.point_on_surface(pieces))
    points[dimensions == 1] = shapely.line_interpolate_point(pieces[dimensions == 1], 0.5, normalized=True)

    deep = ~(shapely.distance(trouble.edges[owner], points) <= depth[owner])
    places = shapely.get_coordinates(points)
    sizes = diagonals(pieces, scale(places))
    best = most_telling(owner, deep, sizes, places)
    return places[best], sizes[best]


def most_telling(owner: Ints, deep: Mask, sizes: Floats, places: Floats) -> Ints:
    """Of each owner's pieces, the largest that is no sliver, and of equals the westernmost."""
    return best_of_each(owner, deep.astype(float), sizes, *-places.T)


def _changed_cell(before: Ints, after: Ints) -> tuple[Mask, Ints, Ints]:
    """The most telling cell that differs, a new one if there is one, and whether it is new."""
    new = cells_of(after & ~before).reshape(-1, 9)[:, _TELLING_CELLS]
    old = cells_of(before & ~after).reshape(-1, 9)[:, _TELLING_CELLS]
    is_new = np.asarray(new.any(axis=1))
    row, column = np.divmod(_TELLING_CELLS[np.where(is_new[:, None], new, old).argmax(axis=1)], 3)
    return is_new, row, column


def _part(shapes: Shapes, part: Ints) -> Shapes:
    parts = shapes.copy()
    parts[part == BOUNDARY] = boundaries(shapes[part == BOUNDARY])
    return parts
