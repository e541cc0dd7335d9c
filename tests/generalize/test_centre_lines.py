"""What a centre line promises, on shapes whose answer is plain and on seeded ones."""

from collections import Counter

import numpy as np
import pytest
import shapely
from shapely import LineString, box, union_all

from mapaccord.generalize.centre.paths import is_within
from mapaccord.generalize.plane import as_points
from tests.generalize.samples import (
    collapsed,
    components,
    disc,
    parcels,
    placed,
    ragged_lake,
    road,
    winding_axis,
    winding_roads,
)
from tests.shapes import lattice_shapes

ANGLES = [0, 17, 45, 90, 203]


def ends(line):
    """How many branches meet at each end of one."""
    return Counter(part.coords[at] for part in shapely.get_parts(line) for at in (0, -1))


def tips(line):
    return shapely.MultiPoint([place for place, count in ends(line).items() if count == 1])


def loops(line):
    return shapely.get_parts(shapely.polygonize(shapely.get_parts(line)))


def apart(first, second):
    return shapely.hausdorff_distance(first, second, densify=0.05)


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("length", [12, 20, 30, 45, 100, 5000])
def test_a_rectangle_gives_its_axis(length, angle):
    area, axis = placed([box(0, 0, length, 10), LineString([(0, 5), (length, 5)])], angle)
    [line] = collapsed(area)
    assert area.covers(line)
    assert apart(line, axis) < 0.05


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize(
    ("axes", "allowed"),
    [
        pytest.param([[(0, 0), (60, 0), (60, 60)]], 3, id="L"),
        pytest.param([[(0, 0), (60, 0), (60, 40), (0, 40)]], 3, id="U"),
        pytest.param([[(0, 0), (100, 0)], [(50, 0), (50, 60)]], 0.5, id="T"),
        pytest.param([[(0, 50), (100, 50)], [(50, 0), (50, 100)]], 0.5, id="cross"),
        pytest.param([[(0, 0), (120, 0)], [(30, 0), (100, 50)]], 1, id="Y"),
    ],
)
def test_roads_give_their_axes_and_end_in_the_middle(axes, allowed, angle):
    area, axis = placed([union_all([road(*each) for each in axes]), union_all(list(map(LineString, axes)))], angle)
    [line] = collapsed(area)
    assert area.covers(line)
    assert apart(line, axis) < allowed
    assert shapely.hausdorff_distance(tips(line), tips(axis)) < 0.05


def test_winding_roads_give_one_line_along_the_axis_that_they_were_made_from():
    rng = np.random.default_rng(1)
    for _ in range(100):
        points = winding_axis(rng)
        area, axis = placed([road(*points), LineString(points)], 0)
        [line] = collapsed(area)
        assert (line.geom_type, area.covers(line)) == ("LineString", True)
        assert apart(line, axis) < 1
        assert shapely.hausdorff_distance(line.boundary, axis.boundary) < 0.05


def test_a_rough_bank_and_a_bay_give_no_spur():
    rng, along = np.random.default_rng(2), np.arange(0, 500, 2.0)
    left, right = (np.column_stack([along, side + rng.uniform(-1.5, 1.5, len(along))]) for side in (10, -10))
    [line] = collapsed(union_all([shapely.Polygon([*left, *right[::-1]]), box(200, 0, 208, 18)]))
    assert line.geom_type == "LineString"
    assert apart(line, LineString([(0, 0), (498, 0)])) < 3


