"""The choices that callers make. Each may be given as its string."""

from enum import StrEnum
from typing import TypeVar

from mapaccord.errors import InputError

_Choice = TypeVar("_Choice", bound=StrEnum)


class Kind(StrEnum):
    """What a query asks of a feature and the region."""

    WITHIN = "within"
    INTERSECTS = "intersects"
    AT = "at"
    NEAR = "near"
    NEAREST = "nearest"


class Outside(StrEnum):
    """What to do with an answer that reaches outside the mesh: flag it and warn, refuse it, or only flag it."""

    FLAG = "flag"
    ERROR = "error"
    IGNORE = "ignore"


def chosen(choices: type[_Choice], value: str) -> _Choice:
    try:
        return choices(value)
    except ValueError:
        label = choices.__name__.lower()
        raise InputError(f"Expected {label} to be one of {', '.join(choices)}, but got {value!r}.") from None
