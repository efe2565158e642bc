"""The folder of compiled code, which survives kills and read-only home folders."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path


@contextmanager
def cache_folder(temporary: bool = False) -> Iterator[Path]:
    """The folder, for this process alone while the context lasts.

    The kernel frees the lock when its holder dies, so half-made files found under it are stale.
    """
    folder = Path(_scratch().name) if temporary else _writable_folder()
    with open(folder / "lock", "a") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder


@cache
def _writable_folder() -> Path:
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fe_refuge"
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    return Path(_scratch().name)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="fe_refuge-")
