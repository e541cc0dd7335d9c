"""The spec's 8 x 19 table: in the view, and from real geometries through a whole check."""

import itertools

import pytest
from shapely import affinity

from tests.shapes import AREA_BITS, AREAS, LINE_BITS, LINES, SQUARE, bits_of, transposed

# Source: what comparison accepts, what distance accepts, and what union accepts at each distance.
SPEC = {
    "disjoint": ("R1", "R1", {0: "R1"}),
    "contains": ("R14", "R14", {2: "R14", 3: "R16 R18", 4: "R15 R17", 5: "R19"}),
    "inside": ("R9", "R9", {0: "R9"}),
    "equal": ("R8", "R8", {2: "R8", 3: "R10 R11", 4: "R13", 5: "R12"}),
    "meet": ("R3", "R3", {0: "R3", 1: "R2 R7", 2: "R5 R6"}),
    "covers": ("R16", "R16", {2: "R16", 3: "R14 R15", 4: "R18 R19", 5: "R17"}),
    "covered_by": ("R10", "R10", {0: "R10", 1: "R8 R13", 2: "R11 R12"}),
    "overlap": ("", "R16 R18 R19", {1: "R16 R18 R19", 2: "R14 R15 R17"}),
}
CELLS = list(itertools.product(AREAS, LINES))


def reach(bits):
    return {part for part in range(3) if "1" in (bits[part], bits[3 + part])}


def assert_as_in_spec(row, source, derived, method="hybrid"):
    comparison, distance, union = SPEC[source]
    ranks = {name: rank for rank, names in union.items() for name in names.split()}
    accepted = {
        "comparison": derived in comparison.split(),
        "distance": derived in distance.split(),
        "union": derived in ranks,
        "hybrid": derived in ranks,
    }
    assert {name: getattr(row, f"by_{name}") for name in accepted} == accepted, (source, derived)
    differing = sum(a != b for a, b in zip(AREA_BITS[source], LINE_BITS[derived], strict=True))
    assert row.distance == ranks.get(derived, differing) == differing
    gained = reach(LINE_BITS[derived]) - reach(AREA_BITS[source])
    assert row.finding == ("consistent" if accepted[method] else "conflict" if gained else "weakened")


def spread(shape_of):
    """One shape for each cell of the table, each in a place of its own."""
    return {f"{a}-{r}": affinity.translate(shape_of(a, r), 100 * n) for n, (a, r) in enumerate(CELLS)}


def test_the_view_of_the_rules(bench):
    rows = bench.rows("SELECT * FROM mapaccord.rules")
    assert sorted((row.source_relation, row.derived_relation) for row in rows) == sorted(CELLS)
    for row in rows:
        assert (row.source_bits, row.derived_bits) == (AREA_BITS[row.source_relation], LINE_BITS[row.derived_relation])
        assert_as_in_spec(row, row.source_relation, row.derived_relation)
    words = {row.derived_relation: row.derived_words for row in rows}
    assert words["R14"] == "passes through"
    assert len(set(words.values())) == 19


@pytest.mark.parametrize("tolerance", [0, 0.001])
def test_every_cell_with_real_geometries(bench, tolerance):
    bench.derive("roads", spread(lambda a, r: AREAS[a]), spread(lambda a, r: LINES[r]))
    bench.load("houses", spread(lambda a, r: SQUARE))
    for method in "comparison", "distance", "union", "hybrid":
        verdicts = bench.check("roads", "houses", method=method, tolerance=tolerance)
        # Apart before and after, that one cell is no pair.
        assert set(verdicts) == {(f"{a}-{r}",) * 2 for a, r in CELLS if (a, r) != ("disjoint", "R1")}
        for (key, _), row in verdicts.items():
            source, derived = key.split("-")
            assert (row.source_relation, row.derived_relation) == (source, derived)
            assert (bits_of(row.source_matrix), bits_of(row.derived_matrix)) == (AREA_BITS[source], LINE_BITS[derived])
            assert_as_in_spec(row, source, derived, method)
            assert (row.place is None) == (row.finding == "consistent")

        [summary] = bench.rows("SELECT * FROM mapaccord.summary WHERE chosen")
        assert summary.method == method
        for finding in "consistent", "weakened", "conflict":
            assert getattr(summary, finding) == sum(row.finding == finding for row in verdicts.values())


def test_the_roles_swap_where_only_the_neighbour_collapsed(bench):
    squares = spread(lambda a, r: SQUARE)
    bench.derive("houses", squares, squares)
    bench.derive("roads", spread(lambda a, r: AREAS[a]), spread(lambda a, r: LINES[r]))
    swapped, straight = bench.check("houses", "roads0:roads"), bench.check("roads", "houses0:houses")
    assert len(swapped) == len(CELLS) - 1
    for pair, row in swapped.items():
        source, derived = pair[0].split("-")
        assert row.derived_relation == derived
        assert row.derived_matrix == transposed(straight[pair].derived_matrix)
        assert (row.by_union, row.distance, row.finding) == (
            straight[pair].by_union,
            straight[pair].distance,
            straight[pair].finding,
        )
        assert row.by_comparison == (derived in SPEC[source][0].split())
