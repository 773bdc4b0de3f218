"""Writing a file so that a crash leaves either the old one or the new one."""

import contextlib
import os
import re
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_PATIENCE_SECONDS = (0.05, 0.2, 1.0)


def resolved(path: str | os.PathLike[str]) -> Path:
    """The file that a path leads to now, through `~`, links and the working folder."""
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write, which replaces `path` once it is whole and on the disk."""
    path = resolved(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _replace(new: Path, old: Path) -> None:
    """Windows refuses while any program has the file open, as one that syncs a folder often has."""
    for seconds in _PATIENCE_SECONDS:
        with contextlib.suppress(PermissionError):
            return os.replace(new, old)
        time.sleep(seconds)
    return os.replace(new, old)


def _clear_abandoned(path: Path) -> None:
    """Remove what killed writers of `path` left. A live writer holds a lock on its file."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.\d+\.partial")
    for name in filter(pattern.fullmatch, os.listdir(path.parent)):
        with contextlib.suppress(OSError):
            with open(path.with_name(name), "rb") as file:
                abandoned = _lock(file)
            if abandoned:
                path.with_name(name).unlink()


def _lock(file: BinaryIO) -> bool:
    """Lock a file, and return False if another process has. Windows guards an open one itself."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # of another kind if the file system has no locks
            return not isinstance(error, BlockingIOError)
    return True
