"""Features within a distance become one, joined by the ground between them and no other."""

import numpy as np
import pytest
import shapely
from shapely import LineString, Point, box

import mapaccord
from mapaccord.generalize.aggregating import merged
from tests.generalize.samples import components, houses, stored


def joined(*shapes, distance):
    return merged(np.array(shapes), distance, np.ones(2))


@pytest.mark.parametrize("gap", [0, 3, 5])
def test_a_row_of_houses_becomes_a_rectangle(gap):
    block = joined(box(0, 0, 10, 10), box(10 + gap, 0, 25, 10), distance=5)
    assert shapely.hausdorff_distance(block, box(0, 0, 25, 10)) < 1e-4
    assert block.area == pytest.approx(250, abs=1e-3)


def test_houses_corner_to_corner_are_bridged():
    assert joined(box(0, 0, 10, 10), box(13, 13, 23, 23), distance=5).geom_type == "Polygon"


def test_a_wide_courtyard_stays_open():
    sides = box(0, 0, 50, 10), box(0, 40, 50, 50), box(0, 12, 10, 38), box(40, 12, 50, 38)
    assert shapely.hausdorff_distance(joined(*sides, distance=5), box(0, 0, 50, 50) - box(10, 10, 40, 40)) < 1e-4


def test_lines_are_joined_end_to_end_and_points_collected():
    assert joined(LineString([(0, 0), (1, 0)]), LineString([(1, 0), (2, 1)]), distance=0).wkt == (
        "LINESTRING (0 0, 1 0, 2 1)"
    )
    assert joined(Point(0, 0), Point(1, 0), distance=2).wkt == "MULTIPOINT ((0 0), (1 0))"


@pytest.mark.parametrize("distance", [0, 4, 12])
def test_seeded_houses_make_the_groups_that_trying_every_pair_finds(bench, distance):
    before = houses(np.random.default_rng(1), 200, 450)
    bench.load("houses", dict(enumerate(before)))
    result = mapaccord.generalize.aggregate("houses", "blocks", distance=distance)
    blocks, links = stored(bench, "blocks"), bench.links("blocks")
    groups = {block: [int(house) for each, house in links if each == block] for block in blocks}
    assert set(map(frozenset, groups.values())) == components(before, distance)
    assert 20 < result.features == result.areas == len(groups) < 200
    for name, block in blocks.items():
        parts = shapely.union_all(before[groups[name]])
        assert (block.is_valid, shapely.get_num_geometries(block)) == (True, 1)
        assert block.buffer(1e-4).covers(parts)
        assert parts.convex_hull.buffer(1e-4).covers(block)
    assert mapaccord.check("blocks").pairs == 0


def test_only_features_of_one_class_are_joined(bench):
    row = [box(12 * at, 0, 12 * at + 10, 10) for at in range(5)]
    mapaccord.load(bench.file(row, no=list("abcde"), use=["shop", "shop", "home", None, None]), "row", id_column="no")
    mapaccord.generalize.aggregate("row", "blocks", distance=3, by="USE")
    assert bench.rows("SELECT use, sources FROM mapaccord.layer_blocks ORDER BY feature_id") == [
        ("shop", 2),
        ("home", 1),
        (None, 2),
    ]
    assert bench.links("blocks") == {("a", "a"), ("a", "b"), ("c", "c"), ("d", "d"), ("d", "e")}
