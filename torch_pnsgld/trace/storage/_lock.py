"""One writer for each folder. The system holds the lock, so a killed process leaves none behind."""

import contextlib
import inspect
import os
import shutil
import weakref
from pathlib import Path
from typing import Any

from ..._warnings import warn
from . import _files

LOCK = ".lock"

# The traces of one process share a folder's lock, because the newer one takes over from the older.
_LOCKS: "weakref.WeakValueDictionary[tuple[int, Path], Any]" = weakref.WeakValueDictionary()


def locked(folder: Path) -> contextlib.ExitStack:
    """Keep other processes from writing to a folder, until the result is closed or dropped."""
    _files.make_folder(folder)
    try:
        return _acquire(folder)
    except _NoLocks as error:
        warn(f"{folder} cannot be locked ({error}). Make sure that no other process writes to it.")
        return contextlib.ExitStack()


def remove_dead_saves(target: Path) -> None:
    """Delete what killed calls of `save` left on their way to this folder. Raise if one is still alive."""
    for folder in target.parent.glob(f".{target.name}.*{_files.UNFINISHED}"):
        with contextlib.suppress(_NoLocks):  # then nothing shows that it is dead
            _acquire(folder).close()
            shutil.rmtree(folder, ignore_errors=True)


class _NoLocks(Exception):
    """Some network file systems have none."""


def _acquire(folder: Path) -> contextlib.ExitStack:
    filelock = _files.library("filelock")
    # Newer releases would fall back on a marker file, which a killed job would leave behind.
    has_fallback = "fallback_to_soft" in inspect.signature(filelock.FileLock.__init__).parameters
    options = {"fallback_to_soft": False} if has_fallback else {}
    lock = filelock.FileLock(folder / LOCK, thread_local=False, **options)
    lock = _LOCKS.setdefault((os.getpid(), folder), lock)
    held = contextlib.ExitStack()
    try:
        held.enter_context(lock.acquire(blocking=False))
    except filelock.Timeout:
        raise FileExistsError(
            f"Another process is writing draws to {folder}. They have not been touched. Stop that process, "
            "call trace.close() in it, or choose a new directory."
        ) from None
    except (NotImplementedError, OSError) as error:
        raise _NoLocks(error) from error
    return held
