"""Moves each fork to where its branches point, so that a T is a T and a crossroads is one point."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mapaccord.generalize.centre.skeleton import Branch, Sheet, Skeleton
from mapaccord.generalize.plane import as_coordinates, distances_along

# In half-widths: how far from a fork its arms are measured, and by how much their lines may miss one point.
# Roads that part at a sharp angle pull each other aside for a long way, but then agree well.
_SIGHTINGS = ((3.0, 0.02), (1.0, np.inf))
_SHORTEST_STUB = 0.4  # In half-widths. A fork that is nearer to a joint moves onto it.


@dataclass(frozen=True)
class _Arm:
    """A branch as seen from a fork: the first point that is clear of the fork, and the heading there."""

    branch: Branch
    node: int
    cut: int
    point: complex
    heading: complex

    @property
    def is_stub(self) -> bool:
        return self.cut == len(self.branch.points) - 1 and min(self.branch.start, self.branch.end) < 0


def straighten_forks(sheet: Sheet, skeleton: Skeleton) -> None:
    meeting: dict[int, list[Branch]] = defaultdict(list)
    for branch in skeleton.branches:
        meeting[branch.start].append(branch)
        meeting[branch.end].append(branch)
    # Where both ends of a loop meet, and nothing else, there is no fork.
    forks = {node: branches for node, branches in meeting.items() if len(branches) > 1 and len(set(branches)) > 1}
    dropped: set[Branch] = set()
    while forks:
        cluster, links = _cluster(forks)
        spare = _gather(sheet, skeleton, cluster, links)
        if spare is not None:
            dropped |= spare
        elif links:
            for node, branches in cluster.items():
                dropped |= _gather(sheet, skeleton, {node: branches}, set()) or set()
    skeleton.branches = [branch for branch in skeleton.branches if branch not in dropped]


def _cluster(forks: dict[int, list[Branch]]) -> tuple[dict[int, list[Branch]], set[Branch]]:
    """Take out a fork and those that are as good as in the same place, with the branches between them."""
    first = next(iter(forks))
    cluster, links, waiting = {first: forks.pop(first)}, set(), [first]
    place = _from(cluster[first][0], first).points[0]
    for node in waiting:
        for branch in cluster[node]:
            _from(branch, node)
            if branch.end in forks and np.abs(branch.points - place).max() < 1.2 * branch.radii.max():
                cluster[branch.end] = forks.pop(branch.end)
                links.add(branch)
                waiting.append(branch.end)
    return cluster, links


def _gather(
    sheet: Sheet, skeleton: Skeleton, cluster: dict[int, list[Branch]], links: set[Branch]
) -> set[Branch] | None:
    """Make one fork of a cluster, and give the branches that this leaves over. None if it does not fit."""
    ends = [(_from(branch, node).points[0], branch.radii[0]) for node in cluster for branch in cluster[node]]
    middle, radius = sum(place for place, _ in ends) / len(ends), max(radius for _, radius in ends)
    for reach, miss in _SIGHTINGS:
        arms = [
            arm
            for node, branches in cluster.items()
            for branch in dict.fromkeys(branches)
            if branch not in links
            for arm in _arms(skeleton, branch, node, radius, reach)
        ]
        if (place := _meeting_point(arms, middle, reach * radius, miss * radius)) is not None:
            break
    else:
        place = middle
    stub = next((arm for arm in arms if arm.is_stub and abs(arm.point - place) < _SHORTEST_STUB * radius), None)
    node = next(iter(cluster))
    if stub is not None:
        arms.remove(stub)
        place, node = stub.point, min(stub.branch.start, stub.branch.end)
    if not sheet.holds(np.array([[place, arm.point] for arm in arms])).all():
        return None
    for arm in arms:
        _from(arm.branch, arm.node).restart(place, arm.cut)
        arm.branch.start = node
        arm.branch.reverse()  # The second arm of a loop is its other end.
    return links if stub is None else links | {stub.branch}


def _arms(skeleton: Skeleton, branch: Branch, node: int, radius: float, reach: float) -> list[_Arm]:
    if branch.start == branch.end:
        # A loop hugs its island, so only its very ends move.
        return [_Arm(branch, node, 1, branch.points[at], 0) for at in (1, -2)]
    points, along = _from(branch, node).points, distances_along(branch.points)
    if branch.end < 0 and along[-1] < 2.5 * radius:
        return [_Arm(branch, node, len(points) - 1, points[-1], skeleton.heading_at(~branch.end))]
    clear = min(reach * min(radius, 2 * branch.radii[1]), along[-1] / 3)
    cut, further = along.searchsorted([clear, clear + 1.5 * radius]).clip(1, max(len(points) - 2, 1)).tolist()
    return [_Arm(branch, node, cut, complex(points[cut]), complex(points[further] - points[cut]))]


def _meeting_point(arms: list[_Arm], near: complex, reach: float, miss: float) -> complex | None:
    """The point nearest to all the arms' lines, if it is within `reach`, and within `miss` of each line."""
    aimed = [arm for arm in arms if arm.heading]
    if not aimed:
        return None
    headings = np.array([arm.heading / abs(arm.heading) for arm in aimed])
    seen = np.array([arm.point - near for arm in aimed]) * headings.conjugate()
    # Along lines that are all but parallel, the fork stays where it is.
    shift = complex(*np.linalg.lstsq(as_coordinates(1j * headings), seen.imag, rcond=0.1)[0])
    seen -= shift * headings.conjugate()
    is_ahead = (seen.real > 0) | np.array([arm.is_stub for arm in aimed])
    return near + shift if abs(shift) <= reach and is_ahead.all() and np.abs(seen.imag).max() <= miss else None


def _from(branch: Branch, node: int) -> Branch:
    if branch.start != node:
        branch.reverse()
    return branch
