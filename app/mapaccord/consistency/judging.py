"""Judges subjects against neighbours: find the pairs, relate them, apply the rules, place the trouble."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask, Shapes, Texts
from mapaccord.consistency.aggregates import strays
from mapaccord.consistency.rules import Comparison, Decisions
from mapaccord.consistency.subjects import GroundScale, Subjects
from mapaccord.consistency.terms import Method, Rule
from mapaccord.consistency.trouble import pinpoint, trouble_regions
from mapaccord.relations.matrix import in_contact, to_bits
from mapaccord.relations.tolerance import matrices


class Kinship(Enum):
    """How the neighbours are related to the subjects."""

    STRANGERS = auto()
    SAME_SOURCES = auto()  # A feature is not judged against its own source.
    SAME_SUBJECTS = auto()  # Nor is a pair judged both ways round.


@dataclass(frozen=True, kw_only=True)
class Judge:
    method: Method
    tolerance: float
    scale: GroundScale
    both_derived: bool
    kinship: Kinship

    def margin(self, subjects: Subjects) -> float:
        """A distance, in the map's units, beyond which nothing touches any of the subjects."""
        return 2 * self.tolerance / least_scale(np.concatenate([subjects.source, subjects.derived]), self.scale)

    def judge(self, subjects: Subjects, neighbours: Subjects) -> "Verdicts":
        ours, theirs = self._candidates(subjects, neighbours)
        features, others = subjects[ours], neighbours[theirs]
        before, after = self._relate(features.source, others.source), self._relate(features.derived, others.derived)
        touching = in_contact(to_bits(before)) | in_contact(to_bits(after))
        return self._decide(features[touching], others[touching], before[touching], after[touching])

    def _candidates(self, subjects: Subjects, neighbours: Subjects) -> tuple[Ints, Ints]:
        margin = self.margin(subjects)
        near = [
            shapely.STRtree(theirs).query(ours, "dwithin", margin) if margin else _intersecting(ours, theirs)
            for ours, theirs in ((subjects.source, neighbours.source), (subjects.derived, neighbours.derived))
        ]
        first, second = np.hstack(near)
        first, second = np.divmod(np.unique(first * len(neighbours) + second), len(neighbours))
        wanted = self._are_distinct(subjects[first], neighbours[second])
        return first[wanted], second[wanted]

    def _are_distinct(self, features: Subjects, others: Subjects) -> Mask:
        if self.kinship is Kinship.STRANGERS:
            return np.ones(len(features), dtype=bool)
        if self.kinship is Kinship.SAME_SUBJECTS:
            return np.asarray(features.keys < others.keys, dtype=bool)
        pairs = zip(features.keys, features.parts, others.keys, others.parts, strict=True)
        return np.array([set(ours or [a]).isdisjoint(theirs or [b]) for a, ours, b, theirs in pairs], dtype=bool)

    def _relate(self, first: Shapes, second: Shapes) -> Texts:
        return matrices(first, second, self.tolerance and self.tolerance / self._scale_between(first, second))

    def _scale_between(self, first: Shapes, second: Shapes) -> Floats:
        """The ground scale in the middle of where the two shapes' boxes overlap."""
        a, b = shapely.bounds(first), shapely.bounds(second)
        return self.scale((np.maximum(a, b)[:, :2] + np.minimum(a, b)[:, 2:]) / 2)

    def _decide(self, features: Subjects, others: Subjects, before: Texts, after: Texts) -> "Verdicts":
        bits = to_bits(before), to_bits(after)
        comparison = Comparison(*bits, features.change, others.change, both_derived=self.both_derived)
        slack = self.tolerance / self._scale_between(features.derived, others.derived).max(axis=1)

        grown = (comparison.rule == Rule.AGGREGATED) & comparison.gains.any(axis=0)
        gains = np.where(comparison.other_leads, comparison.gains[::-1], comparison.gains)
        regions = np.full(len(features), None, dtype=object)
        regions[grown] = strays(features[grown], others[grown], gains[:, grown], slack[grown])
        decisions = comparison.decide(self.method, excused=grown & shapely.is_missing(regions))

        troubled = decisions.cause != ""
        places, sizes = np.full(len(features), None, dtype=object), np.full(len(features), np.nan)
        trouble = trouble_regions(features, others, bits, decisions, known=regions)
        places[troubled], sizes[troubled] = pinpoint(trouble, slack[troubled], self.scale)
        return Verdicts(features, others, before, after, comparison, decisions, places, sizes)


@dataclass(frozen=True)
class Verdicts:
    features: Subjects
    others: Subjects
    source_matrix: Texts
    derived_matrix: Texts
    comparison: Comparison
    decisions: Decisions
    places: Shapes
    sizes: Floats


def least_scale(shapes: Shapes, scale: GroundScale) -> float:
    """The fewest metres that a unit is, at any corner or in the middle of the shapes' boxes."""
    bounds = shapely.bounds(shapes)
    corners = bounds[:, [0, 1, 0, 3, 2, 1, 2, 3]].reshape(-1, 2)
    return float(scale(np.vstack([corners, (bounds[:, :2] + bounds[:, 2:]) / 2])).min())


def _intersecting(ours: Shapes, theirs: Shapes) -> Ints:
    # Not dwithin 0: a computed distance is rounded, and the predicate is not.
    return shapely.STRtree(theirs).query(ours, "intersects")
