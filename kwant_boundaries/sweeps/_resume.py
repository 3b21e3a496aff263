"""Check that stored results are those of this sweep, and add to them."""

import functools
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ._checkpoint import Job, Key, Record, is_utf16, keyed, read
from ._codec import canonical
from ._errors import PointError, brief, refusal
from ._fingerprint import CODE, describe_function, values_in_version_1
from ._identity import agree, blurred, difference, differences, has_changed, storable
from ._storage import Storage

# How long it may take to compute all stored points again, to settle a doubt.
DOUBT_SECONDS = 10.0
_ADOPT = "If you know that its results hold, use checkpoint_identity. Otherwise choose"


class SystemTask(ABC):
    """A function of the package, whose results follow from the matrices it solves."""

    @abstractmethod
    def __call__(self, point: Any, /) -> Any: ...

    @abstractmethod
    def solve(self, point: Any, /) -> tuple[Any, Any]:
        """Return the result, and the digest of what was solved for it."""

    @abstractmethod
    def digest(self, point: Any, /) -> Any:
        """Return that digest without solving."""

    @abstractmethod
    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        """Return what all points share, or what version 1 stored for these points."""


def measured(func: Callable[[Any], Any], point: Any) -> Record:
    """Compute a point for a checkpoint."""
    start = time.perf_counter()
    result, digest = (
        func.solve(point) if isinstance(func, SystemTask) else (func(point), None)
    )
    return Record(result, round(time.perf_counter() - start, 6), digest)


