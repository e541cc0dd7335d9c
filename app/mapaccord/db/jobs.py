"""Runs tile-wise work, here or on a Dask scheduler. The code of a tile is the same for both.

Here, tiles run in threads that share the caller's transaction. On a scheduler, each runs in a
transaction of a worker's own, which also records that it is done: so it is done exactly once,
whichever worker dies, and a run that was interrupted goes on where it stopped.
"""

import hashlib
import itertools
import logging
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

from psycopg import sql

from mapaccord.db.connections import transaction
from mapaccord.db.scheduler import Scheduler, Url
from mapaccord.db.session import Session, in_schema
from mapaccord.errors import DatabaseError
from mapaccord.progress import progress_bar

TileWork: TypeAlias = Callable[[Session, int], None]

_log = logging.getLogger("mapaccord")
_MOST_THREADS = 4  # More would only wait for the one connection.


class Job:
    """Work in the caller's transaction. Its working tables are temporary."""

    def __init__(self, session: Session) -> None:
        self._session, self._prefix = session, f"_work_{uuid.uuid4().hex[:12]}_"
        self._tables: list[sql.Identifier] = []

    def table(self, role: str, *, lasting: bool = False) -> sql.Identifier:
        """The name for a working table. It goes when the job ends, unless it is `lasting` and was renamed."""
        self._tables.append(sql.Identifier("mapaccord" if lasting else "pg_temp", self._prefix + role))
        return self._tables[-1]

    def once(self, stage: str, work: Callable[[Session], object]) -> None:
        """Do what later tiles depend on, such as making the working tables."""
        work(self._session)

    def each(self, stage: str, tiles: Sequence[int], work: TileWork, *, label: str) -> None:
        """Do every tile, in no fixed order. `work` must be picklable, and leaves its result in a table."""
        with progress_bar(label, len(tiles)) as advance:
            for _ in self._run(stage, tiles, work):
                advance(1)

    def end(self) -> None:
        for table in self._tables:
            self._session.run(sql.SQL("DROP TABLE IF EXISTS {}").format(table))

    def _run(self, stage: str, tiles: Sequence[int], work: TileWork) -> Iterator[None]:
        # One more than the cores, since one is usually waiting for the database.
        with self._session.threads(min((os.cpu_count() or 1) + 1, _MOST_THREADS)) as threads:
            for done in as_completed([threads.submit(work, self._session, tile) for tile in tiles]):
                if done.exception():
                    # The failure of one statement fails those of all other threads.
                    raise self._session.failure or done.exception() from None  # type: ignore[misc]
                yield None


class SharedJob(Job):
    """Work on a scheduler. Its steps are committed as they are done, and see only what is committed."""

    def __init__(self, session: Session, scheduler: Scheduler, job_id: int) -> None:
        super().__init__(session)
        self._scheduler, self._id = scheduler, job_id

    def table(self, role: str, *, lasting: bool = False) -> sql.Identifier:
        return in_schema(f"_job_{self._id}_{role}")

    def once(self, stage: str, work: Callable[[Session], object]) -> None:
        _Step(self._scheduler.url, self._id, stage, lambda session, _: work(session))(0)

    def end(self) -> None:
        self._session.run("DELETE FROM mapaccord.job WHERE id = %s", [self._id])

    def _run(self, stage: str, tiles: Sequence[int], work: TileWork) -> Iterator[None]:
        query = "SELECT tile FROM mapaccord.job_step WHERE job_id = %s AND stage = %s"
        done = set(self._session.column(query, [self._id, stage]))
        if done:
            _log.warning("Resuming an interrupted run: %d of %d tiles are done.", len(done), len(tiles))
        yield from itertools.repeat(None, len(done))
        step = _Step(self._scheduler.url, self._id, stage, work)
        yield from self._scheduler.run(step, [tile for tile in tiles if tile not in done])


@contextmanager
def job_for(
    session: Session, name: str, scheduler: Scheduler | None, *, fingerprint: Callable[[Session], object]
) -> Iterator[Job]:
    """The job that makes a layer or check, whose name and inputs the session has locked.

    The repr of `fingerprint` must change with the settings and with the state of the inputs.
    """
    if scheduler is None:
        session.run("DELETE FROM mapaccord.job WHERE name = %s", [name])
        job = Job(session)
    else:
        job = SharedJob(session, scheduler, _resume_or_start(session, scheduler.url, name, fingerprint))
    yield job
    job.end()


def _resume_or_start(session: Session, url: Url, name: str, fingerprint: Callable[[Session], object]) -> int:
    with transaction(url.text) as committed:
        ours, theirs = (hashlib.sha256(repr(fingerprint(each)).encode()).hexdigest() for each in (session, committed))
        if ours != theirs:
            raise DatabaseError(f"The layers for {name} were edited just as the run started. Run it again.")
        committed.run("DELETE FROM mapaccord.job WHERE name = %s AND fingerprint <> %s", [name, ours])
        committed.run(
            "INSERT INTO mapaccord.job (name, fingerprint) VALUES (%s, %s) ON CONFLICT DO NOTHING", [name, ours]
        )
        return int(committed.value("SELECT id FROM mapaccord.job WHERE name = %s", [name]))


@dataclass(frozen=True)
class _Step:
    url: Url
    job_id: int
    stage: str
    work: Callable[[Session, int], object]

    def __call__(self, tile: int) -> None:
        with transaction(self.url.text) as session:
            # This waits for any other worker that is on the same tile, and then knows whether it finished.
            claim = "INSERT INTO mapaccord.job_step VALUES (%s, %s, %s) ON CONFLICT DO NOTHING"
            if session.run(claim, [self.job_id, self.stage, tile]):
                self.work(session, tile)
