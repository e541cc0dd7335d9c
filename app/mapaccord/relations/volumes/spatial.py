"""The matrices of pairs of which at least one is a volume."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mapaccord.arrays import Floats, Ints, Shapes, Texts
from mapaccord.relations.matrix import BOUNDARY, EMPTY, EXTERIOR, INTERIOR, to_text
from mapaccord.relations.volumes.arithmetic import Number
from mapaccord.relations.volumes.meshes import Mesh, mesh_of
from mapaccord.relations.volumes.prisms import prism_matrices
from mapaccord.relations.volumes.survey import compiled_survey, survey
from mapaccord.relations.volumes.volume import Volume

_WORTH_COMPILING = 20_000  # Triangles and segments in all pairs. Plain Python takes a few seconds over so many.
_MOST_TOLERANCES = 2.0**32  # Doubles are too coarse for a pair that is more tolerances across than this.
_ROUNDING = 2.0**-50
_SMALL_DIVISORS = 12  # Whole numbers with this factor stay whole in the middles of edges and faces.


def spatial_matrices(first: Shapes, second: Shapes, tolerance: Floats) -> Texts:
    """The DE-9IM string of each pair. `tolerance` has a row for each: along x, y and z."""
    found = np.empty(len(first), dtype="U9")
    prisms = np.array([bool(_prism(a) and _prism(b)) for a, b in zip(first, second, strict=True)], dtype=bool)
    if prisms.any():
        ours, theirs = ([_prism(volume) for volume in volumes[prisms]] for volumes in (first, second))
        found[prisms] = prism_matrices(ours, theirs, tolerance[prisms])

    rest = np.flatnonzero(~prisms)
    distinct = {id(shape): shape for shape in (*first[rest], *second[rest])}
    meshes = {key: _mesh(shape) for key, shape in distinct.items()}
    pairs = [(meshes[id(first[at])], meshes[id(second[at])]) for at in rest]
    compiled = sum(len(a.body) + len(a.rim) + len(b.body) + len(b.rim) for a, b in pairs) > _WORTH_COMPILING
    cells = np.empty((len(rest), 3, 3), dtype=int)
    for place, (at, (a, b)) in enumerate(zip(rest, pairs, strict=True)):
        if not isinstance(second[at], Volume):
            cells[place] = _against_volume(b, a.rim, tolerance[at], compiled).T
        elif isinstance(first[at], Volume):
            cells[place] = _between_volumes(a.rim, b.rim, tolerance[at], compiled)
        else:
            cells[place] = _against_volume(a, b.rim, tolerance[at], compiled)
    found[rest] = to_text(cells)
    return found


def _prism(shape: Any) -> Any:
    return shape._prism if isinstance(shape, Volume) else None


def _mesh(shape: Any) -> Mesh:
    if isinstance(shape, Volume):
        return Mesh(shape._triangles[:0], shape._triangles)
    return mesh_of(shape)


class _Arithmetic(NamedTuple):
    """The numbers in which a pair is worked out, and the survey that takes them."""

    numbers: Callable[[Floats], Any]
    survey: Callable[..., tuple[int, int, int, int]]
    tolerance: Number
    step: Number

    def reach(self, parts: Floats, rim: Floats, faces: Floats, *, of_volume: bool = False) -> tuple[int, ...]:
        if not len(parts):
            return EMPTY, EMPTY, EMPTY, 0
        step = self.step if of_volume else 0 * self.tolerance
        within, on, outside, beside = self.survey(*map(self.numbers, (parts, rim, faces)), self.tolerance, step)
        if within == outside == EMPTY:
            # All of it is on the surface, though each contact may be too small to count.
            on = max(on, int((parts[:, 1:] != parts[:, :-1]).any(axis=2).sum(axis=1).max()))
        return within, on, outside, beside


def _arithmetic(corners: Floats, tolerance: Floats, compiled: bool) -> _Arithmetic:
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    if (tolerance <= _ROUNDING * np.maximum(-low, high)).any():
        return _rational(corners, lambda rows: rows, 0)

    def in_tolerances(rows: Floats) -> Floats:
        scaled: Floats = (rows - low) / tolerance
        return scaled

    if in_tolerances(high).max() > _MOST_TOLERANCES:
        return _rational(corners, in_tolerances, 1)
    if compiled:
        return _Arithmetic(lambda rows: np.ascontiguousarray(in_tolerances(rows)), compiled_survey, 1.0, 4.0)
    return _Arithmetic(lambda rows: in_tolerances(rows).tolist(), survey, 1.0, 4.0)


def _rational(corners: Floats, moved: Callable[[Floats], Floats], tolerance: int) -> _Arithmetic:
    """Every double is a whole number over a power of two, so one factor makes them all whole."""
    fractions = {value: value.as_integer_ratio() for value in set(moved(corners).ravel().tolist())}
    factor = _SMALL_DIVISORS * max(below for _, below in fractions.values())
    whole = {value: above * (factor // below) for value, (above, below) in fractions.items()}
    # Along an axis, no face can be nearer than this to the middle of another.
    least_gap = Fraction(1, 8 * (max(whole.values()) - min(whole.values())) ** 2)

    def numbers(rows: Floats) -> Any:
        return [[[whole[value] for value in corner] for corner in row] for row in moved(rows).tolist()]

    return _Arithmetic(numbers, survey, tolerance * factor, 4 * tolerance * factor or least_gap)


def _against_volume(mesh: Mesh, faces: Floats, tolerance: Floats, compiled: bool) -> Ints:
    arithmetic, nothing = _arithmetic(np.concatenate([*mesh, faces]), tolerance, compiled), faces[:0]
    body, rim = arithmetic.reach(mesh.body, mesh.rim, faces), arithmetic.reach(mesh.rim, nothing, faces)
    cells = np.array([body[:3], rim[:3], (3, 2, 3)])
    if cells[INTERIOR, BOUNDARY] == 2:
        # An area can be the volume's whole surface.
        within, _, outside, _ = arithmetic.reach(faces, nothing, np.concatenate(mesh))
        cells[EXTERIOR, BOUNDARY] = max(within, outside)
    return cells


def _between_volumes(a: Floats, b: Floats, tolerance: Floats, compiled: bool) -> Ints:
    arithmetic = _arithmetic(np.concatenate([a, b]), tolerance, compiled)
    cells: Ints = np.maximum(_from_surface(a, b, arithmetic), _from_surface(b, a, arithmetic).T)
    cells[EXTERIOR, EXTERIOR] = 3
    # Give an interior back to volumes so thin that the tolerance swallowed it.
    if cells[INTERIOR, INTERIOR] == EMPTY:
        if cells[INTERIOR, EXTERIOR] == cells[EXTERIOR, INTERIOR] == EMPTY:
            cells[INTERIOR, INTERIOR] = 3
        else:
            cells[INTERIOR, EXTERIOR] = cells[EXTERIOR, INTERIOR] = 3
    return cells


def _from_surface(a: Floats, b: Floats, arithmetic: _Arithmetic) -> Ints:
    """The cells that follow from where a's surface lies in b."""
    *surface, beside = arithmetic.reach(a, a[:0], b, of_volume=True)
    cells = np.where(beside >> np.arange(9) & 1, 3, EMPTY).reshape(3, 3)
    cells[BOUNDARY] = surface
    # A face has its volume on one side and the exterior on the other.
    for column in INTERIOR, EXTERIOR:
        if surface[column] != EMPTY:
            cells[[INTERIOR, EXTERIOR], column] = 3
    return cells
