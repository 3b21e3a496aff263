"""Check that stored results are those of this sweep, and add to them.

There are three kinds of sweep, each with its own evidence:

system
    One of the package's own. A digest of the matrices is stored with each result, and
    all of them are checked, which needs no solving.
function
    A user's. Its source and its values are compared, and the cheapest stored point is
    computed again.
declared
    A user's with ``checkpoint_identity()``. Only what that returns is compared.

A difference in this evidence refuses the file. A result that comes out differently
with no other sign of a change only gives a warning: it may hold a date, or be random.
"""

import functools
import random
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._warnings import CheckpointWarning, warn
from ._checkpoint import Job, Key, Record, Storage, is_utf16, keyed, read
from ._comparison import CODE, DIGEST, as_stored, differences, leaves, storable, unequal
from ._errors import PointError, brief, refusal
from ._fingerprint import (
    describe_function,
    has_own_objects,
    release,
    values_in_version_1,
)
from ._worker import Function

# How long it may take to compute stored points again, to settle a doubt.
DOUBT_SECONDS = 10.0
# A result ``{"value": x, NOTE: text}`` is the same as ``x``. The note, such as a
# warning, may be worded otherwise by another release, or be missing.
NOTE = "kwant_boundaries.note"
_ADOPT = "If you know that its results hold, use checkpoint_identity. Otherwise choose"
# The entries in which version 1 depends on the names and the order of the sites.
_DEPEND_ON_LABELS = "sites", "Hamiltonian", "leads", "interfaces", "A"


class Digested(ABC):
    """A function whose results follow from the matrices that it solves.

    A checkpoint recognizes it by digests of these, and not by its code.
    """

    @abstractmethod
    def __call__(self, point: Any, /) -> object:
        """Return the result at a point."""

    @abstractmethod
    def digest(self, point: Any, /) -> object:
        """Return a few numbers that stand for the matrices at a point."""

    @abstractmethod
    def identity(self, points_of_version_1: list[Any] | None = None) -> object:
        """Return what all points share, or what version 1 stored for these points."""

    def solve(self, point: Any, /) -> tuple[object, object]:
        """Return the result and the digest. Override it to share work between them."""
        return self(point), self.digest(point)


def timed_record(func: Function, point: object) -> Record:
    """Compute a point for a checkpoint."""
    start = time.perf_counter()
    if isinstance(func, Digested):
        result, digest = func.solve(point)
    else:
        result, digest = func(point), None
    return Record(result, round(time.perf_counter() - start, 6), digest)


class _Recomputed(NamedTuple):
    """Whether all stored results were found the same, and the first that was not."""

    is_complete: bool
    change: str | None = None


