"""DE-9IM matrices of pairs of shapes, exact or within a tolerance, and their names. No database is involved.

`relating` takes shapes as users have them, and volumes. Everywhere else shapes must be valid and not
empty. They may have holes, parts and branches, or mix dimensions whose parts do not overlap.
Z is ignored, except against a volume.
A pair's matrix depends on that pair alone, and swapping the two transposes it.
With a tolerance, a gap or an overlap well under it counts as touching, one well over it is left
alone, and no shape is moved.

Internal: the public names are exported by `mapaccord` itself.
"""
