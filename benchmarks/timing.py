"""Times a call, or a whole command with its peak memory."""

import os
import shutil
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


def measured(*arguments) -> tuple[float, float]:
    """The seconds and the peak megabytes of one of our commands."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", MEASURED, *arguments], stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - start, int(done.stdout.split()[-1]) / 1024


def ogr2ogr(file: Path, layer: str) -> float:
    """The seconds that it takes to load a layer into a table of that name."""
    if not shutil.which("ogr2ogr"):
        sys.exit("The peer ogr2ogr is missing. On Debian: apt-get install gdal-bin")
    options = ["-overwrite", "--config", "PG_USE_COPY", "YES", "-lco", "GEOMETRY_NAME=geom"]
    command = ["ogr2ogr", "-f", "PostgreSQL", mapaccord.db.url(), file, layer, *options]
    return timed(lambda: subprocess.run(command, check=True))


def ours(label: str, *arguments, peer: float | None = None) -> float:
    seconds, megabytes = measured(*arguments)
    ratio = f"  peer {peer:6.1f} s  {seconds / peer:4.1f} x the peer's time" if peer else ""
    print(f"  {label:32}{seconds:6.1f} s  {megabytes:5.0f} MB{ratio}", flush=True)
    return seconds
