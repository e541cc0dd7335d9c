"""The JTS suite's matrices: exactly, within a tolerance, and by name in SQL."""

from xml.etree import ElementTree

import numpy as np
import pytest
import shapely

from mapaccord.relations.exact import exact_matrices
from mapaccord.relations.tolerance import matrices
from tests.shapes import array, lattice_shapes, transposed


@pytest.fixture(scope="module")
def cases(data):
    found = [
        (case.findtext("a"), case.findtext("b"), operation.get("arg3"))
        for path in sorted((data / "relate-cases").glob("*.xml"))
        for case in ElementTree.parse(path).iter("case")
        for operation in case.iter("op")
        if operation.get("name") == "relate"
    ]
    a, b, expected = (np.array(column) for column in zip(*found, strict=True))
    return shapely.from_wkt(a), shapely.from_wkt(b), expected


def test_exact(cases):
    a, b, expected = cases
    assert len(expected) == 156
    assert exact_matrices(a, b).tolist() == expected.tolist()
    assert exact_matrices(b, a).tolist() == [transposed(matrix) for matrix in expected]


def test_within_a_tolerance(cases):
    a, b, expected = cases
    # Checks never relate an empty shape, and make a collection into one shape first.
    plain = ~(shapely.is_empty(a) | shapely.is_empty(b)) & (np.maximum(*map(shapely.get_type_id, (a, b))) < 7)
    assert plain.sum() > 50
    assert matrices(a[plain], b[plain], 1e-4).tolist() == expected[plain].tolist()


def test_the_ends_of_a_far_part_of_a_multi_line_are_not_overlooked():
    lines = "MULTILINESTRING ((1 3, -1 3, 1 3), (2 0, 2 3, 2 1))"
    assert exact_matrices(array(lines), array(shapely.box(3, 0, 5, 3))).item() == "FF1FF0212"


def name_by_predicates(a, b):
    """The spec's table of names, first row that fits."""
    in_area = lambda part, whole: whole.area > 0 and whole.contains_properly(part)  # noqa: E731
    rows = {
        "disjoint": a.disjoint(b),
        "equal": a.equals(b),
        "inside": in_area(a, b),
        "contains": in_area(b, a),
        "covered_by": a.covered_by(b),
        "covers": a.covers(b),
        "meet": max(a.area, b.area) > 0 and a.touches(b),
        "overlap": True,
    }
    return next(name for name, fits in rows.items() if fits)


def test_sql_names_each_matrix_as_the_spec_does(bench):
    rng = np.random.default_rng(11)
    a, b = lattice_shapes(rng, 3000, size=4), lattice_shapes(rng, 3000, size=4)
    expected = [name_by_predicates(*pair) for pair in zip(a, b, strict=True)]
    query = "SELECT mapaccord._relation_name(matrix) FROM unnest(%s::text[]) matrix"
    assert bench.column(query, exact_matrices(a, b).tolist()) == expected
    assert len(set(expected)) == 8
