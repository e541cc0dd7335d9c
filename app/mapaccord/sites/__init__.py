"""Sites."""

__all__: list[str] = []
