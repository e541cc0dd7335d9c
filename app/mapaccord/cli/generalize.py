"""The commands on generalisation."""

from typer import Typer


def add_commands(app: Typer) -> None:
    pass
