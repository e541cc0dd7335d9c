"""Commands as real processes. They are forked from one that has done the slow imports."""

import multiprocessing
import os
import pkgutil
import shlex
import signal
import sys
import tempfile
from pathlib import Path

import mapaccord
from mapaccord.cli import main
from mapaccord.db.connections import connected

WAIT_AT_THE_GATE = "SELECT pg_advisory_xact_lock_shared(7)"
INTERRUPTED = (130, "", "Interrupted.\n")
_PATIENCE_SECONDS = 120  # Only a guard against hanging.

_forks = multiprocessing.get_context("forkserver")
_ours = [module.name for module in pkgutil.walk_packages(mapaccord.__path__, "mapaccord.")]
_forks.set_forkserver_preload(["pytest", *_ours, "numba.np.arraymath", "numba.np.linalg", __name__])


class Command:
    """`prepare` is called in the new process, before the command."""

    def __init__(self, line, prepare=None):
        self._folder = tempfile.TemporaryDirectory()
        self._process = _forks.Process(target=_run, args=(line, dict(os.environ), self._folder.name, prepare))
        self._process.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()
        self._folder.cleanup()

    @property
    def has_ended(self):
        return not self._process.is_alive()

    def send(self, number):
        os.kill(self._process.pid, number)

    def outcome(self):
        """Wait for the exit code, the output and the messages."""
        self._process.join(_PATIENCE_SECONDS)
        return self._process.exitcode, *(Path(self._folder.name, name).read_text() for name in ("1", "2"))


def halt_before_a_file_is_moved():
    def hook(event, arguments):
        if event == "os.rename" and ".mapaccord-" in str(arguments[0]):
            with connected(None) as connection:
                connection.execute(WAIT_AT_THE_GATE)

    sys.addaudithook(hook)


def _run(line, environment, folder, prepare):
    os.environ.clear()
    os.environ.update(environment)
    for stream in 1, 2:
        os.dup2(os.open(Path(folder, str(stream)), os.O_WRONLY | os.O_CREAT), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell has its background jobs ignore it.
    if prepare:
        prepare()
    sys.argv = ["mapaccord", *shlex.split(line)]
    main()
