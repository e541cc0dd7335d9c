import numpy as np
import pytest
import shapely

import mapaccord
from mapaccord import NotFoundError, sites
from mapaccord.demo import sites as demo
from tests.bench import cli
from tests.report.test_report import NASTY, Page
from tests.sites.oracle import ORIGIN, jittered_grid, load


def text_of(path):
    return " ".join("".join(Page(path).texts).split())


def test_folds_are_drawn_with_the_point_to_blame_and_text_stays_text(bench):
    rng = np.random.default_rng(0)
    source = jittered_grid(rng, 12)
    target = source + rng.normal(0, 1, source.shape)
    target[66, 0] += 200
    target[30, 1] += 25
    mesh = load(bench, source, target, ["<i>a", "b"], ids=[NASTY if n == 66 else f"p{n}" for n in range(144)]).mesh
    for name in "<i>a:b", "b:<i>a":
        result = mapaccord.write_report(name, "out.html")
        page = Page(result.path)
        assert (result.findings, page.tags.count("article")) == (len(mesh.folds), result.drawn)
        assert page.attributes.count(("class", "fold area")) >= 3, "on the map, and at each site"
        assert NASTY in page.texts
        assert not {"img", "script"} & set(page.tags)
    assert mapaccord.write_report("<i>a:b", "out.html").drawn == 2
    assert mapaccord.write_report("<i>a:b", "out.html", drawn=1).drawn == 1
    assert "The worst 1 of 2 control points" in text_of(bench.folder / "out.html")
    with pytest.raises(NotFoundError, match="no site named 'c'"):
        mapaccord.write_report("b:c", "out.html")


def test_a_query_is_compared_with_the_same_unbent(bench):
    square = ORIGIN + np.array([[0, 0], [1000, 0], [1000, 1000], [0, 1000]])
    load(bench, square, square + [10, 0])
    bench.load("wells", {x: shapely.Point(ORIGIN + [x, 500]) for x in (390, 405, 450, 500, 603, 607, 620)})
    sites.add_site("b", layers="wells")
    assert cli("report a:b out.html --query 500400,5000400,500600,5000600").exit_code == 0
    assert "meets 4 features of b. Sent unbent, it would miss 2 of them, and wrongly find 1." in text_of(
        bench.folder / "out.html"
    )
    assert "seems to be in degrees" in cli("report a:b out.html --query 3,45").stderr


@pytest.mark.parametrize("query", [None, "POINT (500100 5000100)", "LINESTRING (499000 5000100, 500100 5000100)"])
def test_the_least_mesh_between_frames_that_have_nothing_in_common(bench, query):
    corners = np.array([[0, 0], [1000, 0], [0, 1000]])
    load(bench, ORIGIN + corners, corners * 3)
    text = text_of(mapaccord.write_report("a:b", "out.html", query=query).path)
    assert "from the best affine fit" in text
    assert ("reaches outside the mesh" in text) == ("LINE" in str(query))


def test_the_demo_is_wrong_unbent_and_right_bent(bench):
    first, again = (demo.show(bench.folder, bench.url) for _ in range(2))
    assert first == again
    page = Page(first.report)
    assert {("class", "missed point"), ("class", "wrong point"), ("class", "right point")} <= set(page.attributes)
