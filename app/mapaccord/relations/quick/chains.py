"""Chains of straight edges, each a row of its start and its end, and the spots that stand for them.

The spots are the ones that GEOS chooses, so that it does not matter which of the two placed a finding.
"""

import numpy as np

from mapaccord.compiled import borrowing
from mapaccord.relations.quick.plane import DOUBT, Points, between, box_round, cross, is_near, may_enter


@borrowing
def chain_up(edges: Points, first: int, clearance: float) -> int:
    """Move the edges that join the one at `first` to there, in order, and return where they stop.

    It is DOUBT if one of them branches, or meets any edge other than end to start.
    """
    for _ in range(first, len(edges)):
        earlier = _find(edges, first, 1, edges[first, 0])
        if earlier == DOUBT:
            break
        _swap(edges, first, earlier)
    stop = first + 1
    while stop < len(edges):
        later = _find(edges, stop, 0, edges[stop - 1, 1])
        if later == DOUBT:
            break
        _swap(edges, stop, later)
        stop += 1
    closed = is_closed(edges[first:stop])
    for edge in range(first, stop):
        for other in range(edge + 1, len(edges)):
            follows, precedes = other == edge + 1 < stop, closed and edge == first and other == stop - 1
            if _tangled(edges[edge], edges[other], follows, precedes, clearance):
                return DOUBT
    return stop


@borrowing
def is_closed(chain: Points) -> bool:
    return chain[0, 0] == chain[-1, 1]  # type: ignore[no-any-return]


@borrowing
def winds_left(chain: Points) -> bool:
    area = 0.0
    for edge in range(len(chain)):
        area += cross(chain[edge, 0] - chain[0, 0], chain[edge, 1] - chain[0, 0])
    return is_closed(chain) and area > 0


@borrowing
def extent(chain: Points) -> complex:
    west, south, east, north = _bounds(chain)
    return complex(east - west, north - south)


@borrowing
def spot_on(chain: Points) -> complex:
    """Half way along."""
    left = 0.0
    for edge in range(len(chain)):
        left += abs(chain[edge, 1] - chain[edge, 0]) / 2
    for edge in range(len(chain)):
        length = abs(chain[edge, 1] - chain[edge, 0])
        if left < length:
            return between(chain[edge, 0], chain[edge, 1], left / length)
        left -= length
    return complex(chain[-1, 1])


@borrowing
def spot_in(ring: Points) -> complex:
    """The middle of the widest stretch inside a ring, on a level line near its centre that meets no vertex."""
    _, below, _, above = _bounds(ring)
    centre = (below + above) / 2
    for edge in range(len(ring)):
        y = ring[edge, 0].imag
        below, above = (max(below, y), above) if y <= centre else (below, min(above, y))
    level, widest, middle = (below + above) / 2, -1.0, 0.0
    # The area is on the left, so a stretch starts where the ring goes down, and ends where it next goes up.
    for down in range(len(ring)):
        if ring[down, 0].imag > level > ring[down, 1].imag:
            west, east = _x_at(ring[down], level), np.inf
            for up in range(len(ring)):
                if ring[up, 0].imag < level < ring[up, 1].imag and _x_at(ring[up], level) >= west:
                    east = min(east, _x_at(ring[up], level))
            if east - west > widest or (east - west == widest and (west + east) / 2 < middle):
                widest, middle = east - west, (west + east) / 2
    return complex(middle, level)


@borrowing
def _x_at(edge: Points, y: float) -> float:
    return between(edge[0], edge[1], (y - edge[0].imag) / (edge[1].imag - edge[0].imag)).real


@borrowing
def _bounds(chain: Points) -> tuple[float, float, float, float]:
    west, south, east, north = box_round(chain[0, 0], chain[0, 0], 0.0)
    for edge in range(len(chain)):
        end = chain[edge, 1]
        west, south, east, north = min(west, end.real), min(south, end.imag), max(east, end.real), max(north, end.imag)
    return west, south, east, north


@borrowing
def _find(edges: Points, first: int, tip: int, spot: complex) -> int:
    for edge in range(first, len(edges)):
        if edges[edge, tip] == spot:
            return edge
    return DOUBT


@borrowing
def _swap(edges: Points, a: int, b: int) -> None:
    for tip in range(2):
        edges[a, tip], edges[b, tip] = edges[b, tip], edges[a, tip]


@borrowing
def _tangled(a: Points, b: Points, follows: bool, precedes: bool, clearance: float) -> bool:
    """Whether two edges meet, other than where b `follows` a or `precedes` it."""
    if not may_enter(b[0], b[1], box_round(a[0], a[1], clearance)):
        return False
    if not follows and (is_near(a[1], b[0], b[1], clearance) or is_near(b[0], a[0], a[1], clearance)):
        return True
    if not precedes and (is_near(a[0], b[0], b[1], clearance) or is_near(b[1], a[0], a[1], clearance)):
        return True
    ours, theirs = a[1] - a[0], b[1] - b[0]
    straddles = cross(ours, b[0] - a[0]) * cross(ours, b[1] - a[0]) < 0
    return straddles and cross(theirs, a[0] - b[0]) * cross(theirs, a[1] - b[0]) < 0
