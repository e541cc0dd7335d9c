"""Folders for work in progress, which go even if the process is killed."""

import fcntl
import os
import subprocess
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = ".mapaccord-"
# It waits for its input to end, which the system sees to however this process does.
_SWEEPER = ["sh", "-c", 'read -r _; rm -rf -- "$1"', "mapaccord-sweeper"]


@contextmanager
def scratch_folder(parent: Path | None = None, prefix: str = _PREFIX) -> Iterator[Path]:
    """A new, hidden folder in `parent`, or else among the system's temporary files."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=prefix, dir=parent))).absolute()
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            sweeper = subprocess.Popen(
                [*_SWEEPER, folder], stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
            )
            stack.enter_context(sweeper)
            stack.callback(sweeper.kill)
        yield folder


@contextmanager
def scratch_in_turn(path: Path) -> Iterator[Path]:
    """A scratch folder beside `path`, once those who asked earlier are done with theirs.

    The folders themselves are the queue, so a kill leaves no lock file behind.
    """
    prefix = f"{_PREFIX}{zlib.crc32(os.fsencode(path.name)):08x}-"
    with ExitStack() as stack:
        with _locked(path.parent):
            earlier = list(path.parent.glob(f"{prefix}*"))
            folder = stack.enter_context(scratch_folder(path.parent, prefix))
            stack.enter_context(_locked(folder))
        for other in earlier:
            with _locked(other):
                pass
        yield folder


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):  # It is gone, or another user's, or on a file system without such locks.
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
