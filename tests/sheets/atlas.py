"""Cuts maps into sheets without the product's help, and reads back what it makes of them."""

import itertools
from collections import defaultdict

import numpy as np
import pyogrio
import pytest
import shapely
from psycopg.rows import namedtuple_row
from shapely.affinity import translate

from mapaccord import sheets
from tests.bench import METRES
from tests.shapes import array

# On the central meridian of its zone, a metre on the map is 0.9996 of one on the ground.
ORIGIN = np.array([500_000, 5_000_000])
_numbers = itertools.count()


def placed(shapes):
    """Shapes or WKT, moved to where the coordinate system is true."""
    return [shape and translate(shape, *ORIGIN) for shape in array(*shapes)]


def grid(xs, ys):
    return {
        f"{chr(65 + row)}{column + 1}": shapely.box(left, bottom, right, top)
        for row, (bottom, top) in enumerate(itertools.pairwise(ys))
        for column, (left, right) in enumerate(itertools.pairwise(xs))
    }


def cut(features, frames, shake=0, random=None):
    """By sheet, the (name, shape) of what lies in it. Each sheet moves its seam points by up to `shake`."""
    outer = shapely.union_all(list(frames.values())).boundary
    found = {}
    for sheet, frame in frames.items():
        moves = {}

        def shaken(points, frame=frame, moves=moves):
            places = shapely.points(points)
            for at in np.flatnonzero(
                shapely.dwithin(frame.boundary, places, 1e-6) & ~shapely.dwithin(outer, places, 1e-6)
            ):
                angle, size = random.uniform(0, 2 * np.pi), random.uniform(0, shake)
                points[at] += moves.setdefault(
                    tuple(points[at].round(6)), size * np.array([np.cos(angle), np.sin(angle)])
                )
            return points

        found[sheet] = []
        for name, shape in features.items():
            parts = shapely.get_parts(shapely.intersection(shape, frame))
            parts = parts[
                (shapely.get_dimensions(parts) == shapely.get_dimensions(shape)) & (shapely.length(parts) > 1e-6)
            ]
            if len(parts):
                whole = (shapely.multilinestrings if shape.area == 0 else shapely.multipolygons)(parts)
                found[sheet].append((name, shapely.transform(whole, shaken) if shake else whole))
    return found


class Atlas:
    """Works in one transaction, so that a test can try many maps cheaply."""

    def __init__(self, connection, folder):
        self.db, self.folder = connection, folder

    def write(self, pieces, crs=METRES):
        """A file for each sheet, from its (name, shape) pairs."""
        folder = self.folder / str(next(_numbers))
        folder.mkdir()
        for sheet, rows in pieces.items():
            names, shapes = np.array([row[0] for row in rows], dtype=object), [row[1] for row in rows]
            shapes = array(*(placed(shapes) if crs == METRES else shapes))
            kind = f"{shapes[0].geom_type} Z" if shapely.has_z(shapes).any() else "Unknown"
            options = {"geometry_type": kind, "crs": crs, "layer_options": {"SPATIAL_INDEX": "NO"}}
            pyogrio.raw.write(folder / f"{sheet}.fgb", shapely.to_wkb(shapes), [names], ["name"], **options)
        return [folder / f"{sheet}.fgb" for sheet in pieces]

    def index(self, frames):
        return self.write({"index": list(frames.items())})[0]

    def add(self, library, pieces, frames=None, **options):
        return sheets.add(library, self.write(pieces), frames=frames and self.index(frames), db=self.db, **options)

    def merge(self, library, name, **options):
        return sheets.merge(library, name, db=self.db, **options)

    def merged(self, pieces, frames=None, **options):
        """Add and merge under new names."""
        library = f"map{next(_numbers)}"
        self.add(library, pieces, frames)
        return self.merge(library, f"{library}_whole", **options)

    def rows(self, query, *parameters):
        with self.db.cursor(row_factory=namedtuple_row) as cursor:
            return cursor.execute(query, parameters or None).fetchall()

    def view(self, view):
        """Its rows, each with a `shape` that is moved back."""
        rows = self.rows(
            f"SELECT *, ST_AsBinary(ST_Translate(geom, %s, %s)) AS shape FROM mapaccord.{view}", *(-ORIGIN).tolist()
        )
        return [row._replace(shape=shapely.from_wkb(row.shape)) for row in rows]

    def features(self, layer):
        found = defaultdict(list)
        for row in self.view(f"layer_{layer} ORDER BY fid"):
            found[row.name].append(row.shape)
        return dict(found)

    def texts(self, layer):
        return sorted(shapely.to_wkt(shape, 3) for shapes in self.features(layer).values() for shape in shapes)

    def actions(self, layer):
        return sorted(row.action for row in self.view(f"seams_{layer}"))

    def reasons(self, layer):
        return sorted(row.reason for row in self.view(f"ends_{layer}") if row.reason != "no neighbour")

    def everything(self, layer):
        """All of a merge that does not depend on ids."""
        return (
            sorted((row.name, row.shape.wkb) for row in self.view(f"layer_{layer}")),
            sorted(
                (row.first_sheet, row.second_sheet, row.action, row.gap, row.geom)
                for row in self.view(f"seams_{layer}")
            ),
            sorted((row.sheet, row.reason, row.geom) for row in self.view(f"ends_{layer}")),
            sorted((len(row.arcs), row.geom) for row in self.view(f"nodes_{layer}")),
            self.rows("SELECT features, arcs, faces FROM mapaccord.map_units WHERE unit = %s", layer),
            self.rows("SELECT features, geometry_type FROM mapaccord.layers WHERE name = %s", layer),
        )

    def assert_sound(self, layer):
        """Arcs end at their nodes, a face's arcs are its outline, and every piece is in a feature."""
        shapes = {row.fid: row.shape for row in self.view(f"layer_{layer}")}
        nodes, outlines = {row.node_id: row for row in self.view(f"nodes_{layer}")}, defaultdict(list)
        for arc in self.view(f"arcs_{layer}"):
            for node, point, sign in (arc.start_node, 0, 1), (arc.end_node, -1, -1):
                assert nodes[node].shape.coords[0] == arc.shape.coords[point]
                assert sign * arc.arc_id in nodes[node].arcs
            outlines[arc.left_face].append(arc.shape)
            outlines[arc.right_face].append(arc.shape.reverse())
        outlines.pop(None, None)
        counts = self.rows("SELECT features, arcs FROM mapaccord.map_units WHERE unit = %s", layer)
        assert counts == [(len(shapes), sum(len(node.arcs) for node in nodes.values()) / 2)]
        assert set(outlines) == {fid for fid, shape in shapes.items() if shape.area}
        for face, arcs in outlines.items():
            points = [shapely.get_coordinates(arc) for arc in arcs]
            swept = sum((xy[:-1, 0] * xy[1:, 1] - xy[1:, 0] * xy[:-1, 1]).sum() for xy in points) / 2
            assert (swept, shapely.length(arcs).sum()) == pytest.approx((shapes[face].area, shapes[face].length))
            assert shapes[face].is_valid
        assert {row.fid for row in self.rows("SELECT fid FROM mapaccord.merge_origins WHERE unit = %s", layer)} == set(
            shapes
        )
