"""Consistency across scales: which relations broke when a map was generalised.

Lineage says which source features each derived feature stands for. A *subject* is one source, or
several that became one, with all that was derived from it. A check takes every subject and every
neighbour that are in contact before or after, compares the two relations, and stores one verdict
for the pair. A feature with no counterpart has no verdicts; it is listed and counted instead.

`rules`, `judging`, `trouble` and `aggregates` are pure, and `checking` feeds them tile by tile from
`repository`. They have twins in `sql/`, so that triggers need no Python. Lineage, and the upkeep of
verdicts after an edit, exist in `sql/` alone.

Internal: the public names are exported by `mapaccord` itself.
"""
