"""Arrays of subjects: what a check judges, before and after generalisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import shapely

from mapaccord.arrays import Floats, Ints, Mask, Shapes, Texts
from mapaccord.consistency.rules import Change

# For each place, how many metres a unit is along x and along y.
GroundScale: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Subjects:
    """A neighbour that was not generalised is a subject whose derived shape is its source."""

    keys: Texts
    parts: Texts  # The list of source ids where there are several, else None.
    source: Shapes
    derived: Shapes

    def __getitem__(self, chosen: Ints | Mask) -> Self:
        return type(self)(self.keys[chosen], self.parts[chosen], self.source[chosen], self.derived[chosen])

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def change(self) -> Change:
        several = np.fromiter((parts is not None for parts in self.parts), dtype=bool, count=len(self))
        return Change(shapely.get_dimensions(self.source), shapely.get_dimensions(self.derived), several)
