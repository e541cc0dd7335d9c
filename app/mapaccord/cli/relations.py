"""The commands on named relations."""

from typer import Typer


def add_commands(app: Typer) -> None:
    pass