def test_a_long_river_is_followed_across_the_strips_that_it_is_cut_into():
    along = np.arange(0, 10_000, 5.0)
    axis = LineString(np.column_stack([along, 60 * np.sin(along / 70)]))
    area = axis.buffer(10, cap_style="flat")
    assert shapely.get_num_coordinates(area) > 2000
    [line] = collapsed(area)
    assert (line.geom_type, area.covers(line)) == ("LineString", True)
    assert shapely.hausdorff_distance(line, axis) < 1.5


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize(
    "ring",
    [
        disc(0, 0, 50) - disc(0, 0, 40),
        disc(0, 0, 50) - disc(0, 0, 10),
        disc(0, 0, 50) - disc(15, 0, 25),
        box(0, 0, 100, 100) - box(10, 10, 90, 90),
        box(0, 0, 100, 100) - box(30, 30, 70, 70),
    ],
    ids=["thin", "thick", "lopsided", "frame", "courtyard"],
)
def test_a_ring_gives_one_loop(ring, angle):
    area = placed(ring, angle)
    [line] = collapsed(area)
    assert line.is_ring
    assert area.contains_properly(line)
    assert shapely.Polygon(line).contains(area.interiors[0])


def test_a_river_goes_round_both_sides_of_an_island():
    [line] = collapsed(box(0, 0, 200, 40) - disc(100, 20, 10))
    [loop] = loops(line)
    assert loop.contains(disc(100, 20, 10))
    assert apart(tips(line), shapely.MultiPoint([(0, 20), (200, 20)])) < 0.05


def test_ragged_lakes_give_one_connected_line_inside_with_a_loop_for_each_island():
    rng = np.random.default_rng(3)
    for number in range(200):
        area = ragged_lake(rng, islands=number % 5)
        [line] = collapsed(area)
        assert area.covers(line)
        assert len(components(shapely.get_parts(line))) == 1
        islands = shapely.polygons(np.array(area.interiors, object)) if area.interiors else []
        assert [shapely.contains(loop, islands).sum() for loop in loops(line)] == [1] * len(islands)


NETWORKS = {
    "end to end": [box(0, 0, 50, 10), box(50, 0, 100, 10)],
    "side road": [box(0, 0, 100, 10), box(45, 10, 55, 60)],
    "side road over a hairline gap": [box(0, 0, 100, 10), box(45, 10.0005, 55, 60)],
    "corner": [box(0, 0, 50, 10), box(50, 0, 60, 60)],
    "touching at a point": [box(0, 0, 50, 10), box(50, 10, 100, 20)],
    "overlapping": [box(0, 45, 100, 55), box(45, 0, 55, 100)],
    "side by side": [box(0, 0, 100, 10), box(0, 10, 100, 20)],
    "junction of its own": [
        *(box(0, 45, 45, 55), box(55, 45, 100, 55), box(45, 0, 55, 45), box(45, 55, 55, 100)),
        box(45, 45, 55, 55),
    ],
    "roundabout": [box(0, 0, 60, 60) - box(10, 10, 50, 50), box(60, 25, 120, 35), box(25, 60, 35, 120)],
}


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("name", NETWORKS)
def test_adjoining_areas_give_lines_that_share_a_vertex(name, angle):
    areas = placed(NETWORKS[name], angle)
    lines = collapsed(*areas)
    assert len(components(shapely.extract_unique_points(lines))) == 1
    assert len(components(shapely.get_parts(lines))) == 1
    assert shapely.covers(shapely.buffer(areas, 0.001), lines).all()


@pytest.mark.parametrize("angle", ANGLES)
def test_a_side_road_makes_a_plain_t(angle):
    lines = collapsed(*placed(NETWORKS["side road"], angle))
    expected = placed(shapely.MultiLineString([[(0, 5), (100, 5)], [(50, 5), (50, 60)]]), angle)
    assert apart(union_all(lines), expected) < 0.5


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("slant", [5, 15, 25, 40, 70, 100])
def test_a_road_that_is_cut_at_a_slant_runs_straight_on(slant, angle):
    left, right = (200 - slant / 2, 0), (200 + slant / 2, 10)
    halves = [shapely.Polygon([(x, 0), left, right, (x, 10)]) for x in (0, 400)]
    lines = collapsed(*placed(halves, angle))
    expected = placed([LineString([(x, 5), (200, 5)]) for x in (0, 400)], angle)
    assert apart(lines, expected).max() < 0.5


