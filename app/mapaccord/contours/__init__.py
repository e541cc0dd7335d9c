"""Contours."""

__all__: list[str] = []
