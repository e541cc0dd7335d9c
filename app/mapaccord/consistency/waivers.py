"""Accepting a finding, so that gates ignore it."""

from mapaccord.consistency.repository import upkeep
from mapaccord.db.connections import Database, transaction
from mapaccord.errors import NotFoundError


def waive(
    name: str,
    source_id: str | int,
    other_id: str | int,
    *,
    note: str,
    other_layer: str | None = None,
    db: Database = None,
) -> int:
    """Accept the check's finding on a pair until either feature's geometry changes. Return the waiver's id.

    `other_layer` is needed only if the two ids name a finding in more than one neighbour.
    """
    with transaction(db) as session:
        return upkeep.waive(session, name, str(source_id), str(other_id), note, other_layer)


def unwaive(waiver_id: int, *, db: Database = None) -> None:
    """Withdraw a waiver."""
    if abs(waiver_id) >= 2**31:
        raise NotFoundError(f"There is no waiver {waiver_id}.")
    with transaction(db) as session:
        upkeep.unwaive(session, waiver_id)
