"""The command line. It parses and prints; each command is one call to a public function."""

from mapaccord.cli.app import main

__all__ = ["main"]
