"""Moves each fork to where its branches point, so that a T is a T and a crossroads is one point."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mapaccord.generalize.centre.skeleton import Branch, Sheet, Skeleton
from mapaccord.generalize.plane import distances_along

_LOYALTY = 1e-3  # How much a fork's old place counts, against the heading of one branch.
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


def _gather(sheet: Sheet, skeleton: Skeleton, cluster: dict[int, list[Branch]], links: set[Branch]) -> set[Branch] | None:
    """Make one fork of a cluster, and give the branches that this leaves over. None if it does not fit."""
    ends = [(_from(branch, node).points[0], branch.radii[0]) for node in cluster for branch in cluster[node]]
    middle, radius = sum(place for place, _ in ends) / len(ends), max(radius for _, radius in ends)
    arms = [
        arm
        for node, branches in cluster.items()
        for branch in dict.fromkeys(branches)
        if branch not in links
        for arm in _arms(skeleton, branch, node, radius)
    ]
    place = _meeting_point(arms, middle)
    if abs(place - middle) > radius:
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


def _arms(skeleton: Skeleton, branch: Branch, node: int, radius: float) -> list[_Arm]:
    if branch.start == branch.end:
        # A loop hugs its island, so only its very ends move.
        return [_Arm(branch, node, 1, branch.points[at], 0) for at in (1, -2)]
    points, along = _from(branch, node).points, distances_along(branch.points)
    if branch.end < 0 and along[-1] < 2.5 * radius:
        return [_Arm(branch, node, len(points) - 1, points[-1], skeleton.heading_at(~branch.end))]
    clear = min(radius, 2 * branch.radii[1], along[-1] / 3)
    cut, further = along.searchsorted([clear, clear + 1.5 * radius]).clip(1, max(len(points) - 2, 1))
    return [_Arm(branch, node, int(cut), points[cut], points[further] - points[cut])]


def _meeting_point(arms: list[_Arm], near: complex) -> complex:
    """The point that is nearest to all the arms' lines, by least squares."""
    matrix, sums = _LOYALTY * np.eye(2), np.zeros(2)
    for arm in arms:
        if arm.heading:
            normal, offset = np.array([-arm.heading.imag, arm.heading.real]) / abs(arm.heading), arm.point - near
            matrix += np.outer(normal, normal)
            sums += normal * (normal @ [offset.real, offset.imag])
    shift = np.linalg.solve(matrix, sums)
    # A second step takes out the pull of the old place, wherever the arms settle the matter.
    for _ in range(2):
        shift = np.linalg.solve(matrix, sums + _LOYALTY * shift)
    return near + complex(*shift)


def _from(branch: Branch, node: int) -> Branch:
    if branch.start != node:
        branch.reverse()
    return branch
