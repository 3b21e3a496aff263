"""Map a function over points."""

import functools
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from ._dispatch import run_parallel
from ._errors import SweepError, point_error
from ._options import as_points, check_options
from ._progress import progress_bar
from ._resume import Study, measured
from ._storage import Storage
from ._worker import Function, inside_point

Point = TypeVar("Point")
Result = TypeVar("Result")


def sweep(
    func: Callable[[Point], Result],
    points: Iterable[Point],
    *,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    verify: bool = True,
) -> list[Result]:
    """Return ``[func(p) for p in points]``, computed in parallel and resumably.

    Parameters
    ----------
    func
        A function of one argument. Lambdas and closures work everywhere. It goes to
        each worker once, with the system that it refers to.
    points
        The arguments of `func`.
    workers
        The number of local processes, or -1 for one per core. By default the points
        are computed in this process.
    executor
        A `concurrent.futures.Executor` or a Dask ``Client`` to use instead of
        `workers`. It is left running.
    checkpoint
        A file in which to store each result as it arrives. Only the points that it
        lacks are computed, so a study can grow. Results must then be made of None,
        numbers, strings, tuples, lists, dicts and NumPy arrays.
    progress
        Whether to show a progress bar. By default one appears after two seconds, in
        a terminal or a notebook.
    verify
        Whether to compute the cheapest stored point again on resuming, to see that
        `func` has not changed.

    Returns
    -------
    results
        One result per point, in the order of `points`.

    Raises
    ------
    PointError
        If `func` raises. It is also an instance of the original exception's class.
    WorkerError
        If a worker dies.
    CheckpointError
        If `checkpoint` belongs to another sweep, is in use, or is no checkpoint.
    StorageError
        If `checkpoint` cannot be written.

    Notes
    -----
    Each of these errors has the results so far in its ``finished`` attribute.

    MUMPS is not thread-safe, so the threads of one process take turns to call `func`.
    Only processes make a sweep faster.

    A checkpoint also compares the source of `func` and the values that it refers to.
    If ``func.checkpoint_identity()`` exists, the dict that it returns is all that is
    compared, and no point is computed again.

    Examples
    --------
    >>> sweep(lambda x: x**2, range(4), workers=2)
    [0, 1, 4, 9]
    """
    if not callable(func):
        raise TypeError(
            f"The first argument must be a function, not a {type(func).__name__}. "
            "Call sweep(func, points)."
        )
    if not np.iterable(points):
        raise TypeError(
            f"points must be a list, an array or another iterable, not {points!r}."
        )
    options = {"workers": workers, "executor": executor, "checkpoint": checkpoint}
    check_options(options | {"progress": progress, "verify": verify})
    points = as_points("The sweep", points)

    with ExitStack() as stack:
        study = None
        task: Function = func
        results: dict[int, Any] = {}
        if checkpoint is not None:
            run = functools.partial(
                sweep, workers=workers, executor=executor, progress=False
            )
            study, task = Study(func, points, run), functools.partial(measured, func)
            storage = Storage(path := os.path.expanduser(os.fsdecode(checkpoint)))
            stack.callback(storage.close)
            results = study.resume(storage, verify)
            stack.callback(study.finish)
        missing = {i: point for i, point in enumerate(points) if i not in results}
        advance = stack.enter_context(progress_bar(len(points), len(results), progress))

        def record(index: int, result: Any) -> None:
            results[index] = result if study is None else result.result
            if study is not None:
                try:
                    study.add(index, result)
                except TypeError as error:
                    raise point_error(index, points[index], error) from error
            advance(1)

        try:
            # Inside a worker the cores are taken, and threads would wait for us.
            if (workers is None and executor is None) or inside_point():
                for index, point in missing.items():
                    try:
                        result = task(point)
                    except Exception as error:
                        raise point_error(index, point, error) from error
                    record(index, result)
            elif missing:
                run_parallel(task, missing, record, advance, workers, executor)
        except (SweepError, KeyboardInterrupt) as error:
            if isinstance(error, SweepError):
                error.finished = dict(sorted(results.items()))
            if study is not None:
                error.add_note(
                    f"{len(points) - len(missing) + study.added} of {len(points)} "
                    f"points are stored in {path}. The same call computes the rest."
                )
            raise
    return [results[index] for index in range(len(points))]
