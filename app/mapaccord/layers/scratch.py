"""Folders for work in progress, which go even if the process is killed."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# It waits for its input to end, which the system sees to however this process does.
_SWEEPER = ["sh", "-c", 'read -r _; rm -rf -- "$1"', "mapaccord-sweeper"]


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A new, hidden folder in `parent`, or else among the system's temporary files."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".mapaccord-", dir=parent))).absolute()
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            sweeper = subprocess.Popen(
                [*_SWEEPER, folder], stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
            )
            stack.enter_context(sweeper)
            stack.callback(sweeper.kill)
        yield folder
