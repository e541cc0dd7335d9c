"""Looking names up among those that exist, and making names fit."""

from collections.abc import Iterable, Sequence

from mapaccord.errors import NotFoundError

LONGEST_NAME = 57  # PostgreSQL's 63 bytes, less the prefix of the view's name.
_MOST_LISTED = 200


def position_of(wanted: str, names: Sequence[str]) -> int | None:
    """Where a name stands: spelt exactly so, or else in another letter case if that leaves no doubt."""
    if wanted in names:
        return names.index(wanted)
    alike = [position for position, name in enumerate(names) if name.casefold() == wanted.casefold()]
    return alike[0] if len(alike) == 1 else None


def not_found(kind: str, wanted: str, holder: str, existing: Iterable[str]) -> NotFoundError:
    return NotFoundError(f"{holder} has no {kind} named {wanted!r}.\nIt has: {listed(existing)}.")


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more or "none"


def made_distinct(names: Iterable[str], *, taken: Iterable[str] = (), longest: int = 63) -> list[str]:
    """The names cut to a number of bytes, and numbered where they would clash in any letter case.

    >>> made_distinct(["geom", "population_2020", "population_2021"], taken=["geom"], longest=10)
    ['geom_1', 'population', 'populati_1']
    """
    used, distinct = {name.casefold() for name in taken}, []
    for name in names:
        number, suffix = 0, ""
        while (short := shortened(name or "field", longest - len(suffix)) + suffix).casefold() in used:
            number += 1
            suffix = f"_{number}"
        used.add(short.casefold())
        distinct.append(short)
    return distinct


def shortened(text: str, most_bytes: int) -> str:
    return text.encode()[:most_bytes].decode(errors="ignore")