class Study:
    """A sweep and its checkpoint.

    ``run(task, points)`` evaluates a task where the sweep's points go.
    """

    def __init__(self, func: Any, points: list[Any], run: Callable[..., Any]) -> None:
        self.func, self.run, self.kind = func, run, "function"
        if isinstance(func, SystemTask):
            self.kind, identity = "system", func.identity()
        elif hasattr(func, "checkpoint_identity"):
            self.kind, identity = "declared", func.checkpoint_identity()
        else:
            identity = describe_function(func)
        if not isinstance(identity, dict):
            raise TypeError(
                f"checkpoint_identity() must return a dict, not {brief(identity)}."
            )
        self.identity = storable(dict(identity))
        self.points = keyed(map(storable, points))
        self.keys = list(self.points)
        self.given = dict(zip(self.keys, points, strict=True))
        self.changing: set[str] = set()
        self.added = 0

    def resume(self, storage: Storage, verify: bool) -> dict[int, Any]:
        """Return the stored results by index. A refused file is not written to."""
        self.storage, self.path = storage, storage.path
        jobs = read(data := storage.read(), self.path)
        rewrite = is_utf16(data) or not all(job.kind for job in jobs)
        self.changing.update(*(job.changing for job in jobs))
        outdated = [job for job in jobs if self._check(job, verify)]
        for job in outdated:
            job.kind, job.identity = self.kind, self.identity
        new = Job(uuid.uuid4().hex[:12], self.kind, self.identity)
        self.job = jobs[-1] if jobs else new
        grown = self.points.keys() - {key for job in jobs for key in job.points}
        self.job.points |= self.points

        if rewrite:
            storage.replace(b"".join(job.dump(self.changing) for job in jobs))
        else:
            if not jobs:  # At most a torn header is there.
                storage.end, storage.gap = 0, b""
            for job in outdated:
                storage.append(job.header([]))
            if grown or not jobs:
                storage.append(self.job.header(self.points.values()))
        results = {
            key: record.result
            for job in jobs
            for key, record in job.records.items()
            if job.kind != "system" or record.digest
        }
        return {i: results[key] for i, key in enumerate(self.keys) if key in results}

    def add(self, index: int, record: Record) -> None:
        """Store a result, or raise TypeError if it is of no storable type."""
        changing = () if self.added else self._watch()
        self.storage.append(self.job.line(self.keys[index], record, changing))
        self.added += 1

    def finish(self) -> None:
        """Record whatever else the function has changed of itself by now."""
        known = set(self.changing)
        if self.added and (new := self._watch() - known):
            with suppress(OSError):
                self.storage.append(self.job.note(new))

    def _watch(self) -> set[str]:
        """Find the values that running the function changes, such as a counter."""
        if self.kind == "function":
            with suppress(Exception):  # Another thread may be changing them.
                now = describe_function(self.func)
                self.changing.update(differences(self.identity, now, None, CODE))
        return self.changing

    def _check(self, job: Job, verify: bool) -> bool:
        """Refuse the results of another sweep, and tell if the identity is outdated."""
        if job.kind is None:
            self._migrate(job, verify)
            return True
        found = differences(job.identity, self.identity, self.kind, self.changing)
        if not job.records:
            return bool(found)
        if self.kind != "declared" and job.kind != self.kind:
            self._refuse(f"its kind is {job.kind!r}, not {self.kind!r}")
        if self.kind != "function":
            self._refuse(*found.values())
            if self.kind == "system":
                self._check_digests(job)
            return False
        self._refuse(*filter(None, [found.get("source")]))
        if verify:
            self._compute_again(job, self._cheapest(job))
            if found:  # That may have shown which values are only a record of calls.
                found = {n: found[n] for n in found.keys() - self._watch()}
        if not self.identity["source is missing"]:
            self._refuse(*(found[n] for n in found if n.startswith("argument")))
        self._settle(job, [*found.values()], verify)
        return bool(found)

    def _migrate(self, job: Job, verify: bool) -> None:
        """Check a job of version 1 by what can still be compared, and complete it."""
        old, points = job.identity, list(job.points.values())
        unsure, doubts = False, []
        # A digest of that version cannot be made again if it covers code.
        if canonical(blurred(points)) == canonical(blurred([*self.points.values()])):
            renamed = dict(zip(job.points, self.keys, strict=True))
            job.records = {renamed[key]: each for key, each in job.records.items()}
            job.points, unsure = dict(self.points), list(renamed) != self.keys
        if self.kind == "function" and "python" in old:
            now = values_in_version_1(self.func)
            doubts = [name for name in now if old.get(name, now[name]) != now[name]]
        else:
            new = self.identity
            if self.kind == "system":
                new = storable(self.func.identity(points))
            self._refuse(*differences(blurred(old), blurred(new), None, ()).values())
            unsure |= bool(differences(old, new, None, ()))
        if verify and job.records and (unsure or self.kind == "function"):
            start = time.perf_counter()
            self._compute_again(job, self._cheapest(job))
            seconds = round(time.perf_counter() - start, 6)
            job.records = {k: Record(r.result, seconds) for k, r in job.records.items()}
            if unsure and seconds * len(job.records) <= DOUBT_SECONDS:
                self._compute_again(job, list(job.records))
            after = values_in_version_1(self.func) if doubts else {}
            doubts = [n for n in doubts if after.get(n) == now[n]]
        self._settle(job, [f"its {name} has changed" for name in doubts], verify)
        if self.kind == "system":
            for key, record in job.records.items():
                # A text says that an energy was singular, which it may no longer be.
                if not isinstance(record.result, str):
                    digest = self.func.digest(job.points[key])
                    job.records[key] = record._replace(digest=digest)

    def _check_digests(self, job: Job) -> None:
        for key, record in job.records.items():
            point = self.given.get(key, job.points[key])
            try:
                digest = record.digest and self.func.digest(point)
            except Exception as error:
                if key in self.given:
                    self._refuse(f"the system now fails at {brief(point)}: {error!r}")
                continue  # It is checked once it is asked for.
            if difference(record.digest, digest, "digest"):
                self._refuse(f"the Hamiltonian at the point {brief(point)} has changed")

    def _cheapest(self, job: Job) -> list[Key]:
        """Choose among the quickest points one whose result is not just zeros."""
        keys = [key for key in job.records if key in self.given] or [
            key for key in job.records if canonical(blurred(job.points[key])) == key[0]
        ]
        seconds = {key: job.records[key].seconds or 0 for key in keys}
        keys.sort(key=seconds.__getitem__)
        for key in keys:
            if seconds[key] > 1.5 * seconds[keys[0]] + 1e-3:
                break
            with suppress(TypeError, ValueError):
                if (np.abs(job.records[key].result) > 0).any():
                    return [key]
        return keys[:1]

    def _compute_again(self, job: Job, keys: list[Key], quiet: bool = False) -> bool:
        """Refuse a function that has changed, and tell whether the results agree."""
        pairs = [
            (self.given.get(k, job.points[k]), job.records[k].result) for k in keys
        ]
        try:
            verdicts = self.run(functools.partial(_verdict, self.func), pairs)
        except PointError as error:
            if not quiet:
                warnings.warn(
                    f"The checkpoint {self.path} is used unchecked, since the function "
                    f"now fails at a stored point with {error.__cause__!r}.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return False
        for (point, _), verdict in zip(pairs, verdicts, strict=True):
            if verdict not in ("same", "random"):
                self._refuse(f"the result at the point {brief(point)} {verdict}")
        return "random" not in verdicts

    def _settle(self, job: Job, doubts: list[str], verify: bool) -> None:
        """Let a value differ only if all stored results prove that it is harmless."""
        seconds = sum(record.seconds or 0 for record in job.records.values())
        if doubts and not (
            verify
            and seconds <= DOUBT_SECONDS
            and self._compute_again(job, list(job.records), quiet=True)
        ):
            self._refuse(*doubts)

    def _refuse(self, *reasons: str) -> None:
        if reasons:
            remedy = "Choose" if self.kind == "system" else _ADOPT
            raise refusal(self.path, f"belongs to another sweep: {reasons[0]}", remedy)


def _verdict(func: Callable[[Any], Any], pair: tuple[Any, Any]) -> str:
    point, stored = pair
    # The function may return the same array each time, so each result is copied.
    if agree(stored, first := storable(func(point))):
        return "same"
    if has_changed(stored, first, storable(func(point))):
        return f"was {brief(stored, 100)} and is now {brief(first, 100)}"
    return "random"
