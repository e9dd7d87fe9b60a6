"""One run at a time in a folder. The operating system holds the locks, so a killed run leaves none."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from pyspacrt._checks import InputError

IS_WINDOWS = sys.platform == "win32"
_RETRIES = 10
"""The last shard to leave holds the lock alone for an instant, which must not turn away one that is arriving."""


@contextlib.contextmanager
def folder_lock(folder: Path, shard: tuple[int, int] | None) -> Iterator[None]:
    """A whole run, or a merge, needs the folder to itself. Shards share it, but no shard may run twice at once."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the output needs a folder.")
    is_new = not folder.exists()
    try:
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(_locked(folder / ".pyspacrt.lock", is_shared=shard is not None))
                if shard:
                    held.enter_context(_locked(folder / f".pyspacrt-{shard[0]}-of-{shard[1]}.lock"))
            except BlockingIOError:
                raise InputError(
                    f"Another run is writing to {folder}. Wait for it to end, or choose another --out folder."
                ) from None
            yield
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if the run wrote nothing


def manifest_lock(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Shards take turns to read and write the manifest."""
    return _locked(folder / ".pyspacrt-manifest.lock", waits=True)


@contextlib.contextmanager
def _locked(path: Path, is_shared: bool = False, waits: bool = False) -> Iterator[None]:
    """Raises BlockingIOError if another holds the lock. The last holder removes the file."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "a+b") as file:
            is_held = _take(file, is_shared, waits)
            if not is_held:
                warnings.warn(
                    f"{path.parent} is on a file system without locks, so start no second run in it.", stacklevel=2
                )
            elif not _still_named(file.fileno(), path):
                continue  # Its last holder removed it while we were opening it.
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    _take(file, is_shared=False, waits=False)
                    if _still_named(file.fileno(), path):
                        path.unlink()
            break
    if IS_WINDOWS:
        with contextlib.suppress(OSError):  # There an open file cannot be removed, so only the last holder succeeds.
            path.unlink()


def _take(file: IO[bytes], is_shared: bool, waits: bool) -> bool:
    """False if the system has no such locks."""
    lock = _lock_by_library if IS_WINDOWS else _flock
    try:
        for _ in range(_RETRIES if is_shared else 0):
            with contextlib.suppress(BlockingIOError):
                lock(file, is_shared, waits)
                return True
            time.sleep(0.05)
        lock(file, is_shared, waits)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True


def _flock(file: IO[bytes], is_shared: bool, waits: bool) -> None:
    import fcntl

    fcntl.flock(file.fileno(), (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | (0 if waits else fcntl.LOCK_NB))


def _lock_by_library(file: IO[bytes], is_shared: bool, waits: bool) -> None:
    import portalocker

    flags = portalocker.LOCK_SH if is_shared else portalocker.LOCK_EX
    while True:
        try:
            portalocker.lock(file, flags | portalocker.LOCK_NB)
            return
        except portalocker.AlreadyLocked:
            if not waits:
                raise BlockingIOError from None
            time.sleep(0.05)  # Windows gives up its own wait after ten seconds.
        except portalocker.LockException as error:
            raise OSError(error) from None


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
