"""Coordinate systems: reading them, checking coordinates against them, and measuring on the ground."""

import math
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pyproj

from mapaccord.arrays import Floats
from mapaccord.errors import CrsError

# What GDAL calls the systems that GeoPackage keeps for "none".
_UNDEFINED = ("undefined cartesian srs", "undefined geographic srs", "undefined srs")
_CELL_METRES = 1000
_ELLIPSOID = pyproj.Geod(ellps="WGS84")


def parse_crs(text: str | int) -> pyproj.CRS:
    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise CrsError(
            f"{str(text)[:80]!r} is no coordinate system that PROJ knows.\n"
            "Expected a code such as EPSG:5186, WKT or a PROJ string."
        ) from error
    if not (crs.is_geographic or crs.is_projected or crs.is_engineering):
        raise CrsError(f"{crs.name} is a {crs.type_name}. Expected one with an easting and a northing.")
    return crs.sub_crs_list[0] if crs.is_compound else crs


def declared_crs(text: str | None) -> pyproj.CRS | None:
    """The coordinate system that a file declares, if it truly declares one."""
    crs = parse_crs(text) if text else None
    return None if crs is None or crs.name.lower() in _UNDEFINED else crs


def code_of(crs: pyproj.CRS) -> tuple[str, str] | None:
    """The authority and code, if the system has one."""
    # Coordinates are always easting, northing here, so these two differ in nothing.
    if crs.equals("OGC:CRS84", ignore_axis_order=True):
        return "EPSG", "4326"
    return _code_of_wkt(crs.to_wkt())


@cache
def _code_of_wkt(wkt: str) -> tuple[str, str] | None:
    """PROJ searches for a second or more before it gives up on a system."""
    crs = pyproj.CRS(wkt)
    code: tuple[str, str] | None = crs.to_authority("EPSG") or crs.to_authority()
    return code or _code_in_any_axis_order(wkt)


def _code_in_any_axis_order(wkt: str) -> tuple[str, str] | None:
    """A northing-first system that is written easting first. ESRI's form has no axes."""
    with suppress(pyproj.exceptions.CRSError):
        code: tuple[str, str] | None = pyproj.CRS(pyproj.CRS(wkt).to_wkt("WKT1_ESRI")).to_authority("EPSG", 90)
        return code
    return None


def name_of(crs: pyproj.CRS) -> str:
    if code := code_of(crs):
        return ":".join(code)
    # PROJ calls every system that was made from a PROJ string "unknown", which would not tell two apart.
    if crs.name == "unknown":
        with suppress(pyproj.exceptions.CRSError), warnings.catch_warnings(action="ignore"):
            return crs.to_proj4().replace(" +no_defs", "").removesuffix(" +type=crs")
    return crs.name


def missing_crs(label: str, bounds: Floats | None, cause: str = "") -> CrsError:
    lines = [f"{label} has no coordinate system{cause}."]
    degrees = bounds is not None and fits_degrees(bounds)
    if bounds is not None:
        lines.append(f"{_extent(bounds)}, so they {'may be' if degrees else 'are not'} degrees.")
    lines.append(f"Name it with --crs, for example --crs EPSG:{4326 if degrees else 5186}.")
    return CrsError("\n".join(lines))


def require_fit(label: str, crs: pyproj.CRS, bounds: Floats) -> None:
    """Refuse coordinates that cannot be longitudes and latitudes, where they are said to be."""
    if crs.is_geographic and not fits_degrees(bounds * math.degrees(crs.axis_info[0].unit_conversion_factor)):
        raise CrsError(
            f"{label} is said to be in {name_of(crs)}, which counts in longitude and latitude.\n"
            f"{_extent(bounds)}, so it is not, or its x and y are swapped.\n"
            "Name the right system with --crs, for example --crs EPSG:5186."
        )


def counts_degrees(crs: pyproj.CRS) -> bool:
    return crs.is_geographic and math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1))


def fits_degrees(bounds: Floats) -> bool:
    return bool((np.abs(bounds) <= np.array([360, 90, 360, 90]) + 0.01).all())


def _extent(bounds: Floats) -> str:
    return "Coordinates run from ({:.7g}, {:.7g}) to ({:.7g}, {:.7g})".format(*bounds)


def nominal_unit(crs: pyproj.CRS) -> float:
    """The length of the system's unit in metres; for an angle, along the equator."""
    return float(crs.axis_info[0].unit_conversion_factor * (_ELLIPSOID.a if crs.is_geographic else 1))


class Ground:
    """How many metres on the ground one unit of a coordinate system is, from place to place."""

    def __init__(self, crs: pyproj.CRS) -> None:
        self._nominal = nominal_unit(crs)
        self._to_angles = None
        if geodetic := crs.geodetic_crs:
            self._to_angles = pyproj.Transformer.from_crs(crs, geodetic, always_xy=True)
            self._degrees_per_angle = math.degrees(geodetic.axis_info[0].unit_conversion_factor)

    def metres_per_unit(self, places: Floats) -> Floats:
        """For each place, the length of a unit along x and along y."""
        if self._to_angles is None:
            return np.full(places.shape, self._nominal)
        # The scale changes slowly, so one measurement serves a whole cell.
        cell = _CELL_METRES / self._nominal
        x, y = np.trunc(places / cell).T
        cells, index = np.unique(x + 1j * y, return_inverse=True)
        return self._measure(np.column_stack([cells.real, cells.imag]) * cell)[index]

    def _measure(self, places: Floats) -> Floats:
        step = 1 / self._nominal
        # Towards the origin, so that a step never goes over a pole.
        steps = np.where(places > 0, -step, step)
        start = self._degrees(places)
        lengths = [_ELLIPSOID.inv(*start, *self._degrees(places + steps * axis))[2] for axis in np.eye(2)]
        scale = np.column_stack(lengths) / step
        # A degree of longitude has no length at a pole, and some places are off the projection.
        return np.where(np.isfinite(scale), np.maximum(scale, self._nominal / 1000), self._nominal)

    def _degrees(self, places: Floats) -> Floats:
        assert self._to_angles is not None
        # Lists, because pyproj takes an array of one element for a scalar.
        return np.multiply(self._to_angles.transform(*places.T.tolist()), self._degrees_per_angle, dtype=float)


@cache
def ground_of(crs_wkt: str) -> Ground:
    return Ground(pyproj.CRS.from_wkt(crs_wkt))
