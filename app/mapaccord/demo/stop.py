"""What a stop of the tour leaves."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class DemoStop:
    """One capability, shown on generated data."""

    title: str
    summary: str
    report: Path
