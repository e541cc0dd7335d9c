"""The volume, which shapely lacks."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from mapaccord.arrays import Floats, Shapes
from mapaccord.errors import InputError
from mapaccord.relations.anatomy import single_parts
from mapaccord.relations.volumes.meshes import open_edges, triangles, without_twins

_SURFACE = re.compile(r"\b(POLYHEDRALSURFACE|TIN)(?=Z?M?\b)", re.IGNORECASE)


class Prism(NamedTuple):
    footprint: BaseGeometry
    bottom: float
    top: float


class Volume:
    """What a closed surface encloses. It may be concave or hollow, or have several parts.

    `surface` is WKT of a POLYHEDRALSURFACE Z or a TIN Z, or its faces as shapely polygons with Z.
    The faces may turn either way, but must not cross each other. An open shell is refused.
    """

    _prism: Prism | None = None

    def __init__(self, surface: str | shapely.Geometry | Sequence[shapely.Geometry]) -> None:
        faces = _faces(_parsed(surface) if isinstance(surface, str) else surface)
        if len(edges := open_edges(faces)):
            start, end = (" ".join(f"{value:.15g}" for value in corner) for corner in edges[0])
            raise InputError(
                f"Expected a closed surface, but it is open along the edge from ({start}) to ({end}).\n"
                "Add the face that is missing there, or make the faces share their corners."
            )
        self._triangles = without_twins(triangles(faces))
        if not len(self._triangles):
            raise InputError("Expected a closed surface, but its faces enclose nothing.")

    @classmethod
    def prism(cls, footprint: str | shapely.Geometry, bottom: float, top: float) -> Self:
        """An area, raised from one height to another."""
        area = _parsed(footprint) if isinstance(footprint, str) else footprint
        if not isinstance(area, shapely.Polygon | shapely.MultiPolygon) or area.is_empty:
            raise InputError(f"Expected a polygon as the footprint, but got {str(area)[:60]}.")
        if not area.is_valid:
            raise InputError(f"The footprint is invalid: {shapely.is_valid_reason(area)}.")
        if not -math.inf < bottom < top < math.inf:
            raise InputError(f"Expected a bottom that is lower than the top, but got {bottom} and {top}.")
        volume = cls.__new__(cls)
        volume._prism = Prism(shapely.force_2d(area), float(bottom), float(top))
        return volume

    @cached_property
    def bounds(self) -> tuple[float, ...]:
        """The least x, y and z, and then the greatest."""
        if self._prism:
            (west, south, east, north), bottom, top = self._prism.footprint.bounds, *self._prism[1:]
            return west, south, bottom, east, north, top
        return *self._triangles.min(axis=(0, 1)).tolist(), *self._triangles.max(axis=(0, 1)).tolist()

    @cached_property
    def _triangles(self) -> Floats:
        """Those of a prism. They are seldom needed, since two prisms are related by their footprints."""
        assert self._prism is not None
        footprint, bottom, top = self._prism
        areas = shapely.get_parts(shapely.remove_repeated_points(footprint))
        corners, ring = shapely.get_coordinates(shapely.get_rings(areas), return_index=True)
        posts = np.flatnonzero(ring[:-1] == ring[1:])[:, None] + np.array([0, 1, 1, 0, 1, 0], dtype=np.intp)
        heights = np.broadcast_to([bottom, bottom, top, bottom, top, top], posts.shape)
        lids = triangles(shapely.force_3d(np.tile(areas, 2), np.repeat([bottom, top], len(areas))))
        return np.concatenate([np.dstack([corners[posts], heights]).reshape(-1, 3, 3), lids])

    def __repr__(self) -> str:
        return "<Volume from ({:g} {:g} {:g}) to ({:g} {:g} {:g})>".format(*self.bounds)


def from_wkt(text: str) -> shapely.Geometry | Volume:
    shape = _parsed(text)
    return Volume(shape) if _SURFACE.search(text) and not shape.is_empty else shape


def _parsed(text: str) -> BaseGeometry:
    """A polyhedral surface is spelt as a multi-polygon is."""
    plain = _SURFACE.sub("MULTIPOLYGON", re.sub(r"(?i)^\s*SRID=\d+;", "", text))
    try:
        with np.errstate(invalid="ignore"):
            return shapely.from_wkt(plain)
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        cause = str(error).strip().split(": ", 1)[-1]
        raise InputError(f"{text[:60]!r} is not WKT of a point, line, area or volume: {cause}.") from error


def _faces(surface: shapely.Geometry | Sequence[shapely.Geometry]) -> Shapes:
    given = np.array(surface, dtype=object).ravel()
    if not shapely.is_geometry(given).all():
        raise InputError(f"Expected a surface as WKT or as shapely polygons, but got {str(surface)[:60]}.")
    faces, _ = single_parts(given)
    if (shapely.get_type_id(faces) != shapely.GeometryType.POLYGON).any():
        raise InputError("Expected a surface of polygons, but it has points or lines.")
    if not np.isfinite(shapely.get_coordinates(faces, include_z=True)).all():
        raise InputError("Expected a surface with x, y and z at every corner, but one is missing, NaN or infinite.")
    return faces
