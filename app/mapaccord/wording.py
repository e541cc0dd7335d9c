"""Numbers and names in sentences."""

from collections.abc import Iterable


def counted(count: int, noun: str, plural: str = "") -> str:
    """
    >>> counted(1, "arc"), counted(1200, "mesh", "meshes")
    ('1 arc', '1,200 meshes')
    """
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def listed(names: Iterable[str], *, most: int = 200) -> str:
    """
    >>> listed("abc", most=2), listed([])
    ('a, b and 1 more', 'none')
    """
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more or "none"


def some_of(names: Iterable[str]) -> str:
    """Examples, where `listed` gives all that there are to choose from."""
    return listed(names, most=10)
