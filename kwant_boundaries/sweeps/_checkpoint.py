"""The checkpoint file: a header line, and then a line for each finished point."""

import errno
import io
import json
import os
import sys
import time
import warnings
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

from ._codec import decode, encode
from ._errors import CheckpointError, StorageError
from ._identity import difference, identify, storable

FORMAT = "kwant_boundaries checkpoint"
VERSION = 1
SYNC_SECONDS = 1.0

_MAGIC = f'{{"format":"{FORMAT}",'.encode()
_open_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()
# By file: its identity, and that of the function when our last sweep of it ended.
_left_as: dict[str, tuple[dict[Any, Any], dict[Any, Any]]] = {}


@dataclass(frozen=True, repr=False, eq=False)
class Checkpoint:
    """The contents of a checkpoint file.

    Attributes
    ----------
    points
        All points of the sweep. One that cannot be stored appears as a digest.
    results
        The finished results, by the index of their point, in increasing order.
    identity
        The values by which the swept function is recognized.
    version
        The version of the file format.
    """

    points: list[Any]
    results: dict[int, Any]
    identity: dict[Any, Any]
    version: int

    @property
    def missing(self) -> list[int]:
        """The indices of the points that have no result yet."""
        return [i for i in range(len(self.points)) if i not in self.results]

    def __repr__(self) -> str:
        return f"<Checkpoint: {len(self.results)} of {len(self.points)} points done>"


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Read a checkpoint, even that of a sweep which is still running.

    Nothing in the file is unpickled or executed, and the file is not changed.

    Parameters
    ----------
    path
        The file that was given to `sweep` as ``checkpoint``.

    Raises
    ------
    CheckpointError
        If the file is not a checkpoint, or is in a newer format.
    """
    path = os.path.expanduser(path)
    with open(path, "rb") as file:
        return _read(file, path)[0]


class Writer:
    """Appends results to an open, locked checkpoint."""

    def __init__(self, file: io.FileIO, path: str, end: int, count: int) -> None:
        self.file, self.path, self.end, self.count = file, path, end, count
        self.synced = time.monotonic()

    def append(self, index: int, result: Any) -> None:
        """Store a result, or raise TypeError if it is of no storable type."""
        try:
            line = _line({"index": index, "result": encode(result)})
        except RecursionError:
            raise TypeError("A checkpoint cannot store a circular result.") from None
        self.write(line)
        self.count += 1
        if time.monotonic() - self.synced > SYNC_SECONDS:
            self.sync()

    def write(self, line: bytes) -> None:
        """Put `line` after the last whole line, over any torn one."""
        with _storage_errors(self.path):
            if self.file.seek(0, os.SEEK_END) != self.end:
                self.file.truncate(self.end)
                self.file.seek(self.end)
            rest = memoryview(line)
            while rest:
                rest = rest[self.file.write(rest) :]
        self.end += len(line)

    def sync(self) -> None:
        with _storage_errors(self.path):
            os.fsync(self.file.fileno())
        self.synced = time.monotonic()


@contextmanager
def open_checkpoint(
    path: str | os.PathLike[str], func: Callable[[Any], Any], points: list[Any]
) -> Iterator[tuple[Writer, dict[int, Any]]]:
    """Create or resume a checkpoint, and yield its writer and its results."""
    path = os.path.expanduser(path)
    identity, points = identify(func), storable(points)
    key = os.path.realpath(path)
    header = _line(
        {
            "format": FORMAT,
            "version": VERSION,
            "identity": encode(identity),
            "points": encode(points),
        }
    )
    if os.path.exists(path) and not os.path.isfile(path):
        raise CheckpointError(
            f"The checkpoint {path} is a directory or a device. Give a file name."
        )
    with _storage_errors(path):
        file = io.FileIO(path, "a+")
    with file:
        _lock(file, path)
        with open(file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            start = reader.read(len(header))
            # The file is new, or this sweep was stopped while writing its header.
            if len(start) < len(header) and header.startswith(start):
                stored, end = None, 0
            else:
                reader.seek(0)
                stored, end = _read(reader, path)
                # What the function did to its own variables is part of the sweep.
                if _is_left_as(key, stored.identity, identity):
                    identity = stored.identity
                _check_match(stored, identity, points, path)

        results = {} if stored is None else stored.results
        writer = Writer(file, path, end, len(results))
        if stored is None:
            writer.write(header)
        try:
            yield writer, results
        finally:
            # By now the results are in memory, and worth more than this error.
            try:
                writer.sync()
            except StorageError as error:
                warnings.warn(str(error), RuntimeWarning, stacklevel=2)
            if not hasattr(func, "checkpoint_identity"):
                with suppress(TypeError):
                    _left_as[key] = identity, identify(func)


def _is_left_as(key: str, *identities: dict[Any, Any]) -> bool:
    return not difference(_left_as.get(key), identities, "identity", exact=True)


def _check_match(
    stored: Checkpoint, identity: dict[Any, Any], points: list[Any], path: str
) -> None:
    found = difference(stored.points, points, "points", exact=True) or difference(
        stored.identity, identity, "identity", exact=False
    )
    if found:
        raise CheckpointError(
            f"The checkpoint {path} belongs to another sweep: {found}. It was left "
            "untouched. Choose another path, or delete the file to start afresh."
        )


def _line(record: dict[str, Any]) -> bytes:
    """Return a line of JSON that ends in the checksum of what comes before."""
    body = json.dumps(record, separators=(",", ":"), allow_nan=False).encode()[:-1]
    return body + _ending(body)


def _ending(body: bytes) -> bytes:
    return b',"crc32":"%08x"}\n' % zlib.crc32(body)


def _intact(line: bytes) -> bool:
    return line.endswith(_ending(line[: -len(_ending(b""))]))


def _read(file: IO[bytes], path: str) -> tuple[Checkpoint, int]:
    """Return the contents of a file, and the offset after its last intact line."""
    if file.read(len(_MAGIC)) != _MAGIC:
        raise CheckpointError(
            f"{path} is not a checkpoint, and was left untouched. Choose another path."
        )
    line = _MAGIC + file.readline()
    header: dict[str, Any] = {}
    with suppress(ValueError):
        header = json.loads(line)
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise CheckpointError(
            f"The checkpoint {path} has format version {version}, but this release "
            f"reads only up to version {VERSION}. Upgrade kwant_boundaries."
        )
    try:
        if version != VERSION or not _intact(line):
            raise ValueError("The checksum or the version is wrong.")
        identity, points = decode(header["identity"]), decode(header["points"])
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(
            f"The first line of the checkpoint {path} is damaged, so its sweep is "
            "unknown. It was left untouched. Delete it, or choose another path."
        ) from error

    results = {}
    end = offset = len(line)
    for line in file:
        offset += len(line)
        # The point of a torn or damaged line is simply missing.
        if _intact(line):
            end = offset
            with suppress(KeyError, TypeError, ValueError):
                record = json.loads(line)
                if record["index"] in range(len(points)):
                    results[record["index"]] = decode(record["result"])
    return Checkpoint(points, dict(sorted(results.items())), identity, VERSION), end


def _lock(file: io.FileIO, path: str) -> None:
    """Keep other sweeps out until the file is closed or this process dies."""
    if sys.platform == "win32":
        return
    import fcntl

    _open_files.add(file)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise CheckpointError(
            f"The checkpoint {path} is in use by another sweep. Wait for that one to "
            "end, or choose another path."
        ) from None
    except OSError as error:
        warnings.warn(
            f"The checkpoint {path} cannot be locked ({error.strerror}). Make sure "
            "that no other sweep uses it.",
            RuntimeWarning,
            stacklevel=2,
        )


@contextmanager
def _storage_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as cause:
        full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check its directory and permissions"
        error = StorageError(
            f"The checkpoint {path} cannot be written: {cause.strerror or cause}. "
            f"{remedy}, and repeat the call."
        )
        error.errno = cause.errno
        raise error from cause


def _close_after_fork() -> None:
    """A forked worker must not keep the lock alive after its parent is killed."""
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_after_fork)
