"""Times a call, or a whole command with its peak memory."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import mapaccord

# The child reports its own peak: the figure that wait4 gives would include this process's, from the fork.
MEASURED = """
import atexit, re, sys
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
from mapaccord.cli import main
main()
"""


@contextmanager
def workshop():
    """A folder that is thrown away, with an embedded server of its own as the default database."""
    with tempfile.TemporaryDirectory(prefix="mapaccord-bench-") as folder:
        os.environ.pop("MAPACCORD_DB", None)
        os.environ["MAPACCORD_HOME"] = folder
        try:
            yield Path(folder)
        finally:
            mapaccord.db.stop()


def timed(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def ours(label: str, *arguments, peer: float | None = None) -> float:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", MEASURED, *arguments], stdout=subprocess.PIPE, check=True)
    seconds, megabytes = time.perf_counter() - start, int(done.stdout.split()[-1]) / 1024
    ratio = f"  peer {peer:6.1f} s  {seconds / peer:4.1f} x the peer's time" if peer else ""
    print(f"  {label:32}{seconds:6.1f} s  {megabytes:5.0f} MB{ratio}", flush=True)
    return seconds
