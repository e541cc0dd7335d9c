"""A Dask scheduler and its workers, as processes on loopback."""

import json
import subprocess
import sys
from pathlib import Path

from distributed import Client

from tests.bench import wait_until


class DaskCluster:
    def __init__(self, folder):
        self._folder, self.workers, file = folder, [], folder / "scheduler.json"
        on_loopback = ["--port=0", "--dashboard-address=127.0.0.1:0"]
        self._scheduler = self._start("scheduler", *on_loopback, f"--scheduler-file={file}")
        self.address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]

    def replenish(self, count=2):
        options = ["--nthreads=1", "--no-nanny", "--dashboard-address=127.0.0.1:0", f"--local-directory={self._folder}"]
        while len(self.workers) < count:
            self.workers.append(self._start("worker", self.address, *options))
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=90)

    def kill_a_worker(self):
        worker = self.workers.pop(0)
        worker.kill()
        worker.wait()

    def close(self):
        for process in [*self.workers, self._scheduler]:
            process.kill()
            process.wait()

    def _start(self, role, *arguments):
        command = [sys.executable, "-m", "dask", role, "--host=127.0.0.1", "--no-dashboard", *arguments]
        with (self._folder / "log").open("a") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd=Path(__file__).parents[1])
