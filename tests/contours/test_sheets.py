"""Tiles that share their edge rows, traced one by one and merged, give the contours of the whole grid."""

import itertools

import numpy as np
import pytest
import rasterio
import shapely

import mapaccord
from mapaccord.contours import contour, trace
from tests.bench import METRES
from tests.contours.grids import NEGLIGIBLE, NORTH_UP, assert_alike


def assert_merges_to_the_whole(bench, heights, side, *, tolerance, crs, transform, **levels):
    """Returns the number of specks that the merge has besides: one for each pit at a level on a seam."""
    sheets = []
    for top, left in itertools.product(*(range(0, size - 1, side) for size in heights.shape)):
        tile, corner = heights[top : top + side + 1, left : left + side + 1], rasterio.Affine.translation(left, top)
        sheets.append(contour(tile, f"{top}_{left}.gpkg", crs=crs, transform=transform @ corner, **levels).path)
    mapaccord.sheets.add("tiles", sheets)
    mapaccord.sheets.merge("tiles", "whole", match=["level"], tolerance=tolerance)

    found, wkb = zip(*bench.rows("SELECT level, ST_AsBinary(geom) FROM mapaccord.layer_whole"), strict=True)
    found, lines, whole = np.array(found), shapely.from_wkb(wkb), trace(heights, transform=transform, **levels)
    specks = shapely.is_closed(lines) & (shapely.length(lines) < NEGLIGIBLE * transform.a)
    assert set(found[~specks]) == set(whole.levels)
    for level in set(whole.levels):
        assert_alike(lines[~specks & (found == level)], whole.lines[whole.levels == level], 1e-8 * transform.a)
    return specks.sum()


@pytest.mark.parametrize("base", [0.5, 0])
def test_part_of_the_srtm_tile(bench, data, base):
    with rasterio.open(data / "elevation" / "N44W072.hgt") as raster:
        heights, transform = raster.read(1)[300:481, 700:881], raster.transform @ rasterio.Affine.translation(700, 300)
    options = {"interval": 20, "base": base, "crs": 4326, "transform": transform}
    assert assert_merges_to_the_whole(bench, heights, 60, tolerance=None, **options) == pits(heights, 60, 20, base)


def test_a_grid_full_of_ties(bench):
    heights = np.random.default_rng(4).integers(0, 4, (25, 37))
    specks = assert_merges_to_the_whole(bench, heights, 12, tolerance=1e-6, crs=METRES, transform=NORTH_UP, interval=1)
    assert specks == pits(heights, 12, 1, 0) > 0


def pits(heights, side, interval, base):
    inner, (rows, columns) = heights[1:-1, 1:-1], np.indices(heights.shape)[:, 1:-1, 1:-1]
    around = np.min([heights[:-2, 1:-1], heights[2:, 1:-1], heights[1:-1, :-2], heights[1:-1, 2:]], axis=0)
    return ((inner < around) & ((inner - base) % interval == 0) & ((rows % side == 0) | (columns % side == 0))).sum()
