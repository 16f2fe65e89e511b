"""One writer for each folder.

The system's lock turns a second writer away, and is freed if its holder is killed. Some file
systems have none, and a lock's file can be deleted. So each writer also signs the folder, and stops
once another has signed it.
"""

import contextlib
import errno
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

LOCK = "lock"
# Not the lock's own file, since closing that anywhere in a process frees the lock.
_SIGNATURE = ".writer"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP

# The system's lock is the whole process's, so threads need one of their own.
_HELD: set[Path] = set()
_HELD_LOCK = threading.Lock()


class Claim(NamedTuple):
    """A writer's right to a folder, which all its ranks share."""

    folder: Path
    signature: str

    def require(self) -> None:
        if (self.folder / _SIGNATURE).read_text() != self.signature:
            raise _taken(self.folder)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Claim]:
    path = folder.resolve() / LOCK
    with _HELD_LOCK:
        if path in _HELD:
            raise _taken(folder)
        _HELD.add(path)
    try:
        with open(path, "ab") as file:
            try:
                _lock(file)
            except (BlockingIOError, PermissionError):
                raise _taken(folder) from None
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
            claim = Claim(folder, uuid.uuid4().hex)
            (folder / _SIGNATURE).write_text(claim.signature)
            yield claim
    finally:
        _HELD.discard(path)


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike flock's, this lock does not pass to a loader's forked workers.
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _taken(folder: Path) -> RuntimeError:
    return RuntimeError(
        f"Another writer is filling the folder {str(folder)!r}. Wait for it, or name another "
        "folder. Under torchrun, pass process_group=."
    )
