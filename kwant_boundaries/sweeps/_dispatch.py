"""Hand points to an executor, and collect the results as they come."""

import itertools
import os
import pickle
import queue
import sys
import tempfile
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ._errors import PointError, SweepError, WorkerError, brief, point_error
from ._pickling import dumps, pack
from ._pool import cores_each, local_pool
from ._progress import Advance
from ._worker import Function, Outcome, Parcel, forget, run_pickled, shared

# The most points in flight on an executor whose size we do not know.
WINDOW = 4096

# Takes a point and whether to enclose the function, and returns a future.
Submit = Callable[[object, bool], Future[Any]]


def run_parallel(
    func: Function,
    points: dict[int, object],
    record: Callable[[int, Any], None],
    advance: Advance,
    workers: int | None,
    executor: Executor | None,
) -> None:
    """Call ``record(index, func(point))`` for each point, in order of completion."""
    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(local_pool(int(workers or -1)))
        size = getattr(executor, "_max_workers", None)
        # The workers of our own pool are born with their BLAS threads limited.
        threads = cores_each(size) if size and workers is None else None
        submit = stack.enter_context(_submitter(func, points, executor, threads))
        # Cancelling races with killing the pool, and would save a point at most.
        run = _Run(points, submit, record, cancels=workers is None)
        run.run(2 * size if size else WINDOW, advance)


@contextmanager
def _submitter(
    func: Function,
    points: dict[int, object],
    executor: Executor,
    blas_threads: int | None,
) -> Iterator[Submit]:
    """Make `func` available to the workers, and yield the way to submit a point."""
    if isinstance(executor, ThreadPoolExecutor):
        with shared(func) as task:
            yield lambda point, enclose: executor.submit(task, point)
        return

    try:
        payload = pack(func, list(points.values()))
    except Exception as error:
        raise TypeError(
            f"The function cannot be sent to other processes: {error}. Create open "
            "files, locks and connections inside the function, or run it serially."
        ) from error
    key = f"kwant-boundaries-{uuid.uuid4().hex}"
    parcel = Parcel(key, os.getpid(), blas_threads)

    with ExitStack() as stack:
        stack.callback(forget, key)
        numbers = itertools.count()
        dask = sys.modules.get("distributed")
        if dask is not None and isinstance(executor, dask.Client):
            from ._dask import deliver

            stack.enter_context(deliver(executor, key, payload))
        else:
            # Without room for the file, the workers will ask for the function.
            with suppress(OSError):
                folder = tempfile.TemporaryDirectory(key, ignore_cleanup_errors=True)
                path = Path(stack.enter_context(folder), "function")
                path.write_bytes(payload)
                parcel = parcel._replace(path=str(path))

        def submit(point: object, enclose: bool) -> Future[bytes | str]:
            sent = parcel._replace(
                payload=payload if enclose else None, number=next(numbers)
            )
            try:
                pickled = dumps(point)
            except Exception as error:
                raise pickle.PicklingError(
                    f"The point cannot be sent to other processes: {error}."
                ) from error
            return executor.submit(run_pickled, sent, pickled)

        yield submit


class _Run:
    """The points of one sweep on their way through an executor."""

    def __init__(
        self,
        points: dict[int, object],
        submit: Submit,
        record: Callable[[int, Any], None],
        cancels: bool,
    ) -> None:
        self.points, self.submit, self.record = points, submit, record
        self.cancels = cancels
        self.waiting = deque(points)
        # When each point was last sent, and when each worker was sent the function.
        self.clock = itertools.count()
        self.sent: dict[int, int] = {}
        self.served: dict[str, int] = {}
        self.running: dict[int, Future[Any]] = {}
        self.done: queue.SimpleQueue[int] = queue.SimpleQueue()
        self.errors: dict[int, SweepError] = {}
        self.warnings: dict[tuple[str, type[Warning], str, int], None] = {}

    def run(self, window: int, advance: Advance) -> None:
        """Run until all points are done, or one fails and those under way are done."""
        try:
            while self.running or (self.waiting and not self.errors):
                while self.waiting and len(self.running) < window and not self.errors:
                    self._start(self.waiting.popleft(), enclose=False)
                try:
                    index = self.done.get(timeout=0.5 if self.running else 0)
                except queue.Empty:
                    advance(0)
                    continue
                self._collect(index)
        except KeyboardInterrupt:
            for index, future in list(self.running.items()):
                if future.done():
                    with suppress(KeyboardInterrupt):  # A worker may have had it too.
                        self._collect(index)
            raise
        finally:
            self._cancel()

        for warning in self.warnings:
            warnings.warn_explicit(*warning)
        if self.errors:
            # A dead worker comes first, so that its pool is not used again.
            errors = [self.errors[index] for index in sorted(self.errors)]
            raise min(errors, key=lambda error: isinstance(error, PointError))

    def _start(self, index: int, enclose: bool) -> None:
        try:
            future = self.submit(self.points[index], enclose)
        except pickle.PicklingError as error:
            self._fail(index, point_error(index, self.points[index], error))
        except Exception as error:
            self._fail(index, self._worker_error(index, error))
        else:
            self.running[index], self.sent[index] = future, next(self.clock)
            future.add_done_callback(lambda _: self.done.put(index))

    def _collect(self, index: int) -> None:
        try:
            reply = self.running.pop(index).result()
        except (Exception, SystemExit) as error:
            if not (self.errors and isinstance(error, CancelledError)):
                self._fail(index, self._worker_error(index, error))
            return
        if isinstance(reply, str):
            # Points that were queued ahead of a copy of the function need no other.
            enclose = self.sent[index] > self.served.get(reply, -1)
            if enclose:
                self.served[reply] = next(self.clock)
            if not self.errors:
                self._start(index, enclose)
            return

        try:
            outcome = reply if isinstance(reply, Outcome) else pickle.loads(reply)
        except Exception as error:
            outcome = Outcome(error=error)
        self.warnings.update(dict.fromkeys(outcome.warnings))
        if outcome.error is not None:
            self._fail(index, point_error(index, self.points[index], outcome.error))
            return
        try:
            self.record(index, outcome.result)
        except PointError as error:
            self._fail(index, error)

    def _fail(self, index: int, error: SweepError) -> None:
        # Earlier points go on, so that the first bad point is the one reported.
        self.errors[index] = error
        self._cancel(after=index)

    def _cancel(self, after: int = -1) -> None:
        for index, future in self.running.items():
            if self.cancels and index > after and not future.done():
                with suppress(Exception):  # The executor may be gone.
                    future.cancel()

    def _worker_error(self, index: int, cause: BaseException) -> WorkerError:
        error = WorkerError(
            f"A worker died or the executor failed before points[{index}] = "
            f"{brief(self.points[index])} was finished. If memory ran out, use fewer "
            f"workers. The executor reports {type(cause).__name__}: {cause}"
        )
        error.__cause__ = cause
        return error
