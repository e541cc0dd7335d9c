"""Points, segments and triangles in space, and where two of them come within a tolerance of each other."""

from typing import NamedTuple

from mapaccord.relations.volumes.arithmetic import (  # Part of a kernel of mapaccord.compiled.
    Number,
    Point,
    between,
    cross,
    dot,
    highest,
    lowest,
    minus,
    plus,
    portable,
    precedes,
    square,
)


class Simplex(NamedTuple):
    """A point or a segment repeats its last corner. The box from `low` to `high` includes the tolerance."""

    corners: tuple[Point, Point, Point]
    dimension: int
    normal: Point  # Zero unless it is a triangle that is wide enough to have a plane.
    low: Point
    high: Point


@portable
def simplex(a: Point, b: Point, c: Point, tolerance: Number) -> Simplex:
    normal = cross(minus(b, a), minus(c, a))
    if 1_000_000 * square(normal) <= tolerance * tolerance * max(square(minus(b, a)), square(minus(c, a))):
        normal = minus(a, a)
    margin = (tolerance, tolerance, tolerance)
    low, high = minus(lowest(a, lowest(b, c)), margin), plus(highest(a, highest(b, c)), margin)
    return Simplex((a, b, c), 2 if b != c else 1 if a != b else 0, normal, low, high)


@portable
def side(spot: Point, origin: Point, normal: Point, tolerance: Number) -> int:
    """1 above a plane, -1 below it, and 0 within the tolerance."""
    height = dot(minus(spot, origin), normal)
    if height == 0 or (tolerance > 0 and height * height <= tolerance * tolerance * square(normal)):
        return 0
    return 1 if height > 0 else -1


@portable
def is_on(spot: Point, shape: Simplex, tolerance: Number) -> bool:
    if not (precedes(shape.low, spot) and precedes(spot, shape.high)):
        return False
    if side(spot, shape.corners[0], shape.normal, tolerance):
        return False
    within = square(shape.normal) > 0
    for edge in range(_edges(shape)):
        start, end = shape.corners[edge], shape.corners[edge - 2]
        if _is_on_segment(spot, start, end, tolerance):
            return True
        within = within and dot(cross(minus(end, start), minus(spot, start)), shape.normal) > 0
    return bool(within)


@portable
def may_touch(a: Simplex, b: Simplex, tolerance: Number) -> bool:
    if not (precedes(a.low, b.high) and precedes(b.low, a.high)):
        return False
    return not (_is_to_one_side(a, b, tolerance) or _is_to_one_side(b, a, tolerance))


@portable
def contact(a: Simplex, b: Simplex, tolerance: Number) -> list[Point]:
    """Points whose hull is what the two have in common."""
    spots = []
    for ours, theirs in (a, b), (b, a):
        for corner in range(ours.dimension + 1):
            if is_on(ours.corners[corner], theirs, tolerance):
                spots.append(ours.corners[corner])
        for edge in range(_edges(ours)):
            _add_piercing(spots, ours.corners[edge], ours.corners[edge - 2], theirs, tolerance)
    for edge in range(_edges(a)):
        for other in range(_edges(b)):
            _add_crossing(
                spots, a.corners[edge], a.corners[edge - 2], b.corners[other], b.corners[other - 2], tolerance
            )
    return spots


@portable
def dimension_of(spots: list[Point], tolerance: Number) -> int:
    """That of the hull of points in a plane. An extent of up to twice the tolerance is none."""
    start = _furthest(spots, spots[0])
    along, least = minus(_furthest(spots, start), start), 4 * tolerance * tolerance
    if square(along) <= least:
        return 0
    for spot in spots:
        if square(cross(along, minus(spot, start))) > least * square(along):
            return 2
    return 1


@portable
def _edges(shape: Simplex) -> int:
    return 3 if shape.dimension == 2 else 1


@portable
def _is_to_one_side(shape: Simplex, of: Simplex, tolerance: Number) -> bool:
    total = 0
    for corner in shape.corners:
        total += side(corner, of.corners[0], of.normal, tolerance)
    return abs(total) == 3


@portable
def _is_on_segment(spot: Point, start: Point, end: Point, tolerance: Number) -> bool:
    along, offset = minus(end, start), minus(spot, start)
    progress, length = dot(along, offset), square(along)
    if 0 < progress < length:
        return bool(square(cross(along, offset)) <= tolerance * tolerance * length)
    return bool(square(offset if progress <= 0 else minus(spot, end)) <= tolerance * tolerance)


@portable
def _add_piercing(spots: list[Point], start: Point, end: Point, face: Simplex, tolerance: Number) -> None:
    origin, normal = face.corners[0], face.normal
    if side(start, origin, normal, tolerance) * side(end, origin, normal, tolerance) < 0:
        spot = between(start, end, dot(minus(origin, start), normal), dot(minus(end, start), normal))
        if is_on(spot, face, tolerance):
            spots.append(spot)


@portable
def _add_crossing(spots: list[Point], a: Point, b: Point, c: Point, d: Point, tolerance: Number) -> None:
    """Where the segments ab and cd pass each other, away from their ends."""
    normal = cross(minus(b, a), minus(d, c))
    if side(c, a, normal, tolerance):
        return
    part, whole = dot(cross(minus(c, a), minus(d, c)), normal), square(normal)
    if not 0 < part < whole:
        return
    # A crossing next to a corner that nearly touches is that same contact, seen a second time.
    for corner, start, end in (a, c, d), (b, c, d), (c, a, b), (d, a, b):
        if _is_on_segment(corner, start, end, tolerance):
            return
    spot = between(a, b, part, whole)
    if _is_on_segment(spot, c, d, tolerance):
        spots.append(spot)


@portable
def _furthest(spots: list[Point], origin: Point) -> Point:
    best = origin
    for spot in spots:
        if square(minus(spot, origin)) > square(minus(best, origin)):
            best = spot
    return best
