"""Vectors in either of two arithmetics.

A `portable` function is plain Python, exact on whole numbers and fractions of any size. Called from a
kernel of mapaccord.compiled, it is compiled for doubles. So it takes no root, and divides only by `ratio`.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar

from numba.extending import overload, register_jitable

Number: TypeAlias = Any
Point: TypeAlias = tuple[Number, Number, Number]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def portable(function: _Function) -> _Function:
    register_jitable(error_model="numpy")(function)
    return function


def ratio(above: Number, below: Number) -> Number:
    if isinstance(above, float):
        return above / below
    # Whole numbers are many times quicker than fractions.
    return Fraction(above, below) if above % below else above // below


overload(ratio, strict=False)(lambda above, below: lambda above, below: above / below)


@portable
def plus(a: Point, b: Point) -> Point:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@portable
def minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@portable
def dot(a: Point, b: Point) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@portable
def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@portable
def square(a: Point) -> Number:
    return dot(a, a)


@portable
def between(a: Point, b: Point, part: Number, whole: Number) -> Point:
    """The point that lies part / whole of the way from a to b."""
    x, y, z = minus(b, a)
    return plus(a, (ratio(x * part, whole), ratio(y * part, whole), ratio(z * part, whole)))


@portable
def middle(points: list[Point]) -> Point:
    total = points[0]
    for at in range(1, len(points)):
        total = plus(total, points[at])
    return ratio(total[0], len(points)), ratio(total[1], len(points)), ratio(total[2], len(points))


@portable
def lowest(a: Point, b: Point) -> Point:
    return min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])


@portable
def highest(a: Point, b: Point) -> Point:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])


@portable
def precedes(a: Point, b: Point) -> bool:
    """Whether a is nowhere greater than b."""
    return bool(a[0] <= b[0] and a[1] <= b[1] and a[2] <= b[2])
