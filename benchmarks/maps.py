"""Seeded maps for the benchmarks."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import shapely

CRS = "EPSG:32631"
_ORIGIN = np.array([400_000, 5_000_000])
_GROUND_PER_ROAD = 5500  # Square metres, which gives some four or five buildings in contact with each.


def write_town(path: Path, roads: int, seed: int = 1) -> None:
    """Winding road areas of 32 vertices, their centre lines, and ten eight-sided buildings to a road."""
    rng = np.random.default_rng(seed)
    side = np.sqrt(roads * _GROUND_PER_ROAD)
    headings = rng.uniform(0, 2 * np.pi, (roads, 1)) + np.cumsum(rng.normal(0, 0.15, (roads, 16)), axis=1)
    forward = np.stack([np.cos(headings), np.sin(headings)], axis=-1)
    axes = _ORIGIN + rng.uniform(0, side, (roads, 1, 2)) + np.cumsum(7 * forward, axis=1)
    sideways = 4 * forward[..., ::-1] * (-1, 1)
    _write(path, "road", shapely.polygons(np.concatenate([axes + sideways, (axes - sideways)[:, ::-1]], axis=1)))
    _write(path, "line", shapely.simplify(shapely.linestrings(axes), 3))

    count = 10 * roads
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False) + rng.uniform(0, 1, (count, 1))
    corners = rng.uniform(5, 8, (count, 1, 1)) * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    _write(path, "building", shapely.polygons(_ORIGIN + rng.uniform(0, side, (count, 1, 2)) + corners))


def _write(path: Path, layer: str, shapes: np.ndarray) -> None:
    table = pa.table({"id": np.arange(len(shapes)), "geom": pa.array(shapely.to_wkb(shapes), pa.binary())})
    pyogrio.write_arrow(
        table,
        path,
        layer=layer,
        geometry_name="geom",
        geometry_type=shapes[0].geom_type,
        crs=CRS,
        dataset_options={"VERSION": "1.2"},
        layer_options={"SPATIAL_INDEX": "NO"},
    )
