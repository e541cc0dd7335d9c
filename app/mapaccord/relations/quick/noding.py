"""Finds the nodes of a pair: where the two outlines touch or cross."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mapaccord.compiled import borrowing
from mapaccord.relations.quick.packing import Packed, next_segment, segments_of
from mapaccord.relations.quick.plane import DOUBT, ON, between, box_round, contact, cross, fraction_along

Records: TypeAlias = NDArray[Any]

# A node, seen from one segment. Where the outlines run together from here on, `shared_until` is the
# fraction at which they part, and `same_way` whether they run in one direction.
CUT = np.dtype(
    [
        *(("spot", "c16"), ("segment", "i8"), ("fraction", "f8")),
        *(("shared_until", "f8"), ("same_way", "?"), ("is_vertex", "?")),
    ],
    align=True,
)
_MOST_CUTS_A_MEETING = 4


class Segment(NamedTuple):
    number: int
    start: complex
    end: complex


@borrowing
def find_cuts(a: Packed, i: int, b: Packed, j: int, clearance: float, cuts: Records) -> int:
    """Fill two rows of cuts, for shape i of a and shape j of b, each in order along its outline.

    Returns how many there are in a row, or DOUBT.
    """
    box, count = b.bounds[j], 0
    window = box[0] - clearance, box[1] - clearance, box[2] + clearance, box[3] + clearance
    ours, our_stop = segments_of(a, i)
    while ours < our_stop:
        ours = next_segment(a.vertices, a.blocks, ours, our_stop, window)
        if ours < our_stop:
            count = _cut(Segment(ours, a.vertices[ours], a.vertices[ours + 1]), b, j, clearance, cuts, count)
        if count == DOUBT:
            return DOUBT
        ours += 1
    for side in range(2):
        _sort(cuts[side], count)
    return count


@borrowing
def _cut(ours: Segment, b: Packed, j: int, clearance: float, cuts: Records, count: int) -> int:
    window, (first, stop) = box_round(ours.start, ours.end, clearance), segments_of(b, j)
    theirs = next_segment(b.vertices, b.blocks, first, stop, window)
    while theirs < stop:
        count = _meet(ours, Segment(theirs, b.vertices[theirs], b.vertices[theirs + 1]), clearance, cuts, count)
        # The last cut of a row is scratch for the sort.
        if count == DOUBT or count + _MOST_CUTS_A_MEETING >= cuts.shape[1]:
            return DOUBT
        theirs = next_segment(b.vertices, b.blocks, theirs + 1, stop, window)
    return count


@borrowing
def _meet(ours: Segment, theirs: Segment, clearance: float, cuts: Records, count: int) -> int:
    first = count
    for spot, other in (ours.start, theirs), (ours.end, theirs), (theirs.start, ours), (theirs.end, ours):
        found = contact(spot, other.start, other.end, clearance)
        if found == DOUBT:
            return DOUBT
        if found == ON and (count == first or (spot != cuts[0, first]["spot"] and spot != cuts[0, count - 1]["spot"])):
            count = _add(cuts, count, spot, True, ours, theirs)
    if count == first:
        return _cross(ours, theirs, clearance, cuts, count)
    if count == first + 2:
        _share(cuts, first)
    return count


@borrowing
def _cross(ours: Segment, theirs: Segment, clearance: float, cuts: Records, count: int) -> int:
    """Add the crossing, if any, of segments whose ends are all clear."""
    our_way, their_way = ours.end - ours.start, theirs.end - theirs.start
    before, after = cross(their_way, ours.start - theirs.start), cross(their_way, ours.end - theirs.start)
    if before * after >= 0 or cross(our_way, theirs.start - ours.start) * cross(our_way, theirs.end - ours.start) >= 0:
        return count
    # Segments that lie in one line and apart can seem to cross, by rounding.
    if abs(before - after) <= clearance * (abs(their_way.real) + abs(their_way.imag)):
        return DOUBT
    return _add(cuts, count, between(ours.start, ours.end, before / (before - after)), False, ours, theirs)


@borrowing
def _add(cuts: Records, count: int, spot: complex, is_vertex: bool, ours: Segment, theirs: Segment) -> int:
    for side in range(2):
        cut, segment = cuts[side, count], theirs if side else ours
        cut["spot"], cut["segment"], cut["is_vertex"] = spot, segment.number, is_vertex
        cut["fraction"], cut["shared_until"] = fraction_along(spot, segment.start, segment.end), 0.0
    return count + 1


@borrowing
def _share(cuts: Records, first: int) -> None:
    """Mark the stretch between this cut and the next as lying on both outlines."""
    rising = cuts[0, first]["fraction"] < cuts[0, first + 1]["fraction"]
    same_way = rising == (cuts[1, first]["fraction"] < cuts[1, first + 1]["fraction"])
    for side in range(2):
        start, end = cuts[side, first], cuts[side, first + 1]
        if start["fraction"] > end["fraction"]:
            start, end = end, start
        start["shared_until"], start["same_way"] = end["fraction"], same_way


@borrowing
def _sort(cuts: Records, count: int) -> None:
    """Shell's sort, which needs no memory and is quick on the usual handful."""
    gap = 1
    while gap < count // 3:
        gap = 3 * gap + 1
    while gap:
        for at in range(gap, count):
            cuts[-1] = cuts[at]
            while at >= gap and _comes_after(cuts[at - gap], cuts[-1]):
                cuts[at] = cuts[at - gap]
                at -= gap
            cuts[at] = cuts[-1]
        gap //= 3


@borrowing
def _comes_after(a: Any, b: Any) -> bool:
    return bool(a["segment"] > b["segment"] or (a["segment"] == b["segment"] and a["fraction"] > b["fraction"]))
