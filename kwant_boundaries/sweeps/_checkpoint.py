"""The file of a checkpoint: lines of JSON, each a header or one result.

Results are only ever appended, and each line ends in its own checksum. So a process
that dies loses at most the line that it was writing, and files can be joined with
``cat``. Each line names its job, which is the run that began the file. The manual's
page on sweeps lists the fields.
"""

import codecs
import errno
import io
import json
import os
import re
import shutil
import sys
import time
import weakref
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from .._warnings import CheckpointWarning, warn
from ..results import UnknownClassError, UnstorableError, decode, encode
from ._comparison import canonical, differences
from ._errors import CheckpointError, StorageError, refusal

FORMAT = "kwant_boundaries checkpoint"
# Version 3 adds the package's own results. Only a line that holds one is marked with
# it, so older releases go on reading every file that they are able to.
VERSION = 3
_PLAIN_VERSION = 2
_TAGS_OF_VERSION_3 = re.compile(rb'"(object|params|site|tinyarray)":')
_HEADER_START = f'{{"format":"{FORMAT}",'.encode()
# Forcing each line to the disk would slow a sweep of quick points.
_SYNC_SECONDS = 1.0

# A point's canonical text, and how many equal points came before it.
Key = tuple[str, int]

_open_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


@dataclass(frozen=True, repr=False, eq=False)
class Checkpoint:
    """The contents of a checkpoint file.

    Attributes
    ----------
    points : list
        All points that were ever asked for, in the order of first appearance. One
        that cannot be stored appears as a digest.
    results : dict
        The finished results, by the index of their point, in increasing order.
    identity : dict
        The values by which the swept function is recognized.
    version : int
        The version of the file format.

    Examples
    --------
    >>> kb.sweep(abs, [-2, 3], checkpoint="two.jsonl")
    [2, 3]
    >>> stored = kb.sweeps.load_checkpoint("two.jsonl")
    >>> stored.points, stored.missing
    ([-2, 3], [])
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
    path : str or path-like
        The name of the file.

    Returns
    -------
    checkpoint : Checkpoint
        The points, and the results that are finished.

    Raises
    ------
    CheckpointError
        If the file is no checkpoint, is in a newer format, or was joined from
        different studies.

    Examples
    --------
    >>> squares = kb.sweep(lambda x: x**2, [2, 3], checkpoint="squares.jsonl")
    >>> kb.sweeps.load_checkpoint("squares.jsonl").results
    {0: 4, 1: 9}
    """
    path = os.path.expanduser(os.fsdecode(path))
    if not (jobs := read(Path(path).read_bytes(), path)):
        raise refusal(path, "is not a checkpoint yet: it has no whole line")
    points = {key: point for job in jobs for key, point in job.points.items()}
    records = {key: each for job in jobs for key, each in job.records.items()}
    results = {i: records[key].result for i, key in enumerate(points) if key in records}
    version = max(job.version for job in jobs) if all(job.kind for job in jobs) else 1
    return Checkpoint(list(points.values()), results, jobs[-1].identity, version)


class Record(NamedTuple):
    """A result, with the time that it took and the digest of what was solved."""

    result: Any
    seconds: float = 0
    digest: object = None


@dataclass(eq=False)
class Job:
    """All that was written to one file, before any joining.

    Attributes
    ----------
    kind
        What ``identity`` describes: a ``"system"`` of one of the package's sweeps, a
        user's ``"function"``, or what that has ``"declared"``. None in version 1.
    release
        The `release` of the package that computed ``identity``, if it is known.
    changing
        The entries of the identity that the function itself was seen to change.
    """

    name: str
    kind: str | None = None
    identity: dict[str, object] = field(default_factory=dict)
    release: str | None = None
    version: int = _PLAIN_VERSION
    changing: set[str] = field(default_factory=set)
    points: dict[Key, object] = field(default_factory=dict)
    records: dict[Key, Record] = field(default_factory=dict)

    def header(self, points: Iterable[object]) -> bytes:
        """Return the line that announces a sweep over `points`."""
        return _line(
            format=FORMAT,
            version=_PLAIN_VERSION,
            job=self.name,
            kind=self.kind,
            release=self.release,
            identity=encode(self.identity),
            points=encode(list(points)),
        )

    def line(self, key: Key, record: Record, changing: Iterable[str] = ()) -> bytes:
        """Return the line of one result, or raise TypeError if it is not storable."""
        values = {"point": self.points[key], "result": record.result}
        rest = {"repeat": key[1] or None, "changing": sorted(changing) or None}
        values |= {n: v for n, v in (record._asdict() | rest).items() if v is not None}
        try:
            fields = {name: encode(value) for name, value in values.items()}
        except RecursionError:
            raise TypeError("A checkpoint cannot store a circular result.") from None
        except UnstorableError as error:
            raise TypeError(
                f"A checkpoint cannot store {error}. Return None, numbers, strings, "
                "NumPy arrays of numbers or results of this package, or plain tuples, "
                "lists and dicts of them."
            ) from None
        line = _line(job=self.name, **fields)
        if _TAGS_OF_VERSION_3.search(line):
            return _line(job=self.name, version=VERSION, **fields)
        return line

    def dump(self, changing: Iterable[str]) -> bytes:
        """Return the header and all results."""
        results = (self.line(*item, changing) for item in self.records.items())
        return self.header(self.points.values()) + b"".join(results)

    def note(self, changing: Iterable[str]) -> bytes:
        """Return a line that only adds to ``changing``."""
        return _line(job=self.name, changing=sorted(changing))


