"""Gathers what the report's pictures show: the overview map, and each finding before and after."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mapaccord.arrays import Shapes
from mapaccord.consistency.repository import tiles
from mapaccord.consistency.repository.checks import Definition, Neighbour
from mapaccord.db.session import Row, Session
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.crs import ground_of
from mapaccord.report import repository
from mapaccord.report.drawing import Paths, View, radius_around

_PANEL = (360, 260)
_OVERVIEW = (1100, 620)
_CLUSTER_PIXELS = 14
_MOST_IN_OVERVIEW = 3000
_MOST_IN_PANEL = 40


class Mark(NamedTuple):
    x: float
    y: float
    finding: str
    number: int  # Of findings in a cluster; for a drawn finding, its rank.


@dataclass(frozen=True)
class Overview:
    view: View
    features: Paths
    neighbours: list[Paths]
    clusters: list[Mark]
    drawn: list[Mark]


@dataclass(frozen=True)
class Panel:
    feature: Paths
    other: Paths
    surroundings: list[Paths]


@dataclass(frozen=True)
class Card:
    finding: Row
    neighbour: Neighbour
    view: View
    before: Panel
    after: Panel


def overview(session: Session, definition: Definition, findings: list[Row]) -> Overview | None:
    frame = definition.source
    bounds = repository.extent_of(session, definition.id, frame)
    if bounds is None:
        return None
    scale = ground_of(frame.crs).metres_per_unit((bounds[None, :2] + bounds[None, 2:]) / 2)[0]
    view = View.fitting(bounds, scale, *_OVERVIEW)

    def drawn(layer: StoredLayer) -> Paths:
        return view.paths(repository.shapes_in(session, layer, frame, view.bounds, _MOST_IN_OVERVIEW))

    def mark(row: Row, number: int) -> Mark:
        x, y = view.pixels(np.array([row.x, row.y])).round(1)
        return Mark(x, y, row.finding, number)

    others = [each.derived or each.layer for each in definition.neighbours]
    cell = _CLUSTER_PIXELS * view.metres_per_pixel / scale.max()
    return Overview(
        view,
        drawn(definition.layer),
        [drawn(layer) for layer in others if layer.id != definition.layer.id],
        [mark(row, row.findings) for row in repository.finding_clusters(session, definition.id, cell)],
        [mark(row, row.rank) for row in findings],
    )


def cards(session: Session, definition: Definition, findings: list[Row]) -> list[Card]:
    frame = definition.source
    ours = _shapes_by_key(session, frame, definition.layer, frame, [row.subject for row in findings])
    made = []
    for neighbour in definition.neighbours:
        rows = [row for row in findings if row.neighbour_id == neighbour.id]
        theirs = _shapes_by_key(session, neighbour.layer, neighbour.derived, frame, [row.other_subject for row in rows])
        made += [
            _card(session, definition, neighbour, row, ours[row.subject], theirs[row.other_subject]) for row in rows
        ]
    return sorted(made, key=lambda card: card.finding.rank)


def _shapes_by_key(
    session: Session, layer: StoredLayer, derived: StoredLayer | None, frame: StoredLayer, keys: list[str]
) -> dict[str, Shapes]:
    """Each key's shape before and after."""
    found = tiles.subjects_by_key(session, layer, derived, frame, keys)
    shapes = found.decoded()
    return dict(zip(found.keys, np.column_stack([shapes.source, shapes.derived]), strict=True))


def _card(
    session: Session, definition: Definition, neighbour: Neighbour, finding: Row, feature: Shapes, other: Shapes
) -> Card:
    frame = definition.source
    place = np.array([finding.x, finding.y])
    scale = ground_of(frame.crs).metres_per_unit(place[None])[0]
    radius = radius_around(place, finding.size, np.concatenate([feature, other]), scale)
    view = View(place, scale, 2 * radius / min(_PANEL), *_PANEL)

    def panel(when: int, *layers: StoredLayer) -> Panel:
        distinct = {layer.id: layer for layer in layers}.values()
        around = [repository.shapes_in(session, layer, frame, view.bounds, _MOST_IN_PANEL) for layer in distinct]
        return Panel(view.paths(feature[[when]]), view.paths(other[[when]]), [view.paths(each) for each in around])

    before = panel(0, frame, neighbour.layer)
    after = panel(1, definition.layer, neighbour.derived or neighbour.layer)
    return Card(finding, neighbour, view, before, after)
