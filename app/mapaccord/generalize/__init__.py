"""Derives a smaller scale from a layer, and chooses among several such versions.

`collapse`, `simplify` and `aggregate` each store a derived layer with its lineage, ready to check.
They work on the source's shapes: flat, and repaired where invalid. A feature without a geometry is
left out, and counted as omitted. Lengths are metres on the ground, in any coordinate system.

What becomes of a feature depends only on the features near it. So the work is done tile by tile,
here or on a Dask scheduler, and the result does not depend on the tiles.

`rank` checks each version of one source, and orders them by the hybrid method.

`collapsing`, `simplifying`, `aggregating` and all that they import are pure. `tiling` feeds them from
`repository`.
"""

from mapaccord.generalize.operators import Generalized, aggregate, collapse, simplify
from mapaccord.generalize.ranking import RankedVersion, Ranking, rank

__all__ = ["Generalized", "RankedVersion", "Ranking", "aggregate", "collapse", "rank", "simplify"]
