"""DE-9IM matrices of pairs of shapes, exact or within a tolerance. No database is involved.

Shapes must be valid and not empty. They may have holes, parts and branches, or mix dimensions
whose parts do not overlap. Z is ignored.
A pair's matrix depends on that pair alone, and swapping the two transposes it.
With a tolerance, a gap or an overlap well under it counts as touching, one well over it is left
alone, and no shape is moved.

Internal: nothing here is part of the public surface.
"""
