"""Times `generalize collapse` against pygeoops' `centerline`, on the same areas.

pygeoops is no dependency of ours, so it is installed into a virtual environment that is thrown away.
It runs with its defaults, and so neither joins its lines nor extends them to the areas' ends.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import shapely

import mapaccord
from benchmarks.timing import ours, timed, workshop
from mapaccord.consistency.terms import DEFAULT_TOLERANCE
from mapaccord.generalize.collapsing import Collapse

PEER = """
import json, sys, time
import geopandas, pygeoops
areas, times = geopandas.read_file(sys.argv[1]).geometry.to_numpy(), []
for _ in range(int(sys.argv[3])):
    start = time.process_time()
    lines = pygeoops.centerline(areas)
    times.append(time.process_time() - start)
geopandas.GeoDataFrame(geometry=lines, crs="EPSG:32631").to_file(sys.argv[2])
print(json.dumps(times))
"""
_ORIGIN = np.array([400_000, 5_000_000])


def roads(count: int, rng: np.random.Generator) -> np.ndarray:
    """Winding, with 32 vertices, and so crowded that most cross another."""
    headings = rng.uniform(0, 2 * np.pi, (count, 1)) + np.cumsum(rng.normal(0, 0.15, (count, 16)), axis=1)
    forward = np.stack([np.cos(headings), np.sin(headings)], axis=-1)
    axes = _ORIGIN + rng.uniform(0, np.sqrt(count * 5500), (count, 1, 2)) + np.cumsum(7 * forward, axis=1)
    sideways = 4 * forward[..., ::-1] * (-1, 1)
    return shapely.polygons(np.concatenate([axes + sideways, (axes - sideways)[:, ::-1]], axis=1))


def lakes(count: int, rng: np.random.Generator) -> np.ndarray:
    """Long and ragged, with 100 vertices."""
    angles, waves = np.linspace(0, 2 * np.pi, 100, endpoint=False), np.arange(2, 14)[:, None]
    ripples = np.sin(waves * angles + rng.uniform(0, 2 * np.pi, (count, len(waves), 1))) / waves
    outlines = np.exp(0.3 * ripples.sum(axis=1))[..., None] * np.column_stack(
        [300 * np.cos(angles), 80 * np.sin(angles)]
    )
    places = np.column_stack(np.divmod(np.arange(count), int(np.sqrt(count)))) * 1200
    return shapely.polygons(_ORIGIN + places[:, None] + outlines)


def rivers(count: int, rng: np.random.Generator) -> np.ndarray:
    """Meandering, with 10,000 vertices."""
    along = np.linspace(0, 25_000, 5000)
    middles = 60 * np.sin(along / rng.uniform(50, 90, (count, 1))) + 300 * np.arange(count)[:, None]
    halves = 14 + 5 * np.sin(along / rng.uniform(100, 300, (count, 1)))
    left, right = (np.stack(np.broadcast_arrays(along, middles + side * halves), axis=-1) for side in (1, -1))
    return shapely.polygons(_ORIGIN + np.concatenate([left, right[:, ::-1]], axis=1))


def collapsed(areas: np.ndarray) -> tuple[np.ndarray, float]:
    areas, start = shapely.from_wkb(shapely.to_wkb(areas)), time.process_time()
    operator = Collapse(max_width=np.inf, min_area=0, tolerance=DEFAULT_TOLERANCE)
    return operator(areas, np.arange(len(areas)), np.ones(len(areas), bool), np.ones_like), time.process_time() - start


def measure(folder: Path, python: Path, name: str, areas: np.ndarray, repeats: int) -> None:
    file, output = folder / f"{name}.gpkg", folder / f"{name}_peer.gpkg"
    table = pa.table({"geom": pa.array(shapely.to_wkb(areas), pa.binary())})
    pyogrio.write_arrow(table, file, geometry_name="geom", geometry_type="Polygon", crs="EPSG:32631")
    print(f"{len(areas):,} {name}, with {shapely.get_num_coordinates(areas).sum():,} vertices")

    peer_times: list[float] = []

    def run_peer(times: int) -> None:
        command = [python, "-I", "-c", PEER, file, output, str(times)]
        peer_times.extend(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))

    file_to_file = timed(lambda: run_peer(1))
    if repeats > 1:
        run_peer(repeats - 1)
    runs = [collapsed(areas) for _ in range(repeats)]
    own, peer = statistics.median(seconds for _, seconds in runs), statistics.median(peer_times)
    print(f"  {'the lines alone, CPU':32}{own:6.1f} s{'':10}  peer {peer:6.1f} s  {peer / own:4.1f} x as fast")
    mapaccord.load(file, name)
    ours("the command; peer file to file", "generalize", "collapse", name, f"{name}_lines", peer=file_to_file)
    compare(areas, runs[0][0], shapely.from_wkb(pyogrio.raw.read(output)[2]))


def compare(areas: np.ndarray, lines: np.ndarray, theirs: np.ndarray) -> None:
    """Two methods give two lines, so they are held to lie close together, not to be equal."""
    samples = shapely.line_interpolate_point(lines[:, None], np.linspace(0.1, 0.9, 9), normalized=True)
    gaps = shapely.distance(samples, theirs[:, None]) / (2 * shapely.area(areas) / shapely.length(areas))[:, None]
    doubtful = ~shapely.covers(areas, lines)
    outside = np.count_nonzero(~shapely.covers(shapely.buffer(areas[doubtful], DEFAULT_TOLERANCE), lines[doubtful]))
    gap = np.nanmedian(gaps)
    print(f"  {outside} of our lines leave their area; they lie a median {gap:.1%} of its width from the peer's")
    if outside or gap > 0.15:
        sys.exit("The lines are not as they should be")


def install_peer(folder: Path) -> Path:
    python = folder / "peer" / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", folder / "peer"], check=True)
    if subprocess.run([python, "-I", "-m", "pip", "install", "--quiet", "pygeoops"], check=False).returncode:
        sys.exit("The peer pygeoops could not be installed. Name a Python that has it with --peer-python.")
    return python


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="./run bench collapse", description=__doc__)
    parser.add_argument("--areas", type=int, default=4000, help="how many roads; there are fewer lakes and rivers")
    parser.add_argument("--repeats", type=int, default=3, help="how many runs the median is taken over")
    parser.add_argument("--peer-python", type=Path, help="a Python that has pygeoops already")
    options, rng = parser.parse_args(arguments), np.random.default_rng(1)
    collapsed(np.concatenate([roads(50, rng), lakes(50, rng)]))  # Compiles the kernels.
    with workshop() as folder:
        python = options.peer_python or install_peer(folder)
        for make, share in (roads, 1), (lakes, 4), (rivers, 1000):
            measure(folder, python, make.__name__, make(max(options.areas // share, 1), rng), options.repeats)
