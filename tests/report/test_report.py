import base64
import gzip
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from shapely import box

import mapaccord
from mapaccord.report.drawing import View
from tests.shapes import array

NASTY = "</script><img src=x onerror='a()'>&\"%s"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.source = path.read_text()
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def listed(self):
        packed = re.search(r'id="packed-list">([^<]*)', self.source)[1]
        return [json.loads(line) for line in gzip.decompress(base64.b64decode(packed)).splitlines()]


@pytest.fixture
def street(bench):
    bench.derive("roads", {"r": box(0, 0, 100, 10)}, {"r": "LINESTRING (0 5, 20 20, 80 20, 100 5)"})
    houses = {"shop": box(40, -9, 50, 0), "small": box(30, 18, 32, 22), NASTY: box(50, 15, 70, 25)}
    bench.load("<b>it's 100%", houses)
    bench.check("roads", "<b>it's 100%", name='<i>"c"')
    return bench


def test_the_worst_are_drawn_all_are_listed_and_text_stays_text(street):
    result = mapaccord.write_report('<i>"c"', "out.html", drawn=2)
    page = Page(result.path)
    assert (result.findings, result.drawn, page.tags.count("article"), page.tags.count("figure")) == (3, 2, 2, 4)
    assert [(finding, re.search(r"100% (.*), whereas", reason)[1]) for finding, reason, _ in page.listed] == [
        ("conflict", NASTY),
        ("conflict", "small"),
        ("weakened", "shop"),
    ]
    assert page.listed[0][2] == "60.0, 20.0"
    assert page.listed[0][1] in page.texts
    assert '<i>"c"' in page.texts
    assert "img" not in page.tags


def test_it_needs_nothing_from_outside(street):
    page = Page(mapaccord.write_report('<i>"c"', "out.html").path)
    targets = [value for name, value in page.attributes if name in ("src", "href")]
    assert sorted(targets) == ["#finding-1", "#finding-2", "#finding-3"]
    assert not re.search(r"https?:|url\(|@import", page.source)


def test_a_stale_check_is_not_drawn(street):
    street.load("roads", {"r": "LINESTRING (0 5, 100 5)"}, links=True, replace=True)
    with pytest.raises(mapaccord.InputError, match="Run the check again"):
        mapaccord.write_report('<i>"c"', "out.html")
    assert not list(street.folder.glob("*.html"))


def test_an_unknown_check_is_refused_with_those_that_exist(street):
    with pytest.raises(mapaccord.NotFoundError, match='It has: <i>"c"'):
        mapaccord.write_report("nothing", "out.html")


def test_a_picture_has_north_up_and_is_true_to_shape_in_degrees():
    view = View(np.array([10.0, 60.0]), np.array([50_000.0, 100_000.0]), 1000, 200, 200)
    paths = view.paths(array("LINESTRING (10 60, 11 60.5)", "POINT (9 60)", "POINT (50 60)"))
    assert (paths.lines, paths.points, paths.areas) == ("M100 100 150 50", "M50 100h0", "")
    assert view.scale_bar == (50, "50 km")
