"""The format of a checkpoint: lines of JSON, each a header or one result."""

import codecs
import json
import os
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ._codec import canonical, decode, encode
from ._errors import CheckpointError, refusal
from ._identity import differences

FORMAT = "kwant_boundaries checkpoint"
VERSION = 2
_MAGIC = f'{{"format":"{FORMAT}",'.encode()

# A point's canonical text, and how many equal points came before it.
Key = tuple[str, int]


@dataclass(frozen=True, repr=False, eq=False)
class Checkpoint:
    """The contents of a checkpoint file.

    Attributes
    ----------
    points
        All points that were ever asked for, in the order of first appearance. One
        that cannot be stored appears as a digest.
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

    Raises
    ------
    CheckpointError
        If the file is no checkpoint, is in a newer format, or was joined from
        different studies.
    """
    path = os.path.expanduser(os.fsdecode(path))
    if not (jobs := read(Path(path).read_bytes(), path)):
        raise refusal(path, "is not a checkpoint yet: it has no whole line")
    points = {key: point for job in jobs for key, point in job.points.items()}
    records = {key: each for job in jobs for key, each in job.records.items()}
    results = {i: records[key].result for i, key in enumerate(points) if key in records}
    version = VERSION if all(job.kind for job in jobs) else 1
    return Checkpoint(list(points.values()), results, jobs[-1].identity, version)


class Record(NamedTuple):
    """A result, with the time that it took and the digest of what was solved."""

    result: Any
    seconds: float = 0
    digest: object = None


@dataclass(eq=False)
class Job:
    """All that was written to one file, before any joining.

    ``kind`` says what ``identity`` describes, and is None in version 1. ``changing``
    names the parts of the identity that the function itself was seen to change.
    """

    name: str
    kind: str | None = None
    identity: dict[str, object] = field(default_factory=dict)
    changing: set[str] = field(default_factory=set)
    points: dict[Key, object] = field(default_factory=dict)
    records: dict[Key, Record] = field(default_factory=dict)

    def header(self, points: Iterable[object]) -> bytes:
        """Return the line that announces a sweep over `points`."""
        start = {"format": FORMAT, "version": VERSION, "job": self.name}
        study = {"identity": encode(self.identity), "points": encode(list(points))}
        return _line(**start, kind=self.kind, **study)

    def line(self, key: Key, record: Record, changing: Iterable[str] = ()) -> bytes:
        """Return the line of one result, or raise TypeError if it is not storable."""
        rest = {"repeat": key[1] or None, "changing": sorted(changing) or None}
        fields = {"point": self.points[key], "result": record.result}
        fields |= {n: v for n, v in (record._asdict() | rest).items() if v is not None}
        try:
            return _line(job=self.name, **{n: encode(v) for n, v in fields.items()})
        except RecursionError:
            raise TypeError("A checkpoint cannot store a circular result.") from None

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
    whole = list(lines(data))
    if data and not (whole and _MAGIC.startswith(whole[0][: len(_MAGIC)])):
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
                above = None if b'"identity":' in line else above
            elif "format" in fields:
                above = fields.get("job", f"{zlib.crc32(data):08x}-{number}")
                job = jobs.setdefault(above, Job(above))
                job.kind, job.identity = fields.get("kind"), decode(fields["identity"])
                keys = list(points := keyed(decode(fields["points"])))
                job.points |= points
            elif "index" in fields:
                record = Record(decode(fields["result"]))
                jobs[above].records[keys[fields["index"]]] = record
            else:
                job = jobs[fields["job"]]
                job.changing.update(fields.get("changing", ()))
                if "result" in fields:
                    point = decode(fields["point"])
                    key = canonical(point), fields.get("repeat", 0)
                    record = Record(
                        **{n: decode(fields[n]) for n in Record._fields if n in fields}
                    )
                    job.points[key], job.records[key] = point, record
        except (LookupError, TypeError, ValueError) as error:
            raise damaged from error
    if not jobs and (len(whole) > 1 or data.endswith(b"\n")):
        raise damaged
    _check_one_study([job for job in jobs.values() if job.records], path)
    return list(jobs.values())


def lines(data: bytes) -> Iterator[bytes]:
    """Yield the lines of a file, whatever an editor or ``cat`` has done to them."""
    if is_utf16(data):
        data = data.decode("utf-16", "replace").encode()
    # The last line of a file that was joined to another may have no end.
    data = data.replace(codecs.BOM_UTF8, b"").replace(_MAGIC, b"\n" + _MAGIC)
    return filter(None, (line.strip(b" \t\0\x1a") for line in data.splitlines()))


def is_utf16(data: bytes) -> bool:
    """Tell whether a file is in the encoding of PowerShell's ``>``."""
    return data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def _check_one_study(jobs: list[Job], path: str) -> None:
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


def is_intact(line: bytes) -> bool:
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
    return fields if is_intact(line) else {}
