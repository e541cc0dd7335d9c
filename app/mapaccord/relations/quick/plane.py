"""Points, segments and boxes."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

from mapaccord.compiled import borrowing

Box: TypeAlias = tuple[float, float, float, float]
Points: TypeAlias = NDArray[Any]

DOUBT = -1
CLEAR, ON = 0, 1
_SPLITTER = 2.0**27 + 1


@borrowing
def cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real


@borrowing
def squared(a: complex) -> float:
    return a.real * a.real + a.imag * a.imag


@borrowing
def between(start: complex, end: complex, fraction: float) -> complex:
    along = end - start
    return complex(start.real + along.real * fraction, start.imag + along.imag * fraction)


@borrowing
def fraction_along(spot: complex, start: complex, end: complex) -> float:
    """How far along a segment a spot is nearest to it."""
    along, across = end - start, spot - start
    if start == end:
        return 0.0
    return min(max((along.real * across.real + along.imag * across.imag) / squared(along), 0.0), 1.0)


@borrowing
def is_near(spot: complex, start: complex, end: complex, radius: float) -> bool:
    along, across = end - start, spot - start
    if abs(cross(along, across)) > radius * (abs(along.real) + abs(along.imag)):
        return False
    return squared(across - between(0j, along, fraction_along(spot, start, end))) <= radius * radius


@borrowing
def contact(spot: complex, start: complex, end: complex, clearance: float) -> int:
    """Whether a spot is CLEAR of a segment or exactly ON it, or else DOUBT."""
    if not is_near(spot, start, end, clearance):
        return CLEAR
    return ON if spot == start or spot == end or _lies_between(spot, start, end) else DOUBT  # noqa: SIM109


@borrowing
def box_round(a: complex, b: complex, margin: float) -> Box:
    west, east = min(a.real, b.real), max(a.real, b.real)
    return west - margin, min(a.imag, b.imag) - margin, east + margin, max(a.imag, b.imag) + margin


@borrowing
def may_enter(start: complex, end: complex, box: Box) -> bool:
    """Whether a segment's box meets a box. One with an end that is NaN meets none."""
    return (
        ((start.imag >= box[1]) | (end.imag >= box[1]))
        & ((start.imag <= box[3]) | (end.imag <= box[3]))
        & ((start.real >= box[0]) | (end.real >= box[0]))
        & ((start.real <= box[2]) | (end.real <= box[2]))
        & (start == start)
        & (end == end)
    )


@borrowing
def _lies_between(spot: complex, start: complex, end: complex) -> bool:
    """True only where arithmetic without any rounding proves it."""
    if not may_enter(start, end, box_round(spot, spot, 0.0)):
        return False
    if start.real == end.real or start.imag == end.imag:
        return True
    along, across = end - start, spot - start
    return (
        _subtracts_exactly(end, start)
        and _subtracts_exactly(spot, start)
        and _product(along.real, across.imag) == _product(along.imag, across.real)
    )


@borrowing
def _subtracts_exactly(a: complex, b: complex) -> bool:
    # Knuth's two-sum, on both axes at once.
    difference = a - b
    taken = a - difference
    return (a - (difference + taken)) + (taken - b) == 0


@borrowing
def _product(a: float, b: float) -> tuple[float, float]:
    """The rounded product and what the rounding lost, by Dekker's method."""
    a_high, b_high = a * _SPLITTER - (a * _SPLITTER - a), b * _SPLITTER - (b * _SPLITTER - b)
    a_low, b_low = a - a_high, b - b_high
    return a * b, ((a_high * b_high - a * b) + a_high * b_low + a_low * b_high) + a_low * b_low
