"""A constrained Delaunay triangulation whose outline is divided finely where the polygon is narrow.

Triangle t has the half-edges 3t to 3t + 2, anticlockwise. `origin` is where each starts, and `twin`
is the half-edge that runs back along it, or -1 on the outline.
"""

import numpy as np

from mapaccord.arrays import Floats, Ints
from mapaccord.compiled import kernel
from mapaccord.generalize.plane import Points

_WIDEST_VIEW = np.tan(np.radians(30))  # An edge of the outline is halved if it looks wider from across the polygon.
_THINNEST = 1e-100  # In a sliver, rounding can bring the two ends of a chord together.
_FLIPS_AN_EDGE = 10_000  # Far more than it takes. Rounding must not keep a loop going for ever.


@kernel
def twins_of(origin: Points) -> Ints:
    """Matches the half-edges in a hash table, by the sum of their ends."""
    twin, table = np.full(len(origin), -1), np.full(2 * len(origin) + 1, -1)
    for edge in range(len(origin)):
        start, end = origin[edge], origin[following(edge)]
        # Round coordinates would crowd into a few slots, were they not scrambled first.
        slot = int(np.sin((start + end).real * 12.9898e3 + (start + end).imag * 78.233e3) * 2**40) % len(table)
        while table[slot] >= 0 and (origin[table[slot]] != end or origin[following(table[slot])] != start):
            slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot] = edge
        else:
            _link(twin, edge, table[slot])
    return twin


@kernel
def following(edge: int) -> int:
    return edge - 2 if edge % 3 == 2 else edge + 1


@kernel
def refine(origin: Points, twin: Ints, count: int, shortest: float) -> int:
    """Halve the outline's edges that are long for their place, but none below `shortest`.

    The arrays hold `count` half-edges and room for more. Returns the new count.
    """
    suspects = [edge for edge in range(count) if twin[edge] > edge]
    _make_delaunay(origin, twin, suspects)
    before = 0
    while before < count:
        before = count
        for edge in range(before):
            if twin[edge] >= 0 or count + 3 > len(twin):
                continue
            second = following(edge)
            third = following(second)
            start, end, apex = origin[edge], origin[second], origin[third]
            view = (end - apex) * (start - apex).conjugate()
            if abs(end - start) > shortest and view.imag > _WIDEST_VIEW * view.real:
                origin[count] = origin[second] = (start + end) / 2
                origin[count + 1], origin[count + 2] = end, apex
                twin[count] = -1
                _link(twin, count + 1, twin[second])
                _link(twin, count + 2, second)
                suspects.append(count + 1)
                suspects.append(third)
                count += 3
                _make_delaunay(origin, twin, suspects)
    return count


@kernel
def _make_delaunay(origin: Points, twin: Ints, suspects: list[int]) -> None:
    """Lawson's flips, from the suspect half-edges outwards."""
    for _ in range(_FLIPS_AN_EDGE * len(suspects)):
        if not suspects:
            return
        ours = suspects.pop()
        theirs = twin[ours]
        if theirs < 0:
            continue
        our_last, their_last = following(following(ours)), following(following(theirs))
        start, end, left, right = origin[ours], origin[theirs], origin[our_last], origin[their_last]
        both_angles = (end - left) * (start - left).conjugate() * (start - right) * (end - right).conjugate()
        across = (left - right).conjugate()
        if (
            both_angles.imag < -1e-9 * abs(both_angles)
            and (across * (end - right)).imag < 0 < (across * (start - right)).imag
        ):
            origin[ours], origin[theirs] = right, left
            beyond_ours, beyond_theirs = twin[our_last], twin[their_last]
            _link(twin, ours, beyond_theirs)
            _link(twin, theirs, beyond_ours)
            _link(twin, our_last, their_last)
            for edge in ours, following(ours), theirs, following(theirs):
                suspects.append(edge)


@kernel
def _link(twin: Ints, edge: int, other: int) -> None:
    twin[edge] = other
    if other >= 0:
        twin[other] = edge


@kernel
def centroid(origin: Points, triangle: int) -> complex:
    return complex((origin[3 * triangle] + origin[3 * triangle + 1] + origin[3 * triangle + 2]) / 3)


@kernel
def locate(origin: Points, twin: Ints, points: Points) -> tuple[Ints, Ints]:
    """For each point, the triangle that it is in or else the nearest, and the nearest edge of the outline."""
    homes, nearest = np.full(len(points), -1), np.full(len(points), 0)
    for at in range(len(points)):
        least, on_the_left = np.inf, 0
        for edge in range(len(twin)):
            along, offset = origin[following(edge)] - origin[edge], points[at] - origin[edge]
            seen = offset * along.conjugate()
            on_the_left = (on_the_left if edge % 3 else 0) + (seen.imag >= 0)
            if on_the_left == 3:
                homes[at] = edge // 3
            if twin[edge] < 0:
                miss = offset - along * min(max(seen.real / (along.real**2 + along.imag**2), 0.0), 1.0)
                if miss.real**2 + miss.imag**2 < least:
                    least, nearest[at] = miss.real**2 + miss.imag**2, edge
        if homes[at] < 0:
            homes[at] = nearest[at] // 3
    return homes, nearest


@kernel
def path_across(origin: Points, twin: Ints, chords: Ints) -> tuple[Points, Floats]:
    """From a triangle's centroid over the middles of some chords to another's, with half of each chord's length."""
    points, radii = np.empty(len(chords) + 2, np.complex128), np.empty(len(chords) + 2)
    for at in range(len(chords)):
        left, right = origin[chords[at]], origin[twin[chords[at]]]
        points[at + 1], radii[at + 1] = (left + right) / 2, max(abs(right - left) / 2, _THINNEST)
    points[0], points[-1] = centroid(origin, chords[0] // 3), centroid(origin, twin[chords[-1]] // 3)
    radii[0], radii[-1] = radii[1], radii[-2]
    return points, radii


@kernel
def shore_behind(origin: Points, twin: Ints, chord: int) -> Points:
    """The stretch of outline that a chord cuts off, on the side of its own triangle."""
    shore, count, edge = np.empty(len(twin) + 1, np.complex128), 0, following(chord)
    for _ in range(len(twin)):
        if twin[edge] < 0 or edge == chord:
            shore[count] = origin[edge]
            count += 1
        if edge == chord:
            break
        edge = following(edge if twin[edge] < 0 else twin[edge])
    return shore[:count]
