"""The system account that runs the embedded server. PostgreSQL refuses to run as root."""

import os
import pwd
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Self

from mapaccord.errors import DatabaseError


@dataclass
class ServerAccount:
    name: str
    uid: int
    gid: int
    _open_folders: list[int] = field(default_factory=list)

    @classmethod
    def for_this_user(cls) -> Self:
        if os.geteuid() != 0:
            return cls(os.environ.get("USER", "who runs mapaccord"), os.geteuid(), os.getegid())
        for name in ("postgres", "nobody"):
            with suppress(KeyError):
                entry = pwd.getpwnam(name)
                return cls(name, entry.pw_uid, entry.pw_gid)
        raise DatabaseError("PostgreSQL does not run as root, and there is no user postgres or nobody.")

    @property
    def _is_borrowed(self) -> bool:
        return self.uid != os.geteuid()

    def hand_over(self, folder: Path) -> None:
        if self._is_borrowed:
            os.chown(folder, self.uid, self.gid, follow_symlinks=False)

    @contextmanager
    def reaching(self, *folders: Path) -> Iterator[list[Path]]:
        """Paths by which programs started with `run` get to folders that this account owns.

        Those may lie under /root, which the account cannot cross. An inherited descriptor leads
        straight there, so no permission of the user's has to be loosened.
        """
        if not self._is_borrowed or not Path("/proc/self/fd").is_dir():
            yield list(folders)
            return
        self._open_folders = [os.open(folder, os.O_RDONLY | os.O_NOFOLLOW) for folder in folders]
        try:
            yield [Path(f"/proc/self/fd/{number}") for number in self._open_folders]
        finally:
            while self._open_folders:
                os.close(self._open_folders.pop())

    def run(self, command: Sequence[str | Path], *, data: Path, log: IO[bytes]) -> bool:
        """Run one of PostgreSQL's programs on the cluster in `data`, and say whether it succeeded."""
        identity: dict[str, Any] = {"user": self.uid, "group": self.gid, "extra_groups": []}
        # PGDATA and not -D, which pg_ctl would pass through a shell unescaped.
        environment = {"PATH": os.environ.get("PATH", os.defpath), "LC_ALL": "C", "PGDATA": str(data)}
        finished = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd="/",
            env=environment,
            pass_fds=self._open_folders,
            start_new_session=True,
            check=False,
            **(identity if self._is_borrowed else {}),
        )
        return finished.returncode == 0
