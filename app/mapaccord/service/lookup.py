"""Says what a name stands for."""

from mapaccord.consistency.repository import checks
from mapaccord.db.session import Session
from mapaccord.layers import catalogue
from mapaccord.layers.catalogue import Lock, StoredLayer
from mapaccord.layers.names import not_found


def layer_or_check(session: Session, name: str, lock: Lock = "") -> StoredLayer | None:
    """The layer of that name, or None if it is a check's."""
    layer, check_names = catalogue.find_layer(session, name, lock), checks.check_names(session)
    if layer is None and name not in check_names:
        raise not_found("layer or check", name, "The database", [*catalogue.layer_names(session), *check_names])
    return layer
