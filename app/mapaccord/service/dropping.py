"""Removes a layer or a check."""

from mapaccord.db.connections import Database, transaction
from mapaccord.service import repository


def drop(name: str, *, cascade: bool = False, db: Database = None) -> list[str]:
    """Remove a layer or a check, and return the names of all that went.

    A layer that checks or derived layers depend on goes only with `cascade`, and they go with it.
    So does one that a site offers, though the site stays.
    """
    with transaction(db) as session:
        return repository.drop(session, name, cascade=cascade)
