"""The words in which checks are asked for and answered."""

from enum import StrEnum
from typing import Self

from mapaccord.errors import InputError

DEFAULT_TOLERANCE = 0.001


class _Term(StrEnum):
    @classmethod
    def _missing_(cls, value: object) -> Self:
        raise InputError(f"{value!r} is no {cls.__name__.lower()}. Expected one of: {', '.join(cls)}.")


class Method(_Term):
    """How an area that collapsed to a line is judged against an area. From strict to lenient."""

    COMPARISON = "comparison"
    DISTANCE = "distance"
    UNION = "union"
    HYBRID = "hybrid"


class Finding(_Term):
    """What became of a pair's relation. From best to worst."""

    CONSISTENT = "consistent"
    WEAKENED = "weakened"
    CONFLICT = "conflict"


class Mode(_Term):
    """How a check's verdicts are kept current."""

    IMMEDIATE = "immediate"
    REJECT = "reject"
    DEFERRED = "deferred"
    OFF = "off"


class Rule(_Term):
    """The case that a pair falls under."""

    AGGREGATED = "aggregated"
    SAME_DIMENSION = "same_dimension"
    ENLARGED = "enlarged"
    NO_AREA_LEFT = "no_area_left"
    COLLAPSED_TO_POINT = "collapsed_to_point"
    COLLAPSED_TO_LINE = "collapsed_to_line"
