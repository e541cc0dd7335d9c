"""The table of commands."""

from typing import Annotated

import typer

from mapaccord.cli import checks, database, layers
from mapaccord.cli.running import SHARED_FIRST, AsJson, Db, Debug

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mapaccord {version('mapaccord')}")
        raise typer.Exit


@app.callback()
def _shared_options(
    db: Db = None,
    as_json: AsJson = False,
    debug: Debug = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the topological relations that broke when a map was generalised.

    Exit codes: 0 done; 1 done, but --fail-on tripped; 2 bad input; 3 the database or the machine failed.

    \b
    Example:
      mapaccord demo
    """
    SHARED_FIRST.set((db, as_json, debug))


for command in layers.load, layers.layers, layers.link, checks.check, checks.report, layers.export, layers.drop:
    app.command()(command)
app.command()(checks.demo)
app.add_typer(database.app, name="db")


def main() -> None:
    app(prog_name="mapaccord")
