"""The compiled judge gives the verdicts of plain GEOS."""

import numpy as np
import pytest

from tests.consistency.screening import MAPS, compare, judge_with, random_subjects


@pytest.mark.parametrize(("tolerance", "both_derived"), [(0, True), (0.001, False)])
@pytest.mark.parametrize("kind", MAPS)
def test_random_pairs(kind, tolerance, both_derived):
    rng = np.random.default_rng([len(kind), both_derived])
    subjects = random_subjects(kind, rng, 30, derived=True)
    neighbours = random_subjects(kind, rng, 30, derived=both_derived)
    counts, differing = compare(judge_with(tolerance, both_derived=both_derived), subjects, neighbours)
    assert differing == []
    assert counts["settled"] > (20 if " lattice" in kind else counts["pairs"] / 4)
