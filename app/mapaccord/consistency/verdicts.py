"""What judging gives."""

from dataclasses import dataclass

from mapaccord.arrays import Floats, Ints, Texts
from mapaccord.consistency.rules import Comparison, Decisions


@dataclass(frozen=True)
class Rulings:
    """All that follows from a pair's two matrices. Many pairs can share a ruling."""

    source_matrix: Texts
    derived_matrix: Texts
    comparison: Comparison
    decisions: Decisions


@dataclass(frozen=True, kw_only=True)
class Verdicts:
    """For each pair, the indexes of its subject, its neighbour and its ruling."""

    ours: Ints
    theirs: Ints
    ruling: Ints
    rulings: Rulings
    places: Floats  # x and y, or NaN where the pair is consistent.
    sizes: Floats
