"""Hand points to an executor, and collect the results as they come.

The executor is the user's, or a pool of local processes that is kept warm between
sweeps. Only a few points for each worker are submitted at a time, so that a failure or
Ctrl-C stops the sweep soon, and a long one takes little memory.
"""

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

from .._progress import Advance
from .._warnings import UsersLine
from ._errors import PointError, SweepError, WorkerError, brief, point_error
from ._worker import (
    CaughtWarning,
    Function,
    Outcome,
    Parcel,
    dumps,
    forget,
    in_threads,
    keep,
    pack,
    process_name,
    run_pickled,
)

# The most points in flight on an executor whose size we do not know.
_MAX_IN_FLIGHT = 4096
# A local worker exits after this long without work. Starting one costs about a second.
_IDLE_SECONDS = 300
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)

# Takes a point and whether to enclose the function, and returns a future.
Submit = Callable[[object, bool], Future[Any]]

# The local pools that no sweep is using, each with the setting in which it was started.
_idle: list[tuple[Any, object]] = []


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
            executor = stack.enter_context(_local_pool(int(workers or -1)))
        size = getattr(executor, "_max_workers", None)
        # The workers of our own pool are born with their BLAS threads limited.
        threads = _cores_each(size) if size and workers is None else None
        submit = stack.enter_context(_submitter(func, points, executor, threads))
        # Cancelling races with killing the pool, and would save a point at most.
        run = _Dispatcher(points, submit, record, cancels=workers is None)
        run.run(2 * size if size else _MAX_IN_FLIGHT, advance)


@contextmanager
def _submitter(
    func: Function,
    points: dict[int, object],
    executor: Executor,
    blas_threads: int | None,
) -> Iterator[Submit]:
    """Make `func` available to the workers, and yield the way to submit a point."""
    if isinstance(executor, ThreadPoolExecutor):
        with in_threads(func) as task:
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
    parcel = Parcel(key, process_name(), UsersLine.here(), blas_threads)

    with ExitStack() as stack:
        stack.callback(forget, key)
        numbers = itertools.count()
        dask = sys.modules.get("distributed")
        if dask is not None and isinstance(executor, dask.Client):
            stack.enter_context(_delivered_by_dask(executor, key, payload))
        else:
            # Workers on this machine read the function from a file. Others ask for it,
            # as all do if there is no room for the file.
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


@contextmanager
def _delivered_by_dask(client: Any, key: str, payload: bytes) -> Iterator[None]:
    """Keep ``payload`` on every worker of a Dask client for the length of a sweep.

    Unlike scattered data, a plugin also reaches workers that restart or join later,
    and needs no worker to be there yet.
    """
    from distributed import WorkerPlugin

    class Delivery(WorkerPlugin):
        def setup(self, worker: object) -> None:
            keep(key, payload)

        def teardown(self, worker: object) -> None:
            forget(key)

    client.register_plugin(Delivery(), name=key)
    try:
        yield
    finally:
        with suppress(Exception):  # A cluster that is gone needs no tidying.
            client.unregister_worker_plugin(key)


class _Dispatcher:
    """The points of one sweep on their way through an executor.

    Each point is known by its index, and is in turn ``waiting``, ``running`` and
    ``done``. A worker that lacks the function replies with its name instead of an
    `Outcome`, and the point is then submitted again, with the function enclosed.
    """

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
        self.shown: set[CaughtWarning] = set()

    def run(self, window: int, advance: Advance) -> None:
        """Run until all points are done, or one fails and those under way are done."""
        try:
            while self.running or (self.waiting and not self.errors):
                while self.waiting and len(self.running) < window and not self.errors:
                    self._start(self.waiting.popleft(), enclose=False)
                try:
                    index = self.done.get(timeout=0.5 if self.running else 0)
                except queue.Empty:
                    advance(0)  # It keeps the clock of the progress bar running.
                    continue
                self._collect(index)
        except KeyboardInterrupt:
            # What is finished by now should still reach the checkpoint.
            for index, future in list(self.running.items()):
                if future.done():
                    with suppress(KeyboardInterrupt):  # A worker may have had it too.
                        self._collect(index)
            raise
        finally:
            self._cancel()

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
        """Take the reply for a point that is done: record it, or submit it again."""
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
            # If the user has made a warning an error, the point fails as it would in
            # this process, and its result stays out of the checkpoint.
            for warning in outcome.warnings:
                if warning not in self.shown:
                    warnings.warn_explicit(*warning)
                    self.shown.add(warning)
        except Exception as error:
            outcome = Outcome(error=error)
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


# The local processes behind ``workers=``


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    """Lend out a loky executor: the last sweep's, if it is as good as a new one."""
    import loky

    workers = loky.cpu_count() if workers == -1 else workers
    # Any lower limit on the BLAS threads is respected.
    given = [os.environ.get(name, "") for name in _THREAD_VARIABLES]
    limits = [int(text) for text in given if text.isdecimal() and int(text) > 0]
    environment = dict.fromkeys(
        _THREAD_VARIABLES, str(min([_cores_each(workers), *limits]))
    )
    # A worker inherits these when it starts, so a change calls for new workers.
    setting = (workers, environment, os.getcwd(), list(sys.path), dict(os.environ))

    executor = None
    with suppress(IndexError):
        executor, former = _idle.pop()
        if former != setting or not _is_alive(executor):
            executor.shutdown(kill_workers=True)
            executor = None
    if executor is None:
        executor = loky.ProcessPoolExecutor(
            workers, timeout=_IDLE_SECONDS, env=environment, initializer=_initializer()
        )
        executor.submit(int)  # The workers start while we pickle the function.

    try:
        yield executor
    except PointError:  # The function has failed, but the workers are sound.
        _idle.append((executor, setting))
        raise
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    _idle.append((executor, setting))


def _cores_each(workers: int) -> int:
    """Return the number of BLAS threads that lets `workers` share this machine."""
    import loky

    return max(1, loky.cpu_count() // workers)


def _is_alive(executor: Executor) -> bool:
    try:
        executor.submit(int).result()
    except RuntimeError:
        return False
    return True


def _initializer() -> Callable[[], None]:
    """Return what a worker runs first.

    As a closure it is pickled by value, so that it runs before Kwant is imported.
    """
    parent, package = os.getpid(), __package__

    def initialize() -> None:
        import importlib
        import signal
        import threading
        import time
        import warnings

        from loky import process_executor

        # loky takes a worker that grows by 300 MB for leaking, and starts another.
        process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")

        def exit_with_parent() -> None:
            """Leave no orphan behind if the caller is killed."""
            while os.getppid() == parent:
                time.sleep(0.5)
            os._exit(1)

        if os.name == "posix":
            threading.Thread(target=exit_with_parent, daemon=True).start()
        # Ctrl-C reaches the whole process group, and is the parent's to handle.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # The parent has shown what Kwant has to say on being imported.
        warnings.filterwarnings("ignore", "(?s).*(plotly|MUMPS is not)", RuntimeWarning)
        # An error here would break the pool. The first point reports it properly.
        with suppress(ImportError):
            importlib.import_module(package)

    return initialize


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
