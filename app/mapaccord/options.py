"""Takes callers' options in the forms that they come in, and refuses bad ones in the same words everywhere."""

import math
from collections.abc import Iterable
from enum import StrEnum
from typing import Self

from mapaccord.errors import InputError


class Choice(StrEnum):
    """A choice that may be given as its string."""

    @classmethod
    def _missing_(cls, value: object) -> Self:
        raise InputError(f"Expected {cls.__name__.lower()} to be one of {', '.join(cls)}, but got {value!r}.")


def as_list(names: Iterable[str] | str | None) -> list[str]:
    """
    >>> as_list("roads"), as_list(None)
    (['roads'], [])
    """
    return [names] if isinstance(names, str) else list(names or [])


def measure(option: str, value: float, *, zero: bool = False) -> float:
    """A length or an area: finite, and more than 0 unless `zero` is allowed."""
    if not (math.isfinite(value) and (value > 0 or (zero and value == 0))):
        raise InputError(f"Expected {option} to be {'0 or more' if zero else 'more than 0'}, but got {value}.")
    return float(value)
