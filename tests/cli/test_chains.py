"""One capability's results in another's hands, and the slips that users make between them."""

import json
import re
from datetime import date
from pathlib import Path

import pyogrio
import pytest
from shapely import box

import mapaccord
from mapaccord import sites
from mapaccord.cli.running import as_table
from tests.bench import cli


def refusal(command):
    result = cli(command)
    assert result.exit_code == 2, result.output
    return result.stderr


def test_contours_take_the_place_of_neither_an_attached_nor_a_derived_layer(toured):
    toured.rows("CREATE TABLE mine AS SELECT name, geom FROM mapaccord.layer_demo_roads")
    mapaccord.attach("mine", "mine", id_column="name")
    assert "follows the table" in refusal("contour hills.tif mine --replace")
    assert "is a derived layer" in refusal("contour hills.tif demo_lines --replace")
    assert toured.value("SELECT count(*) FROM mapaccord.layer_mine") == 38


def test_a_layer_that_a_site_offers_goes_only_with_cascade(toured):
    assert cli("site add demo_water --layer demo_meters --layer demo_houses --replace").exit_code == 0
    assert "needed by the site demo_water" in refusal("drop demo_meters")
    window = box(498175, 5400095, 498490, 5400255)
    with sites.Federation("demo_city") as federation:
        assert mapaccord.drop("demo_meters", cascade=True) == ["demo_meters"]
        assert {feature.table for feature in federation.query("within", window)} == {"demo_houses"}


def test_a_renumbered_source_warns_of_what_was_derived_from_it(bench, caplog):
    def load(name, **options):
        mapaccord.load(bench.file([box(0, 0, 9, 9)], name=["a"]), name, replace=True, **options)

    for name, options in ("named", {"id_column": "name"}), ("numbered", {}):
        load(name, **options)
        assert cli(f"generalize simplify {name} simple_{name} --distance 1").exit_code == 0
        load(name)
    assert [message.split(": ")[1] for message in caplog.messages] == ["simple_numbered. Derive them again."]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sheets add sheets/A1.geojson sheets/A2.geojson", "is a file, where the name of the library"),
        ("load sheets/A1.geojson sheets/A2.geojson", "is a file, where the name of the layer"),
        ("load roads town.gpkg", "The order is: load FILE NAME"),
        ("site add new --layer nothing", "It has: demo_"),
        ("drop demo_city", "site remove"),
        ("drop demo_sheets", "sheets remove"),
        ("report demo demo.html --query 1,2", "two sites"),
        ("demo --out town.gpkg", "is a file"),
        ("unwaive 99999999999", "no waiver"),
    ],
)
def test_a_slip_is_bad_input_and_is_named(toured, command, cause):
    assert cause in refusal(command)


def test_a_first_run_is_not_compared_with_one_before(toured):
    check = "check demo_lines --against demo_houses --name twice"
    assert "run before" not in cli(check).stdout
    assert "run before" not in mapaccord.write_report("twice", "r.html").path.read_text()
    assert "run before: 1 new, 0 fixed" in cli(f"{check} --against demo_land").stdout
    assert json.loads(cli(f"{check} --json").stdout)["first_run"] is False


@pytest.mark.parametrize(
    ("name", "stored"), [("=x", "layer_=x"), ("gpkg_a", "layer_gpkg_a"), ("_도로 'a'", "_도로 'a'")]
)
def test_any_layer_can_go_into_a_geopackage(bench, name, stored):
    bench.load(name, {"a": box(0, 0, 1, 1)})
    mapaccord.export(name, "out.gpkg")
    assert pyogrio.list_layers("out.gpkg")[:, 0].tolist() == [stored]


@pytest.mark.parametrize("cell", ["20230230", "20231301", "20230100", "unknown "])
def test_an_impossible_date_in_a_shapefile_is_kept_as_text(bench, caplog, cell):
    days = {"good": [date(2024, 2, 29), None], "bad": [date(2023, 2, 27), date(2023, 2, 28)]}
    path = bench.file([box(0, 0, 1, 1)] * 2, suffix=".shp", **days)
    table = Path(path).with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"20230228", cell.encode()))
    mapaccord.load(path, "days")
    rows = bench.rows("SELECT good, bad FROM mapaccord.layer_days ORDER BY fid")
    assert rows == [(date(2024, 2, 29), "20230227"), (None, cell.strip())]
    assert "which is no date" in caplog.text


def test_an_impossible_date_in_a_geopackage_is_refused_unless_it_is_left_out(bench):
    path = bench.file([box(0, 0, 1, 1)] * 2, day=[date(2024, 2, 29), date(2023, 2, 28)])
    path.write_bytes(path.read_bytes().replace(b"2023-02-28", b"2023-02-29"))
    assert "Feature 2 of" in refusal(f"load {path} days")
    assert mapaccord.load(path, "days", where="fid = 1").features == 1


def test_typed_csv_cells_are_read_as_spreadsheets_write_them_or_refused(bench):
    def command(cells):
        Path("a.csv").write_text(f"WKT;size;count;day\nPOINT (1 1);{cells}\n")
        return "load a.csv a --crs 32631 --replace"

    Path("a.csvt").write_text("WKT,Real,Integer,Date")
    assert cli(command("1.234,5;1.200;2024-02-29")).exit_code == 0
    assert bench.rows('SELECT size, "count" AS n, day FROM mapaccord.layer_a') == [(1234.5, 1200, date(2024, 2, 29))]
    for cells in "1,5;1;2023-02-29", "1,5;1;01.02.2023", "1,5;2,5;", "wide;;":
        assert "Line 2 of a.csv" in refusal(command(cells))


def test_two_systems_without_a_name_are_told_apart(bench, caplog):
    for meridian in 10, 11:
        bench.load("a", {"a": box(0, 0, 1, 1)}, crs=f"+proj=tmerc +lon_0={meridian}.5 +ellps=GRS80", replace=True)
    assert re.search("was in .*lon_0=10.5.* is now in .*lon_0=11.5", caplog.text)


def test_suggested_points_come_with_the_systems_to_load_them_in(toured):
    assert "--from-crs EPSG:32632 --to-crs EPSG:32632" in cli("control suggest demo_lines demo_lines p.csv").stdout


def test_long_names_and_names_with_a_dot_stay_apart(bench):
    first, second, third = "a" * 55, "v1.2", "v1.3"
    for name in first, second, third:
        bench.load(name, {"a": box(0, 0, 1, 1)})
    assert mapaccord.relate_layers(first, second).name != mapaccord.relate_layers(first, third).name
    assert sites.add_site("here", layers=[second, third]).tables == [second, third]


def test_a_geopackage_cannot_tell_letter_case(bench):
    for name in "Roads", "roads":
        bench.load(name, {"a": box(0, 0, 1, 1)})
    mapaccord.export("Roads", "out.gpkg")
    assert "has a layer Roads" in refusal("export roads out.gpkg")


def test_columns_line_up_in_korean():
    assert as_table([["도로", "1"], ["roads", "2"]]) == "도로   1\nroads  2"