class Study:
    """A sweep and its checkpoint.

    ``run(task, points)`` evaluates a task where the sweep's points go.
    """

    def __init__(
        self, func: Any, points: list[object], run: Callable[..., Any]
    ) -> None:
        self.func, self.run = func, run
        self.release_dependent: set[str] = set()
        identity: object
        if isinstance(func, Digested):
            self.kind, identity = "system", func.identity()
        elif hasattr(func, "checkpoint_identity"):
            self.kind, identity = "declared", func.checkpoint_identity()
        else:
            self.kind = "function"
            identity, self.release_dependent = describe_function(func)
        if not isinstance(identity, dict):
            raise TypeError(
                f"checkpoint_identity() must return a dict, not {brief(identity)}."
            )
        self.identity = storable(dict(identity))
        if self.kind != "function" and has_own_objects(identity):
            self.release_dependent = {
                name
                for name, leaf in leaves(self.identity, "identity", False).items()
                if isinstance(leaf, str) and DIGEST.match(leaf)
            }
        self.points = keyed(map(storable, points))
        self.keys = list(self.points)
        self.given = dict(zip(self.keys, points, strict=True))
        self.changing: set[str] = set()
        self.added = 0

    def resume(self, storage: Storage, verify: bool) -> dict[int, object]:
        """Return the stored results by index. A refused file is not written to."""
        self.storage, self.verify = storage, verify
        jobs = read(data := storage.read(), storage.path)
        must_rewrite = is_utf16(data)
        self.changing.update(*(job.changing for job in jobs))
        for job in jobs:
            is_outdated = self._check(job) if job.kind else self._migrate(job)
            if is_outdated:
                job.kind, job.identity = self.kind, self.identity
                job.release, must_rewrite = release(), True

        if jobs:
            self.job = jobs[-1]
        else:
            self.job = Job(uuid.uuid4().hex[:12], self.kind, self.identity, release())
        new_points = self.points.keys() - {key for job in jobs for key in job.points}
        self.job.points |= self.points
        if must_rewrite:
            storage.replace(b"".join(job.dump(self.changing) for job in jobs))
        else:
            storage.mend(data)
            if new_points or not jobs:
                storage.append(self.job.header(self.points.values()))
        found = {key: each.result for job in jobs for key, each in job.records.items()}
        return {i: found[key] for i, key in enumerate(self.keys) if key in found}

    def add(self, index: int, record: Record) -> None:
        """Store a result, or raise TypeError if it is of no storable type."""
        # The first line already says what is changing, in case the process is killed.
        changing = () if self.added else self._find_changing()
        self.storage.append(self.job.line(self.keys[index], record, changing))
        self.added += 1

    def finish(self) -> None:
        """Record whatever else the function has changed of itself by now."""
        known = set(self.changing)
        if self.added and (new := self._find_changing() - known):
            with suppress(OSError):
                self.storage.append(self.job.note(new))

    def _find_changing(self) -> set[str]:
        """Return the values that running the function changes, such as a counter."""
        if self.kind == "function":
            with suppress(Exception):  # Another thread may be changing them.
                now = describe_function(self.func).digests
                found = differences(self.identity, now, "function")
                self.changing |= found.keys() - CODE
        return self.changing

    def _check(self, job: Job) -> bool:
        """Refuse the results of another sweep, and tell if the identity is outdated."""
        found = differences(job.identity, self.identity, job.kind)
        found = {name: found[name] for name in found if name not in self.changing}
        if not job.records:
            return bool(found)
        if self.kind not in ("declared", job.kind):
            self._refuse(f"its kind is {job.kind!r}, not {self.kind!r}")
        incomparable = self._incomparable(job, set(found))
        doubts = {name: found[name] for name in found if name not in incomparable}

        if self.kind != "function":
            self._refuse(*doubts.values())
        elif "source" in doubts:
            self._refuse(doubts["source"])
        if self.kind == "system":
            self._check_digests(job)
            return False
        if self.kind == "declared" and not incomparable:
            return False

        recomputed = self._compute_again(job, DOUBT_SECONDS if incomparable else 0)
        # That may have shown which values are only a record of calls.
        ignored = self._find_changing() if doubts else set()
        reasons = [doubts[name] for name in doubts if name not in ignored]
        self._settle(job, reasons, recomputed)
        if incomparable and not (
            reasons or recomputed.is_complete or recomputed.change
        ):
            self._warn(
                "comes from another release of kwant_boundaries, whose models and "
                "systems cannot be compared with these. It was checked only in part. "
                "If you have not changed them, its results hold"
            )
        return bool(reasons or incomparable) and not recomputed.change

    def _incomparable(self, job: Job, names: set[str]) -> set[str]:
        """Return those entries that may differ only because this package has."""
        if job.release == release() or not self.release_dependent:
            return set()
        if self.kind == "function":  # A private name may also have gone.
            return {
                n
                for n in names
                if n in self.release_dependent or n not in self.identity
            }
        return names & self.release_dependent

    def _check_digests(self, job: Job) -> None:
        """Compare the matrices at every stored point with those that were solved."""
        for key, record in job.records.items():
            point = self.given.get(key, job.points[key])
            try:
                digest = self.func.digest(point)
            except Exception as error:
                if key in self.given:
                    self._refuse(f"the system now fails at {brief(point)}: {error!r}")
                continue  # It is checked once it is asked for.
            if unequal(record.digest, digest):
                self._refuse(f"the Hamiltonian at the point {brief(point)} has changed")

    def _settle(self, job: Job, doubts: list[str], so_far: _Recomputed) -> None:
        """Let values differ only if all stored results prove that it is harmless."""
        if not doubts:
            if so_far.change:
                self._warn_of(so_far.change)
            return
        is_cheap = sum(each.seconds for each in job.records.values()) <= DOUBT_SECONDS
        if so_far.change:
            self._refuse(f"{doubts[0]}, and {so_far.change}")
        if not (is_cheap and self._compute_again(job, DOUBT_SECONDS).is_complete):
            self._refuse(*doubts)

    def _compute_again(
        self, job: Job, seconds: float = 0, least: int = 1
    ) -> _Recomputed:
        """Compare stored results with new ones, until one differs.

        The cheapest point comes first. Others follow in random order for so many
        ``seconds``, and until ``least`` of them are done.
        """
        keys = [key for key in job.records if key in self.given]
        if seconds or not keys:
            # Points that this call does not ask for serve too, unless they are objects
            # of which the file has only a digest.
            others = job.records.keys() - self.given.keys()
            keys += [k for k in job.records if k in others and not DIGEST.search(k[0])]
        if not (self.verify and keys):
            return _Recomputed(is_complete=not job.records)
        rest = keys[:] if seconds else []
        random.Random(0).shuffle(rest)
        pairs = [
            (self.given.get(key, job.points[key]), job.records[key].result)
            for key in dict.fromkeys([_cheapest(job, keys), *rest])
        ]
        try:
            task = functools.partial(_compare, self.func, seconds, least)
            [(same, change)] = self.run(task, [pairs])
        except PointError as error:
            self._warn(f"is unchecked: a stored point fails with {error.__cause__!r}")
            return _Recomputed(is_complete=False)
        return _Recomputed(same == len(job.records), change)

    def _refuse(self, *reasons: str) -> None:
        """Raise with the first of the reasons, if there is any."""
        if reasons:
            cause = f"belongs to another sweep: {reasons[0]}"
            remedy = "Choose" if self.kind == "system" else _ADOPT
            raise refusal(self.storage.path, cause, remedy)

    def _warn_of(self, change: str) -> None:
        self._warn(
            f"is resumed, although {change}. That is to be expected if the result is "
            "random or holds a date, and verify=False then skips this check. If the "
            "study has changed, the stored results are wrong: choose another path"
        )

    def _warn(self, text: str) -> None:
        message = f"The checkpoint {self.storage.path} {text}."
        warn(message, CheckpointWarning)

    # Files of version 1

    def _migrate(self, job: Job) -> bool:
        """Check a job of version 1 by what can still be compared, and complete it."""
        # Its digests of objects cannot be made again. Points that are objects are
        # matched by their order, and then the results must speak for them.
        keys, is_unsure = list(job.points), False
        if _without_digests(keys) == _without_digests(self.keys):
            renamed = dict(zip(keys, self.keys, strict=True))
            job.records = {renamed[key]: each for key, each in job.records.items()}
            job.points, is_unsure = dict(self.points), keys != self.keys
        if self.kind == "function" and "python" in job.identity:
            self._check_function_of_version_1(job, is_unsure)
        else:
            self._check_identity_of_version_1(job, is_unsure)
        return True

    def _check_function_of_version_1(self, job: Job, is_unsure: bool) -> None:
        before = values_in_version_1(self.func)
        recomputed = self._compute_again(job, DOUBT_SECONDS if is_unsure else 0)
        # A value that running the function changes is only a record of calls.
        steady = before.items() & values_in_version_1(self.func).items()
        changed = sorted(n for n, now in steady if job.identity.get(n, now) != now)
        self._settle(job, [f"its {name} has changed" for name in changed], recomputed)

    def _check_identity_of_version_1(self, job: Job, is_unsure: bool) -> None:
        old, new, is_system = job.identity, self.identity, self.kind == "system"
        if is_system:
            new = storable(self.func.identity(list(job.points.values())))
            # A text says that an energy was singular, which it may no longer be.
            job.records = {
                key: record._replace(digest=self.func.digest(job.points[key]))
                for key, record in job.records.items()
                if not isinstance(record.result, str)
            }
        found = differences(old, new, None)
        was, now = leaves(old, "identity"), leaves(new, "identity")
        comparable = [
            name
            for name in found
            if not all(DIGEST.match(str(each.get(name))) for each in (was, now))
        ]
        is_relabelled = is_system and self.verify and _is_relabelled(old, new)
        if is_relabelled:  # A name reads identity['sites'], or goes on from there.
            comparable = [
                n for n in comparable if n.split("'")[1] not in _DEPEND_ON_LABELS
            ]
        self._refuse(*(found[name] for name in comparable))
        if not (found or is_unsure):
            return

        least = 8 if is_relabelled else 1  # That version probed H at eight points.
        is_complete, change = self._compute_again(job, DOUBT_SECONDS, least)
        if change and is_system:  # The package's own results are never random.
            self._refuse(change)
        elif change:
            self._warn_of(change)
        elif is_relabelled and not is_complete:
            self._warn("has other labels on its sites, and was checked only in part")


