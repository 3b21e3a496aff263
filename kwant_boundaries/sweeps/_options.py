"""The arguments of `sweep`, for the functions that pass them on."""

import difflib
import itertools
import os
from collections.abc import Iterable, Mapping, Sized
from numbers import Integral
from typing import Any, TypedDict

import numpy as np

from .._checks import check_limit

MAX_POINTS = 10_000_000


class SweepOptions(TypedDict, total=False):
    """The keyword arguments of `sweep`."""

    workers: int | None
    executor: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None
    verify: bool


def check_options(options: Mapping[str, object], *, others: Iterable[str] = ()) -> None:
    """Reject unknown keywords and unusable values, before any heavy work.

    `others` are the caller's own keywords, which a misspelt one may be meant for.
    """
    known = [*others, *SweepOptions.__annotations__]
    for name in options:
        if name not in SweepOptions.__annotations__:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Use one of {known}."
            raise TypeError(f"Got an unexpected keyword argument {name!r}. {hint}")

    workers, executor = options.get("workers"), options.get("executor")
    if workers is not None:
        if isinstance(workers, bool) or not isinstance(workers, Integral):
            raise TypeError(f"workers must be a whole number, not {workers!r}.")
        if int(workers) < 1 and int(workers) != -1:
            raise ValueError(
                f"workers must be positive, or -1 for one per core, not {workers}."
            )
        if executor is not None:
            raise ValueError(
                "Give either workers or executor, not both: an executor has its own "
                "workers."
            )
    if executor is not None and (
        isinstance(executor, type) or not hasattr(executor, "submit")
    ):
        raise TypeError(
            "executor must be an instance of concurrent.futures.Executor or a Dask "
            f"Client, not {executor!r}."
        )
    path = options.get("checkpoint")
    if not isinstance(path, str | bytes | os.PathLike | None) or path in ("", b""):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
    if not isinstance(progress := options.get("progress"), bool | np.bool_ | None):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    if not isinstance(verify := options.get("verify", True), bool | np.bool_):
        raise TypeError(f"verify must be True or False, not {verify!r}.")


def check_count(name: str, count: int) -> None:
    """Refuse more points than a sweep can keep track of."""
    remedy = "Split the study, or do more work at each point."
    check_limit(name, count, MAX_POINTS, "points", remedy, bytes_each=500)


def as_points(name: str, points: Iterable[Any]) -> list[Any]:
    """List `points`, without running through an endless iterable."""
    if isinstance(points, range):  # Its len may overflow.
        check_count(name, (points.stop - points.start) // points.step)
    elif isinstance(points, Sized):
        check_count(name, len(points))
    listed = list(itertools.islice(points, MAX_POINTS + 1))
    check_count(f"{name}, even before its end,", len(listed))
    return listed
