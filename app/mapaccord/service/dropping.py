"""Removes a layer or a check."""

from mapaccord.consistency.repository import checks, links
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers import catalogue, storage
from mapaccord.layers.catalogue import StoredLayer
from mapaccord.layers.names import claim_name
from mapaccord.service.lookup import layer_or_check


def drop(name: str, *, cascade: bool = False, db: Database = None) -> list[str]:
    """Remove a layer or a check, and return the names of all that went.

    A layer that checks or derived layers depend on goes only with `cascade`, and they go with it.
    """
    with transaction(db) as session:
        claim_name(session, name)
        layer = layer_or_check(session, name, "FOR UPDATE")
        layers = [] if layer is None else _with_descendants(session, layer)
        using = sorted({check for each in layers for check in checks.checks_using(session, each)})
        dependents = [f"the check {check}" for check in using] + [f"the layer {each.name}" for each in layers[:-1]]
        if dependents and not cascade:
            raise InputError(f"{name} is needed by {', '.join(dependents)}.\nAdd --cascade to drop them all.")

        doomed_checks = using if layer else [name]
        for check in doomed_checks:
            checks.delete_check(session, check)
        for each in layers:
            storage.drop_view(session, each.view)
            storage.drop_table(session, each)
            links.delete_links(session, each)
            catalogue.delete_layer(session, each)
        return [*doomed_checks, *(each.name for each in layers)]


def _with_descendants(session: Session, layer: StoredLayer) -> list[StoredLayer]:
    """The layer last, after all that derives from it."""
    children = catalogue.derived_from(session, layer)
    return [*(each for child in children for each in _with_descendants(session, child)), layer]
