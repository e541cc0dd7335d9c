"""Generalisation."""

__all__: list[str] = []
