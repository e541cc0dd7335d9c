"""The operations that reach across capabilities: loading, attaching, listing, exporting and dropping.

Layers and checks share one set of names, so a name alone says what to export or drop.
"""
