"""Map a function over points: the call itself, its options, and the package's tasks."""

import difflib
import functools
import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sized
from contextlib import ExitStack
from numbers import Integral
from typing import Any, NamedTuple, TypedDict, TypeVar

import numpy as np

from .._checks import check_limit
from .._progress import fraction_bar, progress_bar
from ._checkpoint import Storage
from ._errors import PointError, SweepError, point_error
from ._executors import run_parallel
from ._resume import Digested, Study, timed_record
from ._worker import Function, inside_point

Point = TypeVar("Point")
Result = TypeVar("Result")

# Keeping track of a point takes about 500 bytes.
MAX_POINTS = 10_000_000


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
    func : callable
        A function of one argument. Lambdas and closures work everywhere. It goes to
        each worker once, with the system that it refers to.
    points : iterable
        The arguments of `func`.
    workers : int, optional
        The number of local processes, or -1 for one per core. By default the points
        are computed in this process.
    executor : Executor or distributed.Client, optional
        A `concurrent.futures.Executor` or a Dask ``Client`` to use instead of
        `workers`. It is left running.
    checkpoint : str or path-like, optional
        A file in which to store each result as it arrives. Only the points that it
        lacks are computed, so a study can grow. Results must then be made of None,
        numbers, strings, tuples, lists, dicts, NumPy arrays and the package's results.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, in
        a terminal or a notebook.
    verify : bool
        Whether to compute the cheapest stored point again on resuming, to see that
        `func` has not changed. Another result gives a warning with both values, so
        pass False for a function that is random.

    Returns
    -------
    results : list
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

    Workers see the user's modules as they are in this process: with values that were
    set at run time, and without edits that were not reloaded. What cannot be pickled,
    such as an open file, comes from the worker's own import. Local workers share the
    cores among their BLAS threads, and are kept for five minutes. A sweep inside a
    worker runs serially.

    A checkpoint refuses a function whose source has changed, apart from comments and
    docstrings. It also refuses a change in the values that the function refers to,
    unless all stored points take under ten seconds and come out the same. What the
    function changes itself, such as a counter, does not count, and neither does a flag
    that only decides whether to raise. Files, the environment, installed packages and
    what cannot be pickled count only through the point that is computed again, which
    must agree in eight digits.

    If ``func.checkpoint_identity()`` exists, the dict that it returns is all that is
    compared, and no point is computed again.

    After an upgrade of this package, its objects, such as a `Model`, may no longer be
    comparable with the stored ones. Stored points are then computed again for up to
    ten seconds, and a warning says if some remain unchecked.

    Examples
    --------
    >>> kb.sweep(lambda x: x**2, range(4), checkpoint="run.jsonl")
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
            # A stored point is checked where it was computed: on a worker, if any.
            run = functools.partial(
                sweep, workers=workers, executor=executor, progress=False
            )
            study = Study(func, points, run)
            task = functools.partial(timed_record, func)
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


class SweepOptions(TypedDict, total=False):
    """The keyword arguments of `sweep`, for the functions that pass them on."""

    workers: int | None
    executor: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None
    verify: bool


def check_options(
    options: Mapping[str, object], caller: Callable[..., object] | None = None
) -> None:
    """Reject unknown keywords and unusable values, before any heavy work.

    A misspelt keyword may also be meant for one of the `caller`'s own.
    """
    for name in options:
        if name not in SweepOptions.__annotations__:
            own = inspect.signature(caller).parameters.values() if caller else ()
            known = [
                x.name
                for x in own
                if x.kind == x.KEYWORD_ONLY or x.default is not x.empty
            ]
            known += SweepOptions.__annotations__
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Use one of {known}."
            if name == "check_hermiticity":
                hint = "A function without it needs a Hermitian matrix, if any."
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


class Swept(NamedTuple):
    """The result of each point, or None; and by index the reasons for each None."""

    results: list[Any]
    reasons: dict[int, str]


class SystemTask(Digested):
    """The work on a system at one point, such as a momentum or an energy.

    A subclass defines ``__call__``, and for checkpoints ``digest`` and ``identity``.
    Where the quantity is not defined, as at a flat band of a lead, ``__call__`` returns
    the reason as a string. That is stored like a result, and the sweep goes on.
    """

    _bar: Any = None

    def map(
        self, points: list[Any], options: SweepOptions, is_short: bool = False
    ) -> Swept:
        """Compute all points, with the user's sweep options.

        The progress bar of a single point follows `report`. If that point ``is_short``,
        the bar appears only on request.
        """
        try:
            if len(points) == 1:
                with fraction_bar(options.get("progress"), is_short) as self._bar:
                    results = sweep(self, points, **(options | {"progress": False}))
            else:
                results = sweep(self, points, **options)
        except PointError as error:
            # The user gave energies, momenta or seeds, and knows of no "points".
            if (where := self.describe(error.point)) is not None:
                cause = str(error.__cause__)
                if not cause or isinstance(error, KeyError):  # That has only the key.
                    cause = repr(error.__cause__)
                error.args = (f"At {where}: {cause}" if len(points) > 1 else cause,)
            raise
        finally:
            self._bar = None
        reasons = {i: each for i, each in enumerate(results) if isinstance(each, str)}
        return Swept([None if isinstance(x, str) else x for x in results], reasons)

    def report(self, fraction: float) -> None:
        """Take note that this fraction of the current point is done."""
        if self._bar is not None:
            self._bar(fraction)

    def describe(self, point: Any) -> str | None:
        """Name a point for an error message, as in ``"energy=0.5, seed=3"``."""
        return None