def _without_digests(keys: list[Key]) -> list[str]:
    return [DIGEST.sub("", text) for text, _ in keys]


def _is_relabelled(*identities: dict[str, object]) -> bool:
    """Tell whether two systems of version 1 have other sites, but equally many."""
    old, new = (str(each.get("sites")).split(",") for each in identities)
    return old[0] == new[0] and old != new


def _cheapest(job: Job, keys: list[Key]) -> Key:
    """Choose among the quickest points one whose result is not just zeros.

    A zero, such as a conductance in a gap, stays the same under most changes.
    """
    keys = sorted(keys, key=lambda key: job.records[key].seconds)
    for key in keys:
        if job.records[key].seconds > 1.5 * job.records[keys[0]].seconds + 1e-3:
            break
        with suppress(TypeError, ValueError):  # The result is no array of numbers.
            if (np.abs(job.records[key].result) > 0).any():
                return key
    return keys[0]


def _compare(
    func: Function, seconds: float, least: int, pairs: list[tuple[object, object]]
) -> tuple[int, str | None]:
    """Return how many pairs of a point and its result still hold, and the change."""
    start, same = time.monotonic(), 0
    for point, stored in pairs:
        stored, result = (
            each["value"] if isinstance(each, dict) and NOTE in each else each
            for each in (stored, as_stored(func(point)))
        )
        changed = unequal(stored, result, loosely=True)
        if isinstance(func, Digested):  # It may return more than version 1 stored.
            changed &= leaves(stored).keys()
        if changed:
            return same, _describe_change(point, stored, result, min(changed))
        same += 1
        if same >= least and time.monotonic() - start > seconds:
            break
    return same, None


def _describe_change(point: object, old: object, new: object, leaf: str) -> str:
    """Give both results, or of two long ones a part in which they differ."""
    what, was, now = "the result", brief(old, 100), brief(new, 100)
    if was == now:
        what = f"result{leaf}"
        was, now = (brief(leaves(each).get(leaf), 100) for each in (old, new))
    return f"{what} at the point {brief(point)} was {was} and is now {now}"
