"""Measures and smooths a path. These are kernels because on a few dozen points numpy spends its time on calls."""

import numpy as np

from mapaccord.arrays import Floats
from mapaccord.compiled import kernel
from mapaccord.generalize.plane import Points

_STEP = 0.3  # In half-widths of the area at that place.
_BELL = np.hanning(11)[1:-1] / np.hanning(11).sum()
_REACH = len(_BELL) // 2


@kernel
def length_of(points: Points) -> float:
    length = 0.0
    for at in range(1, len(points)):
        length += abs(points[at] - points[at - 1])
    return length


@kernel
def index_after(points: Points, start: int, distance: float, last: int) -> int:
    """The first point that is so far along the path from `start`. It is a later one, but at most `last`."""
    at = start
    while at < last and (distance > 0 or at == start):
        at += 1
        distance -= abs(points[at] - points[at - 1])
    return at


@kernel
def crosses(points: Points, start: complex, end: complex) -> bool:
    """Whether a path crosses a segment."""
    back = (end - start).conjugate()
    for at in range(1, len(points)):
        before, after = (points[at - 1] - start) * back, (points[at] - start) * back
        if before.imag * after.imag < 0:
            where = before.real + (after.real - before.real) * before.imag / (before.imag - after.imag)
            if 0 <= where <= back.real**2 + back.imag**2:
                return True
    return False


@kernel
def drawn_in(points: Points, slack: float) -> Points:
    """The path with each end moved inwards by the slack, or by less where its segment is short."""
    drawn = points.copy()
    for end, inner in (0, 1), (len(points) - 1, len(points) - 2):
        inwards = points[inner] - points[end]
        drawn[end] += inwards * (slack / max(abs(inwards), 2.5 * slack))
    return drawn


@kernel
def is_within(path: Points, rings: Points) -> bool:
    """Whether a path is inside a polygon, given as its closed rings one after another. Rounding may mislead it."""
    inside, first = False, 0
    for at in range(1, len(rings)):
        if at == first:
            continue
        start, end = rings[at - 1], rings[at]
        if end == rings[first] and at > first + 2:
            first = at + 1
        if crosses(path, start, end):
            return False
        start, end = start - path[0], end - path[0]
        if (start.imag > 0) != (end.imag > 0) and ((start.conjugate() * end).imag > 0) == (end.imag > 0):
            inside = not inside
    return inside


@kernel
def smoothed(points: Points, radii: Floats, is_ring: bool) -> tuple[Points, Floats]:
    """A moving average over about the area's width, with the new points' radii. Only a ring's ends move."""
    even, even_radii = _evenly_spaced(points, radii)
    smooth, last = even.copy(), len(even) - 1
    for at in range(0 if is_ring else 1, last):
        smooth[at] = 0
        for tap in range(len(_BELL)):
            other = at + tap - _REACH
            if is_ring:
                point = even[other % last]
            else:
                # Beyond an end the path goes on as its own reflection, so that it does not shrink.
                end = min(max(other, 0), last)
                point = even[other] if other == end else 2 * even[end] - even[2 * end - other]
            smooth[at] += _BELL[tap] * point
    if is_ring:
        smooth[last] = smooth[0]
    return smooth, even_radii


@kernel
def _evenly_spaced(points: Points, radii: Floats) -> tuple[Points, Floats]:
    """The same path, with a step that goes with the area's width."""
    along = np.empty(len(points))
    along[0] = 0
    for at in range(1, len(points)):
        along[at] = along[at - 1] + 2 * abs(points[at] - points[at - 1]) / (radii[at] + radii[at - 1])
    steps = int(min(along[-1] / _STEP, 10 * len(points))) + _REACH + 1
    even, even_radii, at = np.empty(steps + 1, np.complex128), np.empty(steps + 1), 1
    for step in range(steps + 1):
        station = along[-1] * step / steps
        while at < len(points) - 1 and along[at] <= station:
            at += 1
        share = (station - along[at - 1]) / (along[at] - along[at - 1]) if along[at] > along[at - 1] else 0.0
        even[step] = points[at - 1] + share * (points[at] - points[at - 1])
        even_radii[step] = radii[at - 1] + share * (radii[at] - radii[at - 1])
    even[0], even[-1] = points[0], points[-1]
    return even, even_radii
