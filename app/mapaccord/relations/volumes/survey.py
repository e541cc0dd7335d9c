"""Which parts of a volume some points, segments or triangles reach.

Each is split by the planes of the faces that it may touch. No piece then crosses the volume's
surface, so one point of a piece tells where all of it lies.
"""

from typing import Any, NamedTuple

from mapaccord.compiled import kernel
from mapaccord.relations.matrix import BOUNDARY, EMPTY, EXTERIOR, INTERIOR
from mapaccord.relations.volumes.arithmetic import (
    Number,
    Point,
    between,
    cross,
    dot,
    highest,
    lowest,
    middle,
    minus,
    plus,
    portable,
    precedes,
    ratio,
)
from mapaccord.relations.volumes.simplices import Simplex, contact, dimension_of, is_on, may_touch, side, simplex


class _Shell(NamedTuple):
    faces: list[Simplex]
    low: Point
    high: Point
    tolerance: Number


def survey(parts: Any, rim: Any, faces: Any, tolerance: Number, step: Number) -> tuple[int, int, int, int]:
    """The dimension of the parts within, on and outside the faces. Each of the three is rows of three corners.

    A contact that lies on the rim does not count. If the parts are a volume's own faces, give a `step`
    that leads just clear of a face. The last result then has the bit 3 * row + column set for the cells
    that are found to either side of the faces that the two volumes share.
    """
    ours, theirs = _shell(parts, tolerance), _shell(faces, tolerance)
    edge = _simplices(rim, tolerance)
    found, beside = [EMPTY, EMPTY, EMPTY], 0
    for part in ours.faces:
        near = _near(part, theirs)
        # Every face that is shared has to be looked behind, but otherwise the largest contact is enough.
        touch = _touch(part, near, edge, min(found[BOUNDARY], 1) if step > 0 else found[BOUNDARY], tolerance)
        found[BOUNDARY] = max(found[BOUNDARY], touch)
        if touch == 2 and step > 0:
            beside |= _cells_beside(part, ours, theirs, step)
        _place_pieces(found, part, near, theirs)
    return found[INTERIOR], found[BOUNDARY], found[EXTERIOR], beside


compiled_survey = kernel(survey)


@portable
def _simplices(rows: Any, tolerance: Number) -> list[Simplex]:
    return [simplex(_point(row[0]), _point(row[1]), _point(row[2]), tolerance) for row in rows]


@portable
def _point(row: Any) -> Point:
    return row[0], row[1], row[2]


@portable
def _shell(rows: Any, tolerance: Number) -> _Shell:
    faces = _simplices(rows, tolerance)
    low, high = faces[0].low, faces[0].high
    for face in faces:
        low, high = lowest(low, face.low), highest(high, face.high)
    return _Shell(faces, low, high, tolerance)


@portable
def _near(part: Simplex, shell: _Shell) -> list[Simplex]:
    count = len(shell.faces) if precedes(part.low, shell.high) and precedes(shell.low, part.high) else 0
    return [shell.faces[at] for at in range(count) if may_touch(part, shell.faces[at], shell.tolerance)]


@portable
def _touch(part: Simplex, near: list[Simplex], rim: list[Simplex], known: int, tolerance: Number) -> int:
    """The dimension of the part's largest contact, if that is more than is known."""
    for face in near:
        if known >= part.dimension:
            break
        spots = contact(part, face, tolerance)
        dimension = min(dimension_of(spots, tolerance), part.dimension) if len(spots) else EMPTY
        if dimension > known and (dimension == part.dimension or not _is_on_any(middle(spots), rim, tolerance)):
            known = dimension
    return known


@portable
def _place_pieces(found: list[int], part: Simplex, near: list[Simplex], shell: _Shell) -> None:
    waiting = [([part.corners[at] for at in range(part.dimension + 1)], 0)]
    while len(waiting) and min(found[INTERIOR], found[EXTERIOR]) < part.dimension:
        piece, first = waiting.pop()
        cutter = _first_cutter(piece, part, near, first, shell.tolerance)
        if cutter < len(near):
            origin, normal = near[cutter].corners[0], _knife(part, near[cutter])
            for sign in -1, 1:
                waiting.append((_half(piece, origin, normal, sign, shell.tolerance), cutter + 1))
            continue
        place = _locate(middle(piece), shell)
        # A piece can start within the tolerance and rise out of it.
        for corner in piece:
            if place == BOUNDARY and shell.tolerance > 0:
                place = _locate(corner, shell)
        if place != BOUNDARY:
            found[place] = max(found[place], part.dimension)


