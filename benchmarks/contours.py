"""Times tracing against contourpy, and `contour` from file to GeoPackage against gdal_contour.

The grid is an SRTM tile, mirrored so that its copies join, with a level every 20 m.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import contourpy
import numpy as np
import pyogrio
import rasterio
import shapely

import mapaccord
from benchmarks.timing import ours, workshop
from mapaccord.contours import trace

TILE = Path(__file__).parents[2] / "shared" / "data" / "elevation" / "N44W072.hgt"
INTERVAL = 20


def mirrored(tile: Path, copies: int, path: Path) -> np.ndarray:
    with rasterio.open(tile) as raster:
        heights, crs, transform = raster.read(1), raster.crs, raster.transform
    heights = np.pad(heights, [(0, (copies - 1) * (side - 1)) for side in heights.shape], "reflect")
    with rasterio.open(path, "w", "GTiff", *heights.shape[::-1], 1, crs, transform, heights.dtype) as file:
        file.write(heights, 1)
    return heights


def clocked(action, runs: int = 1):
    """The result, and the median wall and CPU seconds."""
    walls, cpus = [], []
    for _ in range(runs):
        wall, cpu = time.perf_counter(), time.process_time()
        result = action()
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    return result, statistics.median(walls), statistics.median(cpus)


def lengths(points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    steps = np.append(np.hypot(*np.diff(points, axis=0).T), 0)
    steps[offsets[1:] - 1] = 0
    return np.add.reduceat(steps, offsets[:-1])


def measure_tracing(heights: np.ndarray) -> None:
    traced, wall, cpu = clocked(lambda: trace(heights, interval=INTERVAL), 3)
    levels = np.unique(traced.levels)
    print(f"  {len(levels)} levels, {len(traced):,} lines, {len(traced.points):,} points")
    print(f"  {'trace':32}{wall:6.2f} s  {cpu:6.2f} s of CPU")

    def peer():
        options = {"line_type": "ChunkCombinedOffset", "total_chunk_count": 4 * os.cpu_count(), "corner_mask": False}
        return contourpy.contour_generator(z=heights, name="threaded", **options).multi_lines(levels)

    theirs, peer_wall, peer_cpu = clocked(peer)
    ratios = f"we are {peer_wall / wall:.1f} x as fast ({peer_cpu / cpu:.1f} x by CPU); target 4"
    print(f"  {'contourpy, threaded':32}{peer_wall:6.2f} s  {peer_cpu:6.2f} s of CPU  {ratios}")
    our_lengths = np.bincount(levels.searchsorted(traced.levels), lengths(traced.points, traced.offsets))
    their_lengths = [
        sum(lengths(*chunk).sum() for chunk in zip(*level, strict=True) if chunk[0] is not None) for level in theirs
    ]
    if not np.allclose(our_lengths, their_lengths, rtol=1e-5, atol=1e-3):
        sys.exit("The length of a level differs from contourpy's")
    print("  each level's length equals contourpy's")


def measure_growth(heights: np.ndarray) -> None:
    """One spike adds thousands of levels, and hardly any crossings."""
    spiked = heights.astype("float32")
    spiked[9, 9] = 10_000 * INTERVAL
    for grid, interval in (heights, 10 * INTERVAL), (heights, INTERVAL), (heights, INTERVAL / 2), (spiked, INTERVAL):
        traced, _, cpu = clocked(lambda grid=grid, interval=interval: trace(grid, interval=interval))
        label, each = f"{len(np.unique(traced.levels)):,} levels", 1e9 * cpu / (grid.size + len(traced.points))
        print(f"  {label:32}{cpu:6.2f} s of CPU  {each:4.0f} ns for each cell or crossing")


def length_in(path: Path) -> float:
    return shapely.length(shapely.from_wkb(pyogrio.raw.read(path, columns=[])[2])).sum()


def measure_files(grid: Path, folder: Path) -> None:
    command = ["gdal_contour", "-q", "-a", "level", "-i", str(INTERVAL), grid, folder / "peer.gpkg"]
    _, peer, _ = clocked(lambda: subprocess.run(command, check=True))
    seconds = ours("file to GeoPackage", "contour", grid, folder / "ours.gpkg", f"--interval={INTERVAL}")
    print(f"  {'gdal_contour':32}{peer:6.1f} s  we are {peer / seconds:.1f} x as fast; target 5")
    # GDAL runs on for half a cell at the edge, and has its own ways with saddles and ties.
    ratio = length_in(folder / "ours.gpkg") / length_in(folder / "peer.gpkg")
    print(f"  our lines are {ratio:.4f} times as long as gdal_contour's")
    if abs(ratio - 1) > 0.02:
        sys.exit("That is too far from 1")
    ours("smoothed, to GeoPackage", "contour", grid, folder / "smooth.gpkg", f"--interval={INTERVAL}", "--smooth")
    mapaccord.db.start()
    ours("file to layer, with labels", "contour", grid, "hills", f"--interval={INTERVAL}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="./run bench contours", description=__doc__)
    parser.add_argument("--tile", type=Path, default=TILE)
    parser.add_argument("--copies", type=int, default=3, help="of the tile, each way")
    parser.add_argument("--large", action="store_true", help="only time and memory, on a grid 11 times as large")
    options = parser.parse_args(arguments)
    if not options.tile.is_file():
        sys.exit(f"There is no file {options.tile}. Name an SRTM tile with --tile.")
    if not shutil.which("gdal_contour"):
        sys.exit("The peer gdal_contour is missing. On Debian: apt-get install gdal-bin")
    with workshop() as folder:
        grid = folder / "grid.tif"
        heights = mirrored(options.tile, 10 if options.large else options.copies, grid)
        print("A grid of {} x {}".format(*heights.shape))
        trace(heights[:9, :9], smooth=True)  # Compiles the kernels, as only a user's first run does.
        if options.large:
            ours("file to GeoPackage", "contour", grid, folder / "ours.gpkg", f"--interval={INTERVAL}")
            return
        measure_tracing(heights)
        measure_growth(heights)
        measure_files(grid, folder)
