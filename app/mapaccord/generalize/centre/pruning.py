"""Chooses the triangles that a centre line passes, and strings them into branches."""

import numpy as np

from mapaccord.arrays import Floats, Ints, Mask
from mapaccord.compiled import kernel
from mapaccord.generalize.plane import Points

# How far an arm must stick out, in radii of its trunk. Anything less is a corner or a bay.
_ARM_RADII = 2.0
_TAPERING = 1.4  # In radii: the most that the sharp corner of a slanting border is wide, on average.
_BASIN_RADII = 0.5  # A loop keeps near its island, and leaves a wide basin beside it without a line.


@kernel
def worth_keeping(origin: Points, twin: Ints, homes: Ints, joints: Points, spans: Floats, mean_width: float) -> Mask:
    """The triangles round islands, between the homes of joints, along the longest way, and along true arms."""
    centres, radii = _enclosing_circles(origin)
    pinned = np.zeros(len(radii), np.bool_)
    for home in homes:
        pinned[home] = True
    order, parent, reach, heir = _peel(twin, pinned, centres, radii)
    if len(order) == len(pinned):
        # Nothing holds the line, so it starts at the furthest tip.
        pinned[_tip_of(order[-1], heir)] = True
        order, parent, reach, heir = _peel(twin, pinned, centres, radii)

    kept, ground = np.ones(len(pinned), np.bool_), _ground_behind(origin, order, parent)
    lone_root = len(order) == len(pinned) - 1 and len(homes) < 2
    for at in range(len(order) - 1, -1, -1):
        child = order[at]
        trunk = parent[child]
        if trunk >= 0:
            goes_on = heir[trunk] == child and (lone_root or parent[trunk] >= 0)
            sticks_out = reach[child] + abs(centres[child] - centres[trunk]) - radii[trunk]
            radius = radii[trunk]
            needed = max(_ARM_RADII * radius, mean_width)
            if parent[trunk] < 0 and not len(homes) and radius > 0.9 * mean_width:
                needed = _BASIN_RADII * radius
            elif kept[trunk] and not goes_on and sticks_out > needed:
                tapers, tip = ground[child] < _TAPERING * radius * sticks_out, centres[_tip_of(child, heir)]
                for joint in range(len(joints)):
                    if tapers and abs(tip - joints[joint]) < spans[joint]:
                        needed = np.inf
            kept[child] = kept[trunk] and (goes_on or sticks_out > needed)
    return kept


@kernel
def _tip_of(triangle: int, heir: Ints) -> int:
    while heir[triangle] >= 0:
        triangle = heir[triangle]
    return triangle


@kernel
def _ground_behind(origin: Points, order: Ints, parent: Ints) -> Floats:
    """The area of each triangle that was peeled, with all that hung on it."""
    ground = np.zeros(len(parent))
    for child in order:
        a, b, c = origin[3 * child], origin[3 * child + 1], origin[3 * child + 2]
        ground[child] += ((b - a).conjugate() * (c - a)).imag / 2
        if parent[child] >= 0:
            ground[parent[child]] += ground[child]
    return ground


@kernel
def _enclosing_circles(origin: Points) -> tuple[Points, Floats]:
    """The smallest circle round each triangle. It is about the largest that fits the polygon there."""
    centres, radii = np.empty(len(origin) // 3, np.complex128), np.empty(len(origin) // 3)
    for triangle in range(len(radii)):
        a, b, c = origin[3 * triangle], origin[3 * triangle + 1], origin[3 * triangle + 2]
        for _ in range(2):
            if abs(b - a) < max(abs(c - b), abs(a - c)):
                a, b, c = b, c, a
        view = (b - c) * (a - c).conjugate()
        rise = view.real / view.imag if view.real > 0 and view.imag > 0 else 0.0
        centres[triangle] = (a + b) / 2 + 0.5j * (b - a) * rise
        radii[triangle] = abs(centres[triangle] - a)
    return centres, radii


@kernel
def _peel(twin: Ints, pinned: Mask, centres: Points, radii: Floats) -> tuple[Ints, Ints, Floats, Ints]:
    """Take unpinned leaves off the graph of triangles, until none is left.

    Gives their order; and for each triangle the one that it hung on, how far it is to the furthest
    tip that hung on it, and the neighbour that leads there.
    """
    count = len(pinned)
    degree, parent, heir = np.full(count, 0), np.full(count, -1), np.full(count, -1)
    order, reach, gone = np.full(count, 0), radii.copy(), np.zeros(count, np.bool_)
    for edge in range(len(twin)):
        degree[edge // 3] += twin[edge] >= 0
    done = queued = 0
    for triangle in range(count):
        if degree[triangle] <= 1 and not pinned[triangle]:
            order[queued] = triangle
            queued += 1
    while done < queued:
        leaf = order[done]
        done += 1
        gone[leaf] = True
        for edge in range(3 * leaf, 3 * leaf + 3):
            trunk = twin[edge] // 3
            if trunk < 0 or gone[trunk]:
                continue
            parent[leaf] = trunk
            way = reach[leaf] + abs(centres[leaf] - centres[trunk])
            if heir[trunk] < 0 or way > reach[trunk]:
                reach[trunk], heir[trunk] = way, leaf
            degree[trunk] -= 1
            if degree[trunk] == 1 and not pinned[trunk]:
                order[queued] = trunk
                queued += 1
    return order[:queued], parent, reach, heir


@kernel
def trace(twin: Ints, kept: Mask, pinned: Mask) -> tuple[Ints, Ints]:
    """The half-edges by which the branches leave their triangles, and the offsets between the branches.

    A branch ends at a tip, a fork or a pinned triangle. A loop with none of these ends where it starts.
    """
    is_open, degree = np.zeros(len(twin), np.bool_), np.full(len(kept), 0)
    for edge in range(len(twin)):
        is_open[edge] = twin[edge] >= 0 and kept[edge // 3] and kept[twin[edge] // 3]
        degree[edge // 3] += is_open[edge]
    chords, offsets, branches = np.full(len(twin), 0), np.full(len(twin), 0), 0
    for sweep in range(2):
        for first in range(len(twin)):
            if not is_open[first] or (sweep == 0 and degree[first // 3] == 2 and not pinned[first // 3]):
                continue
            edge, at = first, offsets[branches]
            while is_open[edge]:
                is_open[edge] = is_open[twin[edge]] = False
                chords[at] = edge
                at += 1
                entered = twin[edge] // 3
                if degree[entered] == 2 and not pinned[entered]:
                    for way_out in range(3 * entered, 3 * entered + 3):
                        if is_open[way_out]:
                            edge = way_out
            branches += 1
            offsets[branches] = at
    return chords, offsets[: branches + 1]
