import numpy as np
import pytest
import shapely
from shapely import affinity, box

import mapaccord
from tests.bench import findings

ROADS = {n: box(0, 50 * n, 100, 50 * n + 10) for n in range(1, 7)}


def axis(road):
    return shapely.LineString([(0, 50 * road + 5), (100, 50 * road + 5)])


def found(bench, before, after, **options):
    """The links that the geometry alone gives."""
    bench.load("before", before)
    assert bench.load("after", after, source="before", **options).lineage.method == "geometry"
    return bench.links("after")


class TestByColumn:
    @pytest.mark.parametrize("values", [[1, 2], [1.0, 2.0], ["1.0", " 2"], [[1], [2]]])
    def test_however_the_id_is_written(self, bench, values):
        bench.load("roads", ROADS)
        path = bench.file([axis(1), axis(2)], suffix=".geojson", name=["a", "b"], Road=values)
        mapaccord.load(path, "lines", id_column="name", source="roads", link_column="road")
        assert bench.links("lines") == {("a", "1"), ("b", "2")}

    def test_ids_that_look_like_lists_or_have_leading_zeros(self, bench):
        before = {"a,b": ROADS[1], "a": ROADS[2], "007": ROADS[3], "7": ROADS[4]}
        bench.derive("lines", before, {"x": axis(1), "y": axis(3)}, links={"x": "a,b", "y": "007"})
        assert bench.links("lines") == {("x", "a,b"), ("y", "007")}

    def test_the_source_may_name_what_it_became(self, bench):
        houses = bench.file([box(0, 0, 1, 1), box(2, 0, 3, 1), box(9, 9, 10, 10)], block=[7, 7, None])
        mapaccord.load(houses, "houses")
        bench.load("blocks", {7: box(0, 0, 3, 1)}, source="houses", link_column="block")
        assert bench.links("blocks") == {("7", "1"), ("7", "2")}

    def test_what_has_no_counterpart_is_listed_and_counted(self, bench):
        after = {"a": axis(1), "typo": axis(2), "blank": axis(3), "void": None}
        lineage = bench.derive("lines", ROADS, after, links={"a": "1", "typo": "99", "void": "4"}).lineage
        assert (lineage.method, lineage.linked, lineage.unlinked, lineage.omitted) == ("column", 1, 3, 5)
        assert sorted(bench.column("SELECT feature_id FROM mapaccord.unlinked")) == ["blank", "typo", "void"]
        assert sorted(bench.column("SELECT feature_id FROM mapaccord.omitted")) == list("23456")


class TestByIds:
    def test_shared_ids_are_used_even_for_a_displaced_feature(self, bench):
        after = {n: axis(n) for n in ROADS} | {3: affinity.translate(axis(3), 0, 48)}
        assert bench.derive("lines", ROADS, after, links=None).lineage.method == "ids"
        assert bench.links("lines") == {(str(n), str(n)) for n in ROADS}

    def test_a_row_of_houses_that_each_moved_most_of_a_plot(self, bench):
        before = {n: box(10 * n, 0, 10 * n + 8, 8) for n in range(5)}
        bench.derive("houses", before, {n: affinity.translate(house, 7) for n, house in before.items()}, links=None)
        assert bench.links("houses") == {(str(n), str(n)) for n in before}

    def test_ids_that_match_by_accident_are_not(self, bench, caplog):
        assert found(bench, ROADS, {n: axis(n % 6 + 1) for n in ROADS}) == {(str(n), str(n % 6 + 1)) for n in ROADS}
        assert "If they are right, add --link name" in caplog.text

    def test_ids_that_slip_after_an_omitted_feature(self, bench, caplog):
        roads = [1, 2, 3, 4, 6]
        bench.derive("lines", ROADS, dict(enumerate(map(axis, roads), 1)), links=None)
        assert bench.links("lines") == {(str(n), str(road)) for n, road in enumerate(roads, 1)}
        assert "linked by geometry instead" in caplog.text

    def test_a_block_that_has_the_id_of_one_of_its_houses(self, bench):
        houses = {1: box(0, 0, 10, 10), 2: box(12, 0, 22, 10)}
        assert found(bench, houses, {1: box(0, 0, 22, 10)}) == {("1", "1"), ("1", "2")}


