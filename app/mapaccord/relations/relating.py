"""Names the relation of any two shapes, whatever state they come in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import shapely

from mapaccord.arrays import Floats, Mask, Shapes, Texts
from mapaccord.errors import InputError
from mapaccord.options import measure
from mapaccord.relations.anatomy import single_parts
from mapaccord.relations.exact import exact_matrices
from mapaccord.relations.matrix import to_dimensions, to_text
from mapaccord.relations.naming import Relation, relation_of
from mapaccord.relations.tolerance import matrices
from mapaccord.relations.volumes.volume import Volume, from_wkt

Shape: TypeAlias = shapely.Geometry | Volume | str


@dataclass(frozen=True, eq=False)
class Relations:
    """The relations of many pairs. Iterating gives each as a `Relation`, or None where a shape is missing."""

    matrix: Texts
    """An array of DE-9IM strings, with None where a shape is missing."""
    name: Texts
    """An array of names, likewise."""

    def __len__(self) -> int:
        return self.matrix.size

    def __iter__(self) -> Iterator[Relation | None]:
        return (matrix and relation_of(matrix) for matrix in self.matrix.flat)


def relate(a: Shape, b: Shape, *, tolerance: float = 0) -> Relation:
    """How a lies to b. Each is a shapely geometry, a `Volume` or WKT. No database is needed.

    It is exact unless given a `tolerance`, in the shapes' own units: a gap or an overlap well under
    that counts as touching. Against a volume the other shape needs Z; otherwise Z is ignored.
    An invalid shape is repaired first, with no loss of area.

    >>> relate("POINT (0.9 0.2)", "LINESTRING (1 0, 0 2)", tolerance=0.001).name
    'covered_by'
    >>> relate("LINESTRING Z (-1 1 1, 1 1 1)", Volume.prism(shapely.box(0, 0, 2, 2), 0, 2)).matrix
    '1010F0323'
    """
    for shape in a, b:
        if not isinstance(shape, Shape):
            raise _no_shape(shape)
    return relation_of(relate_many(a, b, tolerance=tolerance).matrix.item())


def relate_many(a: Any, b: Any, *, tolerance: float = 0) -> Relations:
    """`relate` for arrays or lists of shapes, pair by pair. They broadcast as in numpy, and may hold None.

    >>> relate_many(shapely.points([0, 1, 3], 1), shapely.box(0, 0, 2, 2)).name.tolist()
    ['covered_by', 'inside', 'disjoint']
    """
    measure("--tolerance", tolerance, zero=True)
    ours, theirs = _shapes(a), _shapes(b)
    try:
        first, second = np.broadcast_arrays(ours, theirs)
    except ValueError:
        raise InputError(
            f"Expected arrays that pair up, but their shapes are {ours.shape} and {theirs.shape}."
        ) from None
    found = np.full(first.shape, None, dtype=object)
    volumes, other_volumes = are_volumes(ours), are_volumes(theirs)
    present = (volumes | shapely.is_geometry(ours)) & (other_volumes | shapely.is_geometry(theirs))
    spatial, flat = present & (volumes | other_volumes), present & ~(volumes | other_volumes)
    if flat.any():
        plans = (np.broadcast_to(_plans(shapes), first.shape)[flat] for shapes in (ours, theirs))
        found[flat] = _plan_matrices(next(plans), next(plans), tolerance)
    if spatial.any():
        found[spatial] = matrices_in_space(first[spatial], second[spatial], np.full((spatial.sum(), 3), tolerance))
    names = np.array([matrix and relation_of(matrix).name for matrix in found.flat], dtype=object)
    return Relations(found, names.reshape(found.shape))


def flat_matrices(first: Shapes, second: Shapes, tolerance: Floats | float) -> Texts:
    """Of valid shapes. GEOS 3.14 misjudges a line that runs over itself, if that comes after an area."""
    swapped = shapely.get_dimensions(first) > shapely.get_dimensions(second)
    found = matrices(np.where(swapped, second, first), np.where(swapped, first, second), tolerance)
    found[swapped] = to_text(to_dimensions(found[swapped]).mT)
    return found


def matrices_in_space(first: Shapes, second: Shapes, tolerance: Floats) -> Texts:
    """Of pairs that each have a volume. `tolerance` has a row for each: along x, y and z."""
    from mapaccord.relations.volumes.spatial import spatial_matrices

    return spatial_matrices(first, second, tolerance)


def are_volumes(shapes: Shapes) -> Mask:
    return np.array([isinstance(shape, Volume) for shape in shapes.flat], dtype=bool).reshape(shapes.shape)


def _shapes(given: Any) -> Shapes:
    shapes = np.array(given, dtype=object)
    for at in np.flatnonzero(~shapely.is_valid_input(shapes)):
        if isinstance(shape := shapes.flat[at], str):
            shapes.flat[at] = from_wkt(shape)
        elif not isinstance(shape, Volume):
            raise _no_shape(shape)
    return shapes


def _no_shape(given: Any) -> InputError:
    return InputError(f"Expected a shapely geometry, a Volume or WKT, but got {type(given).__name__}.")


def _plans(shapes: Shapes) -> Shapes:
    """The shapes made valid, with None for the volumes."""
    plans = shapes.flatten()
    plans[~shapely.is_geometry(plans)] = None
    if not np.isfinite(shapely.get_coordinates(plans)).all():
        raise InputError("A shape has a coordinate that is NaN or infinite.")
    collections = shapely.get_type_id(plans) == shapely.GeometryType.GEOMETRYCOLLECTION
    for at in np.flatnonzero(shapely.is_geometry(plans) & (collections | ~shapely.is_valid(plans))):
        plans[at] = _repaired(plans[at])
    return plans.reshape(shapes.shape)


def _repaired(shape: shapely.Geometry) -> shapely.Geometry:
    """One valid shape, in which each spot belongs to the part of the highest dimension alone."""
    parts, _ = single_parts(np.array([shapely.force_2d(shape)]))
    mended, _ = single_parts(shapely.make_valid(parts, method="structure", keep_collapsed=False))
    if not len(mended):
        mended, _ = single_parts(shapely.make_valid(parts, method="structure", keep_collapsed=True))
    points, lines, areas = (mended[shapely.get_dimensions(mended) == dimension] for dimension in range(3))
    # Lines are collected, not united: a union would add rounded vertices where they cross.
    area, line, point = shapely.union_all(areas), shapely.MultiLineString(list(lines)), shapely.MultiPoint(list(points))
    kinds = [area, line.difference(area) if line.intersects(area) else line, point.difference(line).difference(area)]
    kinds = [kind for kind in kinds if not kind.is_empty]
    return kinds[0] if len(kinds) == 1 else shapely.GeometryCollection(kinds)


def _plan_matrices(first: Shapes, second: Shapes, tolerance: float) -> Texts:
    found = np.empty(len(first), dtype="U9")
    empty = shapely.is_empty(first) | shapely.is_empty(second)
    found[empty] = exact_matrices(first[empty], second[empty])
    found[~empty] = flat_matrices(first[~empty], second[~empty], tolerance)
    return found
