"""The commands on contours."""

from typer import Typer


def add_commands(app: Typer) -> None:
    pass