def keyed(points: Iterable[object]) -> dict[Key, object]:
    """Return storable points by their keys."""
    seen: Counter[str] = Counter()
    found = {}
    for point in points:
        text = canonical(point)
        found[text, seen[text]] = point
        seen[text] += 1
    return found


def read(data: bytes, path: str) -> list[Job]:
    """Return the jobs in a file, or none if it ends within its first line."""
    whole = list(_lines(data))
    if data and not (
        whole and _HEADER_START.startswith(whole[0][: len(_HEADER_START)])
    ):
        raise refusal(path, "is not a checkpoint")
    cause = "has a damaged header, so the study of its results is unknown"
    damaged = refusal(path, cause, "Restore it from a copy, or choose")
    jobs: dict[str | None, Job] = {}
    # In version 1, a result belongs to the header above it, and names its index.
    above, keys = None, list[Key]()
    for number, line in enumerate(whole):
        fields = _parse(line, path)
        try:
            if not fields:  # The point of a torn or damaged line is simply missing.
                if b'"identity":' in line:
                    above = None
            elif "format" in fields:  # A header. In version 1 it has no name.
                above = fields.get("job", f"{zlib.crc32(data):08x}-{number}")
                job = jobs.setdefault(above, Job(above))
                job.kind, job.identity = fields.get("kind"), decode(fields["identity"])
                job.release = fields.get("release")
                keys = list(points := keyed(decode(fields["points"])))
                job.points |= points
            elif "index" in fields:  # A result of version 1.
                record = Record(decode(fields["result"]))
                jobs[above].records[keys[fields["index"]]] = record
            else:
                job = jobs[fields["job"]]
                job.version = max(job.version, fields.get("version", 0))
                job.changing.update(fields.get("changing", ()))
                if "result" in fields:
                    point = decode(fields["point"])
                    key = canonical(point), fields.get("repeat", 0)
                    record = Record(
                        **{n: decode(fields[n]) for n in Record._fields if n in fields}
                    )
                    job.points[key], job.records[key] = point, record
        except UnknownClassError as error:
            cause = f"holds {error}, which this release does not know"
            raise refusal(path, cause, "Upgrade kwant_boundaries, or choose") from None
        except (LookupError, TypeError, ValueError) as error:
            raise damaged from error
    if not jobs and (len(whole) > 1 or data.endswith(b"\n")):
        raise damaged
    _check_one_study([job for job in jobs.values() if job.records], path)
    return list(jobs.values())


def _lines(data: bytes) -> Iterator[bytes]:
    """Yield the lines of a file, whatever an editor or ``cat`` has done to them."""
    if is_utf16(data):
        data = data.decode("utf-16", "replace").encode()
    # The last line of a file that was joined to another may have no end.
    data = data.replace(codecs.BOM_UTF8, b"").replace(
        _HEADER_START, b"\n" + _HEADER_START
    )
    return filter(None, (line.strip(b" \t\0\x1a") for line in data.splitlines()))


def is_utf16(data: bytes) -> bool:
    """Tell whether a file is in the encoding of PowerShell's ``>``."""
    return data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def _check_one_study(jobs: list[Job], path: str) -> None:
    """Refuse a file whose jobs have different identities."""
    ignored = {name for job in jobs for name in job.changing}
    firsts: dict[bool, Job] = {}
    for job in jobs:
        first = firsts.setdefault(bool(job.kind), job)  # Each version has its own.
        for name, reason in differences(first.identity, job.identity, job.kind).items():
            # Version 1 probed H at the points of the job.
            if name not in ignored and (job.kind or "['Hamiltonian']" not in name):
                cause = f"was joined from different studies: {reason}"
                raise refusal(path, cause, "Use the files one by one, or choose")


def _line(**fields: object) -> bytes:
    """Return a line of JSON that ends in the checksum of what comes before."""
    body = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()[:-1]
    return body + _ending(body) + b"\n"


def _ending(body: bytes) -> bytes:
    return b',"crc32":"%08x"}' % zlib.crc32(body)


def _is_intact(line: bytes) -> bool:
    """Tell whether a line agrees with its checksum."""
    return line.endswith(_ending(line[: -len(_ending(b""))]))


def _parse(line: bytes, path: str) -> dict[str, Any]:
    """Return the fields of a line, or none if it is damaged."""
    fields: dict[str, Any] = {}
    with suppress(ValueError):
        fields = json.loads(line) if line.startswith(b"{") else {}
    if isinstance(version := fields.get("version"), int) and version > VERSION:
        raise CheckpointError(
            f"The checkpoint {path} has format version {version}, but this release "
            f"reads only up to version {VERSION}. Upgrade kwant_boundaries."
        )
    return fields if _is_intact(line) else {}


class Storage:
    """An open checkpoint file. A lock keeps other sweeps out until it is closed."""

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
        if any(map(_is_intact, _lines(data[end:]))):
            self.append(b"\n")
        elif data[end:]:
            with self._errors():
                self.file.truncate(end)

    def append(self, line: bytes) -> None:
        """Put `line` at the end."""
        with self._errors():
            _write(self.file, line)
            if time.monotonic() - self.synced > _SYNC_SECONDS:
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
            warn(str(error), CheckpointWarning)

    def _open(self, path: str) -> io.FileIO:
        """Open a file for appending, without a buffer, and lock it if that can be."""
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
            warn(
                f"The checkpoint {path} cannot be locked ({error.strerror}). Make sure "
                "that no other sweep uses it.",
                CheckpointWarning,
            )
        return file

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """Turn an error of the system into one that names the file and a remedy."""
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
    """Write all of ``data``, of which one call of the system may take only a part."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _close_after_fork() -> None:
    """A forked worker must not keep the lock alive after its parent is killed."""
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_after_fork)