class TestByGeometry:
    def test_a_centre_line_is_not_linked_to_the_roads_that_it_crosses_or_joins(self, bench):
        before = {"main": box(0, 0, 200, 10), "cross": box(95, -80, 105, 80), "side": box(30, 10, 38, 22)}
        after = {"m": "LINESTRING (0 5, 200 5)", "c": "LINESTRING (100 -80, 100 80)", "s": "LINESTRING (34 5, 34 22)"}
        assert found(bench, before, after) == {("m", "main"), ("c", "cross"), ("s", "side")}

    def test_a_line_through_many_areas_and_a_stream_that_only_passes_a_pond(self, bench):
        before = {str(n): box(50 * n, 0, 50 * n + 50, 10) for n in range(5)} | {"pond": box(500, 95, 520, 105)}
        after = {"river": "LINESTRING (0 5, 250 5)", "stream": "LINESTRING (0 100, 1000 100)"}
        assert found(bench, before, after) == {("river", str(n)) for n in range(5)}

    def test_simplified_lines_that_were_joined_or_split(self, bench):
        before = {
            "west": "LINESTRING (0 0, 50 4, 100 0)",
            "east": "LINESTRING (100 0, 150 -4, 200 0)",
            "side": "LINESTRING (100 0, 100 12)",
            "path": "LINESTRING (0 15, 90 15)",
            "long": "LINESTRING (0 500, 100 503, 200 500)",
        }
        after = {
            "joined": "LINESTRING (0 0, 200 0)",
            "a": "LINESTRING (0 500, 90 501)",
            "b": "LINESTRING (90 501, 200 500)",
        }
        assert found(bench, before, after) == {("joined", "west"), ("joined", "east"), ("a", "long"), ("b", "long")}

    def test_a_line_that_keeps_less_than_half_of_one_of_its_sources(self, bench):
        before = {"a": "LINESTRING (0 0, 1000 0)", "b": "LINESTRING (0 0, 0 2000)"}
        assert found(bench, before, {"x": "LINESTRING (400 0, 0 0, 0 2000)"}) == {("x", "a"), ("x", "b")}

    def test_blocks_pieces_and_points(self, bench):
        before = {
            "h1": box(0, 0, 9, 9),
            "h2": box(11, 0, 20, 9),
            "wood": box(0, 100, 90, 190),
            "hut": box(300, 0, 304, 4),
        }
        after = {
            "block": box(0, 0, 20, 9),
            "n": box(0, 150, 90, 190),
            "s": box(0, 100, 90, 140),
            "dot": "POINT (302 2)",
        }
        expected = {("block", "h1"), ("block", "h2"), ("n", "wood"), ("s", "wood"), ("dot", "hut")}
        assert found(bench, before, after) == expected

    def test_displaced_features_pair_off_by_nearness_with_a_score(self, bench):
        before = {"a": box(0, 0, 10, 10), "b": box(40, 0, 50, 10), "well": "POINT (0 300)", "far": box(900, 0, 910, 10)}
        after = {"x": box(0, 14, 10, 24), "y": box(40, 11, 50, 21), "w": "POINT (5 300)", "new": box(700, 0, 710, 10)}
        assert found(bench, before, after) == {("x", "a"), ("y", "b"), ("w", "well")}
        scores = dict(bench.rows("SELECT derived_id, score FROM mapaccord.links WHERE method = 'nearness'"))
        assert 0 < scores["x"] < scores["y"] < 1

    @pytest.mark.parametrize(("scale", "links"), [(None, set()), (100_000, {("x", "a")})])
    def test_a_smaller_scale_allows_more_displacement(self, bench, scale, links):
        assert found(bench, {"a": "POINT (0 0)"}, {"x": "POINT (60 0)"}, scale=scale) == links

    def test_shuffled_winding_roads_find_their_areas(self, bench):
        rng = np.random.default_rng(5)
        axes = shapely.linestrings(rng.uniform(0, 500, (80, 1, 2)) + np.cumsum(rng.normal(0, 40, (80, 6, 2)), axis=1))
        before = {f"r{n}": area for n, area in enumerate(shapely.buffer(axes, 4))}
        after = {f"l{n}": axes[n].simplify(5) for n in rng.permutation(80)}
        assert found(bench, before, after) == {(f"l{n}", f"r{n}") for n in range(80)}


class TestCorrections:
    @pytest.fixture(autouse=True)
    def _loaded(self, bench):
        bench.derive("lines", ROADS, {"a": axis(1), "b": axis(2)}, links=None)

    def test_a_correction_decides_the_next_check_and_outlasts_reloads(self, bench):
        bench.load("houses", {"h": box(40, 150, 50, 160)})
        assert bench.check("lines", "houses", name="c") == {}
        bench.rows("SELECT mapaccord.set_link('lines', 'a', ARRAY['3'])")
        assert mapaccord.set_link("lines", "b", []).unlinked == 1
        assert bench.value("SELECT stale FROM mapaccord.status")
        assert findings(bench.check("lines", "houses", name="c")) == {("3", "h"): "weakened"}

        bench.load("lines", {"a": axis(1), "b": axis(2), "c": axis(4)}, replace=True)
        bench.load("lines0", ROADS, replace=True)
        assert bench.links("lines") == {("a", "3"), ("c", "4")}

    def test_it_is_dropped_with_a_warning_when_the_ids_change(self, bench, caplog):
        mapaccord.set_link("lines", "a", [3])
        mapaccord.load(bench.file(ROADS.values()), "lines0", replace=True)
        assert bench.links("lines") == {("a", "1"), ("b", "2")}
        assert "1 corrected links were dropped" in caplog.text

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (("lines0", "1", []), "lines0 is not a derived layer"),
            (("lines", "z", ["1"]), "lines has no feature with the id 'z'"),
            (("lines", "a", ["1", "99"]), "lines0 has no feature with the id '99'"),
        ],
    )
    def test_bad_input(self, arguments, message):
        with pytest.raises(mapaccord.InputError, match=message):
            mapaccord.set_link(*arguments)


def test_reloading_a_source_links_its_derived_layers_again(bench):
    bench.derive("lines", {1: ROADS[1]}, {1: axis(1), 2: axis(2)})
    bench.load("lines0", {2: ROADS[2]}, append=True)
    assert bench.links("lines") == {("1", "1"), ("2", "2")}