@portable
def _knife(part: Simplex, face: Simplex) -> Point:
    """The normal of the plane by which a face splits the part. An area's rim cuts straight through."""
    return face.normal if face.dimension == 2 else cross(part.normal, minus(face.corners[1], face.corners[0]))


@portable
def _first_cutter(piece: list[Point], part: Simplex, near: list[Simplex], first: int, tolerance: Number) -> int:
    low = high = piece[0]
    for corner in piece:
        low, high = lowest(low, corner), highest(high, corner)
    for at in range(first, len(near)):
        if precedes(low, near[at].high) and precedes(near[at].low, high):
            normal, least, most = _knife(part, near[at]), 0, 0
            for corner in piece:
                where = side(corner, near[at].corners[0], normal, tolerance)
                least, most = min(least, where), max(most, where)
            if least < 0 < most:
                return at
    return len(near)


@portable
def _half(piece: list[Point], origin: Point, normal: Point, sign: int, tolerance: Number) -> list[Point]:
    half = []
    for at in range(len(piece)):
        start, end = piece[at - 1], piece[at]
        before, after = side(start, origin, normal, tolerance), side(end, origin, normal, tolerance)
        if before * after < 0:
            half.append(between(start, end, dot(minus(origin, start), normal), dot(minus(end, start), normal)))
        if after != -sign:
            half.append(end)
    return half


@portable
def _cells_beside(face: Simplex, ours: _Shell, theirs: _Shell, step: Number) -> int:
    """A shell that lies wholly on another may be its twin or fill a hollow in it. A step aside tells which."""
    x, y, z = abs(face.normal[0]), abs(face.normal[1]), abs(face.normal[2])
    none = step - step
    aside = (step, none, none) if x >= max(y, z) else (none, step, none) if y >= z else (none, none, step)
    centre, cells = middle([face.corners[0], face.corners[1], face.corners[2]]), 0
    for spot in plus(centre, aside), minus(centre, aside):
        row, column = _locate(spot, ours), _locate(spot, theirs)
        if row != BOUNDARY and column != BOUNDARY:
            cells |= 1 << (3 * row + column)
    return cells


@portable
def _is_on_any(spot: Point, shapes: list[Simplex], tolerance: Number) -> bool:
    at = 0
    while at < len(shapes) and not is_on(spot, shapes[at], tolerance):
        at += 1
    return at < len(shapes)


@portable
def _locate(spot: Point, shell: _Shell) -> int:
    if not (precedes(shell.low, spot) and precedes(spot, shell.high)):
        return EXTERIOR
    if _is_on_any(spot, shell.faces, shell.tolerance):
        return BOUNDARY
    # The spot is clear of the surface, so it can step out of the plane of a wall, where rounding would decide.
    x, y = spot[0] + ratio(shell.tolerance * 31, 101), spot[1] + ratio(shell.tolerance * 17, 103)
    above = 0
    for face in shell.faces:
        if face.low[0] <= x <= face.high[0] and face.low[1] <= y <= face.high[1] and spot[2] <= face.high[2]:
            above += _is_above(face, (x, y, spot[2]))
    return INTERIOR if above % 2 else EXTERIOR


@portable
def _is_above(face: Simplex, spot: Point) -> bool:
    """Whether a ray straight up meets the face. Of two faces that share an edge on the ray, one does."""
    a, b, c = minus(face.corners[0], spot), minus(face.corners[1], spot), minus(face.corners[2], spot)
    covers, area, height = False, a[0] - a[0], a[0] - a[0]
    for start, end, opposite in (a, b, c), (b, c, a), (c, a, b):
        turn = start[0] * end[1] - start[1] * end[0]
        if (start[1] <= 0 < end[1] and turn > 0) or (end[1] <= 0 < start[1] and turn < 0):
            covers = not covers
        area, height = area + turn, height + turn * opposite[2]
    return covers and (area > 0) == (height > 0)
