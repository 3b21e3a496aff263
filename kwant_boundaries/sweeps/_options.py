"""The keywords of `sweep`, for the functions that pass them on."""

import difflib
import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypedDict

import numpy as np


class SweepOptions(TypedDict, total=False):
    """The keyword arguments of `sweep`."""

    workers: int | None
    executor: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


def check_options(options: Mapping[str, Any], *, others: Iterable[str] = ()) -> None:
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
    if not isinstance(path := options.get("checkpoint"), str | os.PathLike | None):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
    if not isinstance(progress := options.get("progress"), bool | np.bool_ | None):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
