"""Ranking by the hybrid method. The expected distances are those of the rule table in docs/checks.md."""

import json

import pytest
from shapely import LineString, box

import mapaccord
from mapaccord.generalize import rank
from tests.bench import cli
from tests.generalize.samples import stored


def line(road, *points):
    return LineString([(x, y + 100 * road) for x, y in points])


# A road overlaps a park at its east end, and meets a house at its west end.
GOOD = (0, 5), (100, 5)  # House R3: distance 0. Park R18: 1.
FURTHER = (0, 5), (95, 5), (85, 6)  # The park's line comes out again, R14: 2.
SHORT = (2, 5), (100, 5)  # Loses the house: weakened.
THROUGH = (-5, 5), (100, 5)  # Enters the house: a conflict.


@pytest.fixture
def version(bench):
    bench.load("roads", {road: box(0, 100 * road, 100, 100 * road + 10) for road in range(3)})
    houses = {f"house{road}": box(-10, 100 * road, 0, 100 * road + 10) for road in range(3)}
    parks = {f"park{road}": box(90, 100 * road - 20, 150, 100 * road + 30) for road in range(3)}
    bench.load("land", houses | parks)

    def load(name, *paths):
        lines = {road: line(road, *path) for road, path in enumerate(paths) if path}
        bench.load(name, lines, links=True, source="roads")
        return name

    return load


def test_conflicts_count_first_then_weakened_then_distance(version):
    layers = [
        version("one_conflict", THROUGH, GOOD, GOOD),
        version("two_weakened", SHORT, SHORT, GOOD),
        version("further", FURTHER, FURTHER, FURTHER),
        version("good", GOOD, GOOD, GOOD),
    ]
    ranking = rank(layers, "land")
    assert ranking.best == "good"
    assert [(each.layer, each.conflict, each.weakened) for each in ranking.versions] == [
        ("good", 0, 0),
        ("further", 0, 0),
        ("two_weakened", 0, 2),
        ("one_conflict", 1, 0),
    ]
    assert [(each.distance, each.wins) for each in ranking.versions[:2]] == [(3, 3), (6, 0)]


def test_the_winners_are_put_together_and_checked_again(bench, version):
    version("a", GOOD, THROUGH, FURTHER)
    version("b", SHORT, GOOD, GOOD)
    result = json.loads(cli("rank a b --against land --features --combine best --json").stdout)
    assert (result["best"], result["features"]) == ("b", {"0": "a", "1": "b", "2": "b"})
    assert result["combined"].items() >= {"layer": "best", "pairs": 6, "consistent": 6}.items()
    assert stored(bench, "best") == {"a:0": line(0, *GOOD), "b:1": line(1, *GOOD), "b:2": line(2, *GOOD)}
    assert bench.links("best") == {("a:0", "0"), ("b:1", "1"), ("b:2", "2")}

    assert cli("rank a b --against land --combine best").exit_code == 2
    assert "The best version of roads is b." in cli("rank a b --against land --combine best --replace").stdout
    assert bench.rows("SELECT layer, place FROM mapaccord.rankings ORDER BY place") == [("b", 1), ("a", 2)]
    assert bench.value("SELECT count(*) FROM mapaccord.feature_rankings") == 6


def test_leaving_a_feature_out_never_pays(version):
    ranking = rank([version("lazy", None, GOOD, GOOD), version("whole", THROUGH, GOOD, GOOD)], "land", features=True)
    assert [(each.layer, each.omitted) for each in ranking.versions] == [("whole", 0), ("lazy", 1)]
    assert ranking.features["0"] == "whole"


def test_sources_that_one_version_joins_are_won_together(bench):
    bench.load("houses", {name: box(x, 0, x + 10, 10) for name, x in {"a": 0, "b": 12, "c": 100}.items()})
    bench.load("ponds", {"p": box(0, 11, 5, 15), "q": box(100, 10, 105, 15)})
    moved = {"a": box(0, 2, 10, 12), "b": box(12, 0, 22, 10), "c": box(100, 0, 110, 10)}
    bench.load("moved", moved, links=True, source="houses")
    blocks = {"ab": box(0, 0, 22, 10), "c": box(100, 2, 110, 12)}
    bench.load("blocks", blocks, links={"ab": "a,b", "c": "c"}, source="houses")
    ranking = rank(["moved", "blocks"], "ponds", features=True, combine="best")
    assert ranking.features == {"a": "blocks", "b": "blocks", "c": "moved"}
    assert bench.links("best") == {("blocks:ab", "a"), ("blocks:ab", "b"), ("moved:c", "c")}
    assert ranking.combined.conflict == 0


def test_the_second_check_finds_winners_that_do_not_fit_together(bench):
    bench.load("roads", {"west": box(0, 0, 50, 10), "east": box(50, 0, 100, 10)})
    bench.load("houses", {"w": box(-9, 0, 0, 10), "e": box(100, 0, 109, 10)})
    for name, (start, y, end) in {"a": (0, 4, 99), "b": (1, 6, 100)}.items():
        lines = {"west": LineString([(start, y), (50, y)]), "east": LineString([(50, y), (end, y)])}
        bench.load(name, lines, links=True, source="roads")
    ranking = rank(["a", "b"], ["houses", "a"], features=True, combine="best")
    assert ranking.features == {"west": "a", "east": "b"}
    verdicts = bench.verdicts(ranking.combined.name)
    assert [set(pair) for pair, verdict in verdicts.items() if verdict.finding == "weakened"] == [{"east", "west"}]


def test_bad_input_is_named_and_changes_nothing(bench, version):
    version("a", GOOD, GOOD, GOOD)
    version("b", GOOD, GOOD, SHORT)
    mapaccord.generalize.simplify("land", "plain", distance=1)
    before = bench.contents()
    for arguments, cause in {
        "a a": "Expected two or more",
        "a roads": "roads is not a derived layer",
        "a plain": "a derives from roads and plain from land",
        "a b --against nowhere": "nowhere",
        "a b --against land --combine land --replace": "Give --combine another name",
        "a b --against land --combine roads --replace": "roads",
    }.items():
        result = cli(f"rank {arguments}")
        assert (result.exit_code, cause in result.stderr) == (2, True), (arguments, result.output)
    assert bench.contents() == before
