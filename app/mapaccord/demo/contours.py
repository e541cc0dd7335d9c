"""The tour's stop on contours: generated hills, traced, smoothed and labelled."""

from pathlib import Path

import numpy as np

from mapaccord.arrays import Floats
from mapaccord.contours import contour
from mapaccord.db.connections import Database, transaction
from mapaccord.demo.stop import DemoStop
from mapaccord.demo.town import CRS
from mapaccord.report.reporting import write_report
from mapaccord.wording import counted

_LAYER = "demo_hills"
_ROWS, _COLUMNS, _CELL = 141, 201, 25
_CORNER = (496_000, 5_402_000)


def show(folder: Path, db: Database) -> DemoStop:
    grid, report = folder / "hills.tif", folder / "contours.html"
    _write(_hills(), grid)
    with transaction(db) as session:
        joined = session.connection
        result = contour(grid, _LAYER, interval=20, smooth=True, scale=20_000, replace=True, db=joined)
        write_report(_LAYER, report, db=joined)
    summary = (
        f"{counted(result.features, 'smoothed line')} at {counted(result.levels, 'level')}, "
        f"with {counted(result.labels, 'label')}, from {grid.name}."
    )
    return DemoStop(title="Contours", summary=summary, report=report)


def _hills() -> Floats:
    """Two massifs either side of a winding valley, with spurs and gullies that grow with the height."""
    y, x = np.mgrid[:_ROWS, :_COLUMNS] / _COLUMNS
    flanks = 1 - np.exp(-(((y - 0.2 - 0.35 * x - 0.05 * np.sin(11 * x)) / 0.16) ** 2))
    massifs = 430 * np.exp(-((x - 0.27) ** 2 + (y - 0.56) ** 2) / 0.06)
    massifs += 560 * np.exp(-((x - 0.73) ** 2 + (y - 0.16) ** 2) / 0.05)
    random, spurs = np.random.default_rng(6), np.zeros_like(x)
    for waves in np.geomspace(14, 90, 40):
        heading, phase = random.uniform(0, 2 * np.pi, 2)
        spurs += np.sin(waves * (x * np.cos(heading) + y * np.sin(heading)) + phase) * (14 / waves)
    heights: Floats = 130 + 150 * x + flanks * (60 + massifs) + spurs * (4 + flanks * (8 + massifs / 24))
    return heights


def _write(heights: Floats, path: Path) -> None:
    import rasterio

    transform = rasterio.Affine(_CELL, 0, _CORNER[0], 0, -_CELL, _CORNER[1])
    with rasterio.open(path, "w", "GTiff", _COLUMNS, _ROWS, 1, CRS, transform, "float32") as file:
        file.write(heights.astype("float32"), 1)
