"""What the database holds."""

from dataclasses import dataclass

from mapaccord.db.connections import Database, transaction
from mapaccord.layers import catalogue


@dataclass(frozen=True, kw_only=True)
class Layer:
    """A row of the view `mapaccord.layers`."""

    name: str
    features: int
    geometry_type: str
    crs: str
    scale: int | None
    id_column: str | None
    source: str | None
    lineage: str | None
    operator: str | None
    attached_to: str | None


def list_layers(*, db: Database = None) -> list[Layer]:
    """Every layer, by name."""
    with transaction(db) as session:
        return [Layer(**row._asdict()) for row in catalogue.layer_descriptions(session)]
