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
    """A scratch folder beside `path`, once nobody else is at work in one for it.

    The locks are on the folders themselves, so a kill leaves no lock file behind.
    """
    prefix = f"{_PREFIX}{zlib.crc32(os.fsencode(path.name)):08x}-"
    with scratch_folder(path.parent, prefix) as folder:
        while True:
            with _locked(folder, fcntl.LOCK_EX):
                busy = [other for other in folder.parent.glob(f"{prefix}*") if other != folder and _is_locked(other)]
                if not busy:
                    yield folder
                    return
            # Only after letting go of our own, since the other may be waiting for that.
            with _locked(busy[0], fcntl.LOCK_SH):
                pass


def _is_locked(folder: Path) -> bool:
    with _locked(folder, fcntl.LOCK_SH | fcntl.LOCK_NB) as refused:
        return refused


@contextmanager
def _locked(folder: Path, how: int) -> Iterator[bool]:
    """Yields whether the lock was refused because somebody has it."""
    with ExitStack() as stack:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, how)
            refused = False
        except OSError as error:
            # Otherwise the folder is gone, or another user's, or on a file system without such locks.
            refused = isinstance(error, BlockingIOError)
        yield refused
