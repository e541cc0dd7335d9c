"""Real sheets that other people cut."""

import json

import numpy as np
import pyogrio
import pytest
import shapely

from mapaccord import sheets
from tests.bench import cli


def test_the_contour_sheets(bench, data):
    files = " ".join(map(str, sorted((data / "contour-sheets").glob("*.shp"))))
    added = json.loads(cli(f"sheets add relief {files} --json").stdout)
    assert (added["features"], added["arcs"]) == (628, 799)
    merged = json.loads(cli("sheets merge relief --as relief_whole --match Elevation --json").stdout)
    assert [merged[key] for key in ("links", "made_one", "gaps", "arcs", "unmatched")] == [347, 347, 0, 452, 0]
    assert merged["differing"] == {"Grid": 347}
    assert cli("export relief_whole relief.gpkg").exit_code == 0
    _, _, wkb, (elevations, *_) = pyogrio.raw.read("relief.gpkg")
    arcs = shapely.from_wkb(wkb)
    assert (len(arcs), set(shapely.get_type_id(arcs)), all(elevations)) == (452, {1}, True)
    assert shapely.length(arcs).sum() == pytest.approx(229_496.058, abs=5e-4)
    before = bench.value("SELECT sum(ST_Length(geom)) FROM mapaccord.unit_arcs WHERE unit <> 'relief_whole'")
    assert before == pytest.approx(229_496.058, abs=5e-4)

    units = {unit.name: unit for unit in sheets.list_units("relief")}
    assert [(units[name].row, units[name].column) for name in ("L10", "M10", "L11", "N12")] == [
        (1, 1),
        (1, 2),
        (2, 1),
        (3, 3),
    ]
    sizes = [np.diff(np.reshape(unit.bounds, (2, 2)), axis=0)[0].round(3).tolist() for unit in units.values()]
    assert sizes == [[800, 500]] * 9 + [[2400, 1500]]


def tile_seams(files):
    """The lines between the tiles, from the columns and rows in their names."""
    _, columns, rows = np.array([file.stem.split("-") for file in files], dtype=int).T
    side = 2 * np.pi * 6_378_137 / 2**15
    xs, ys = (np.arange(at.min(), at.max() + 2) - 2**14 for at in (columns, rows))
    lines = [[(x, -ys[0]), (x, -ys[-1])] for x in xs[1:-1]] + [[(xs[0], -y), (xs[-1], -y)] for y in ys[1:-1]]
    return shapely.multilinestrings(np.array(lines) * side)


def read_parts(files, layer):
    shapes = np.concatenate([shapely.from_wkb(pyogrio.raw.read(file, layer=layer)[2]) for file in files])
    return shapely.get_parts(shapes)


def merged_shapes(bench, layer):
    return shapely.from_wkb(bench.column(f"SELECT ST_AsBinary(geom) FROM mapaccord.layer_{layer}"))


def ends_on(seams, shapes):
    return shapely.dwithin(shapely.get_parts(shapely.boundary(shapes)), seams, 1e-6).sum()


def test_the_roads_of_the_vector_tiles_join(bench, data):
    files = sorted((data / "vector-tiles").glob("*.mvt"))
    for layer in "road", "landuse":
        sheets.add("city", files, layer=layer)
    assert "Choose one with --layer" in cli("sheets merge city --as roads").stderr
    result = cli("sheets merge city --layer road --as roads --tolerance 2 --match class")
    before, after, seams = read_parts(files, "road"), merged_shapes(bench, "roads"), tile_seams(files)

    points = (shapely.get_dimensions(before) == 0).sum()
    assert (shapely.get_dimensions(after) == 0).sum() == points == 49
    assert "49 points" in result.stdout
    assert "mixes geometry types" in result.stdout
    assert shapely.length(after).sum() == pytest.approx(shapely.length(before).sum(), rel=1e-4)
    assert ends_on(seams, before) > 300
    # A path ends on a street that lies on the seam.
    assert ends_on(seams, after) == 1


def test_the_buildings_of_the_vector_tiles_become_whole(bench, data):
    files = sorted((data / "vector-tiles").glob("*.mvt"))
    sheets.add("city", files, layer="building")
    assert sheets.merge("city", "buildings", tolerance=2).unmatched == 0
    before, after, seams = read_parts(files, "building"), merged_shapes(bench, "buildings"), tile_seams(files)
    assert shapely.is_valid(after).all()
    assert shapely.area(after).sum() == pytest.approx(shapely.area(before).sum(), rel=2e-5)
    assert shapely.get_num_interior_rings(after).sum() == shapely.get_num_interior_rings(before).sum()

    def walls_on_seams(shapes):
        walls = shapely.boundary(shapes[shapely.dwithin(shapes, seams, 0.001)])
        return (shapely.length(shapely.intersection(walls, seams.buffer(0.001))) > 1).sum()

    assert walls_on_seams(before) > 500
    assert walls_on_seams(after) == 0
