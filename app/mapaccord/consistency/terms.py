"""The words in which checks are asked for and answered."""

from mapaccord.options import Choice

DEFAULT_TOLERANCE = 0.001


class Method(Choice):
    """How an area that collapsed to a line is judged against an area. From strict to lenient."""

    COMPARISON = "comparison"
    DISTANCE = "distance"
    UNION = "union"
    HYBRID = "hybrid"


class Finding(Choice):
    """What became of a pair's relation. From best to worst."""

    CONSISTENT = "consistent"
    WEAKENED = "weakened"
    CONFLICT = "conflict"


class Mode(Choice):
    """How a check's verdicts are kept current."""

    IMMEDIATE = "immediate"
    REJECT = "reject"
    DEFERRED = "deferred"
    OFF = "off"


class Rule(Choice):
    """The case that a pair falls under."""

    AGGREGATED = "aggregated"
    SAME_DIMENSION = "same_dimension"
    ENLARGED = "enlarged"
    NO_AREA_LEFT = "no_area_left"
    COLLAPSED_TO_POINT = "collapsed_to_point"
    COLLAPSED_TO_LINE = "collapsed_to_line"
