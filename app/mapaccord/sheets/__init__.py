"""Sheets."""

__all__: list[str] = []
