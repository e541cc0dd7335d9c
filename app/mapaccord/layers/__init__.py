"""The catalogue of layers, and reading and writing vector files.

A layer keeps its features as they were loaded: in their own coordinate system, with Z and M, and
with every attribute. Each feature has an id, as text, that is unique in the layer. An invalid
geometry is stored as it is, beside a repaired one for judging. Null and empty geometries are
stored as NULL and counted.

Internal: the public names are exported by `mapaccord` itself.
"""
