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


def test_the_vector_tiles(bench, data):
    files = sorted((data / "vector-tiles").glob("*.mvt"))
    for layer in "road", "building":
        added = sheets.add("city", files, layer=layer)
    assert "Choose one with --layer" in cli("sheets merge city --as roads").stderr

    result = cli("sheets merge city --layer road --as roads --tolerance 2 --match class")
    assert "49 points" in result.stdout
    assert "mixes geometry types" in result.stdout
    on_seams = bench.value("""
        WITH seam AS (SELECT ST_Collect(ST_Intersection(ST_Buffer(a.geom, 0.001), ST_Boundary(b.geom))) AS geom
                      FROM mapaccord.map_units a JOIN mapaccord.map_units b ON a.id < b.id
                      WHERE a.layer = 'road' AND b.layer = 'road' AND b.merged_from IS NULL)
        SELECT count(*) FROM mapaccord.unit_nodes n, seam
        WHERE layer = 'road' AND unit <> 'roads' AND ST_DWithin(n.geom, seam.geom, 0.002)
    """)
    assert 2 * bench.value("SELECT count(*) FROM mapaccord.seams_roads WHERE action = 'fused'") >= 0.97 * on_seams > 300

    whole = sheets.merge("city", "buildings", layer="building", tolerance=2)
    assert (whole.pieces, whole.unmatched) == (added.faces, 0)
    faces = "SELECT sum(ST_Area(geom)), bool_and(ST_IsValid(geom)), sum(ST_NumInteriorRings(geom)) FROM mapaccord.unit_faces"
    [before], [after] = (
        bench.rows(f"{faces} WHERE layer = 'building' AND unit {test} 'buildings'") for test in ("<>", "=")
    )
    assert after == (pytest.approx(before[0], rel=2e-5), True, before[2])
    # No wall is left along a seam: a whole building would have one only by chance.
    assert (
        bench.column("""
        SELECT a.arc_id FROM mapaccord.arcs_buildings a JOIN (
            SELECT ST_Intersection(ST_Buffer(a.geom, 0.001), ST_Buffer(b.geom, 0.001)) AS geom
            FROM mapaccord.map_units a JOIN mapaccord.map_units b ON a.id < b.id AND ST_DWithin(a.geom, b.geom, 0.001)
            WHERE a.layer = 'building' AND b.layer = 'building' AND b.merged_from IS NULL OFFSET 0) seam ON a.geom && seam.geom
        WHERE ST_Length(ST_Intersection(a.geom, seam.geom)) > 1
    """)
        == []
    )
