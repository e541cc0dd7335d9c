"""Collapses areas to centre lines, or to points."""

from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from mapaccord.arrays import Floats, Mask, Shapes, Texts
from mapaccord.errors import InputError
from mapaccord.generalize.joints import Joints, find_joints
from mapaccord.generalize.parts import as_one
from mapaccord.generalize.plane import Scale, scale_at_middle
from mapaccord.relations.anatomy import scaled, single_parts


@dataclass(frozen=True)
class Collapse:
    """In metres and square metres on the ground."""

    max_width: float
    min_area: float
    tolerance: float

    @property
    def reach(self) -> float:
        """Features that are further apart have no effect on each other."""
        return 4 * self.tolerance

    def __call__(self, shapes: Shapes, ids: Texts, wanted: Mask, scale: Scale) -> Shapes:
        """What becomes of the `wanted` shapes. The others are their neighbours."""
        scales = scale_at_middle(shapes, scale)
        parts, owners = single_parts(shapes)
        is_area = shapely.get_dimensions(parts) == 2
        areas, area_owners = parts[is_area], owners[is_area]
        on_ground = scaled(areas, scales[area_owners])
        sizes = np.bincount(area_owners, shapely.area(on_ground), len(shapes)).astype(float)
        perimeters = np.bincount(area_owners, shapely.length(on_ground), len(shapes)).astype(float)
        has_area = np.bincount(area_owners, minlength=len(shapes)) > 0
        narrow = has_area & (mean_width(sizes, perimeters) < self.max_width)
        joints = find_joints(areas, narrow[area_owners], self.tolerance / scales.max(axis=1)[area_owners])

        results = shapes.copy()
        area_offsets, offsets = (each.searchsorted(np.arange(len(shapes) + 1)) for each in (area_owners, owners))
        for at in np.flatnonzero(wanted & narrow):
            own = range(area_offsets[at], area_offsets[at + 1])
            # A point would cut the network that a small area is part of.
            if sizes[at] < self.min_area and not any(len(joints[area].places) for area in own):
                pieces = [_point_in(areas[max(own, key=lambda area: areas[area].area)])]
            else:
                pieces = [line for area in own for line in self._lines(areas[area], joints[area], scales[at], ids[at])]
            others = slice(offsets[at], offsets[at + 1])
            results[at] = as_one([*pieces, *parts[others][~is_area[others]]])
        return results[wanted]

    def _lines(self, area: shapely.Polygon, joints: Joints, scale: Floats, name: str) -> list[shapely.LineString]:
        from mapaccord.generalize.centre.drawing import centre_lines

        try:
            return centre_lines(area, joints, scale, self.tolerance)
        except shapely.errors.GEOSException as error:
            place = "({:.10g}, {:.10g})".format(*area.exterior.coords[0])
            raise InputError(
                f"The area {name}, at {place}, cannot be cut into triangles: {error}\n"
                "Mend it, or leave it out of the layer with --where."
            ) from error


def mean_width(areas: Floats, perimeters: Floats) -> Floats:
    """The short side of the rectangle with the same area and perimeter, or of the square if there is none.

    >>> mean_width(np.array([300.0, 16.0]), np.array([206.0, 15.0]))
    array([3., 4.])
    """
    spread = perimeters**2 - 16 * areas
    return np.where(spread > 0, (perimeters - np.sqrt(spread.clip(0))) / 4, np.sqrt(areas))


def _point_in(area: shapely.Polygon) -> BaseGeometry:
    centre = area.centroid
    return centre if area.contains(centre) else shapely.get_point(shapely.maximum_inscribed_circle(area), 0)