def test_a_main_road_goes_on_a_little_past_a_side_road():
    main, _ = collapsed(box(0, 0, 100, 10), box(77, 10, 87, 60))
    assert main.distance(shapely.Point(100, 5)) < 0.05


def test_areas_that_do_not_adjoin_stay_apart():
    first, second = collapsed(box(0, 0, 100, 10), box(45, 10.01, 55, 60))
    assert first.distance(second) > 5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [lambda rng: winding_roads(rng, 60, 700), lambda rng: parcels(rng, 25)])
def test_a_seeded_network_is_connected_exactly_where_it_was(make, seed):
    areas = make(np.random.default_rng(seed))
    lines = collapsed(*areas)
    assert components(shapely.extract_unique_points(lines)) == components(areas)
    assert all(len(components(shapely.get_parts(line))) == 1 for line in lines)
    assert shapely.covers(shapely.buffer(areas, 0.001), lines).all()


def test_crowded_joints_on_whole_coordinates_never_push_a_line_to_the_edge():
    rng = np.random.default_rng(2)
    for _ in range(60):
        shapes = lattice_shapes(rng, 16, size=6)
        areas = shapes[shapely.get_dimensions(shapes) == 2][:3]
        lines = collapsed(*areas)
        assert components(lines) == components(areas)
        assert shapely.covers(shapely.buffer(areas, 1e-9), lines).all()
        # Two joints on one side may be linked along it.
        assert (shapely.length(shapely.intersection(lines, shapely.boundary(areas))) < shapely.length(lines) / 5).all()


@pytest.mark.parametrize("angle", [0, 31])
@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("far_side", [[(1e5, 1), (0, 1)], [(1e5, 1)], [(4e4, 1)]], ids=["strip", "wedge", "lens"])
def test_an_extreme_sliver_gives_a_line_of_its_length(far_side, width, angle):
    area = placed(shapely.Polygon(np.array([(0, 0), (1e5, 0), *far_side]) * (1, width)), angle)
    [line] = collapsed(area)
    assert area.covers(line)
    # Towards a tip, the thinnest is narrower than the step between two coordinates.
    assert line.length == pytest.approx(1e5, rel=0.25 if width < 1e-7 else 0.05)


def test_a_small_area_becomes_a_point_inside_it_unless_it_links_others():
    crescent = disc(500, 0, 5) - disc(502, 0, 4.5)
    *network, point = collapsed(*NETWORKS["junction of its own"], crescent, min_area=200)
    assert not crescent.contains(crescent.centroid)
    assert (point.geom_type, crescent.contains(point)) == ("Point", True)
    assert len(components(network)) == 1


def test_a_wide_area_stays_and_a_narrow_one_runs_up_to_it():
    lake = box(100, -50, 200, 60)
    stream, kept = collapsed(box(0, 0, 100, 10), lake, max_width=10.5)
    assert kept == lake
    assert apart(stream, LineString([(0, 5), (100, 5)])) < 1e-6
    assert collapsed(box(0, 0, 100, 10), max_width=9.5)[0].geom_type == "Polygon"


def test_each_part_gets_a_line_and_what_is_no_area_stays():
    [result] = collapsed(shapely.GeometryCollection([box(0, 0, 100, 10), box(0, 50, 100, 60), shapely.Point(0, 99)]))
    expected = "GEOMETRYCOLLECTION (LINESTRING (0 5, 100 5), LINESTRING (0 55, 100 55), POINT (0 99))"
    assert shapely.hausdorff_distance(result, shapely.from_wkt(expected)) < 1e-6


def test_the_quick_test_for_being_inside_agrees_with_geos():
    rng, answers = np.random.default_rng(4), Counter()
    for _ in range(20):
        area = ragged_lake(rng, islands=4)
        for path in rng.normal(area.centroid.coords[0], 70, (100, 3, 2)):
            quick = is_within(as_points(path), as_points(shapely.get_coordinates(area)))
            answers[quick, area.covers(LineString(path))] += 1
    assert set(answers) == {(True, True), (False, False)}
