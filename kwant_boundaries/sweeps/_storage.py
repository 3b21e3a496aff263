"""A locked file that loses no whole line, whenever its process dies."""

import errno
import io
import os
import shutil
import sys
import time
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ._checkpoint import is_intact, lines
from ._errors import StorageError, refusal

SYNC_SECONDS = 1.0

_open_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


class Storage:
    """An open checkpoint. Other sweeps are kept out until it is closed."""

    def __init__(self, path: str) -> None:
        if os.path.exists(path) and not os.path.isfile(path):
            raise refusal(path, "is a directory or a device")
        self.path, self.synced = path, time.monotonic()
        self.file = self._open(path)

    def read(self) -> bytes:
        """Return the contents."""
        with self._errors():
            self.file.seek(0)
            return self.file.readall()

    def mend(self, data: bytes) -> None:
        """End the last line of the contents if it is whole, and drop it if not."""
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if any(map(is_intact, lines(data[end:]))):
            self.append(b"\n")
        elif data[end:]:
            with self._errors():
                self.file.truncate(end)

    def append(self, line: bytes) -> None:
        """Put `line` at the end."""
        with self._errors():
            _write(self.file, line)
            if time.monotonic() - self.synced > SYNC_SECONDS:
                os.fsync(self.file.fileno())
                self.synced = time.monotonic()

    def replace(self, data: bytes) -> None:
        """Swap the contents at once: the file holds all the old or all the new."""
        path = os.path.realpath(self.path)
        new = self._open(draft := f"{path}.migrating")
        try:
            with self._errors():
                new.truncate(0)
                _write(new, data)
                os.fsync(new.fileno())
                with suppress(OSError):
                    shutil.copymode(path, draft)
                if sys.platform == "win32":  # It renames no open file.
                    new.close()
                    self.file.close()
                os.replace(draft, path)
        except BaseException:
            new.close()
            with suppress(OSError):
                os.remove(draft)
            raise
        self.file.close()
        self.file = self._open(path) if new.closed else new

    def close(self) -> None:
        # By now the results are in memory, and worth more than an error.
        try:
            with self.file, self._errors():
                os.fsync(self.file.fileno())
        except (StorageError, ValueError) as error:
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)

    def _open(self, path: str) -> io.FileIO:
        with self._errors():
            file = io.FileIO(path, "a+")
        if sys.platform == "win32":
            return file
        import fcntl

        _open_files.add(file)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                raise BlockingIOError  # Another sweep has just replaced it.
        except BlockingIOError:
            file.close()
            remedy = "Wait for that one to end, or choose"
            raise refusal(path, "is in use by another sweep", remedy) from None
        except OSError as error:
            warnings.warn(
                f"The checkpoint {path} cannot be locked ({error.strerror}). Make sure "
                "that no other sweep uses it.",
                RuntimeWarning,
                stacklevel=2,
            )
        return file

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as cause:
            full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            folder = os.path.dirname(os.path.abspath(self.path))
            remedy = f"Check its directory, {folder}, and the permissions"
            error = StorageError(
                f"The checkpoint {self.path} cannot be written: {cause.strerror}. "
                f"{'Free some space' if full else remedy}, and repeat the call."
            )
            error.errno = cause.errno
            raise error from cause


def _write(file: io.FileIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _close_after_fork() -> None:
    """A forked worker must not keep the lock alive after its parent is killed."""
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_after_fork)
