"""The local processes behind ``workers=``, kept warm between sweeps."""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from ._errors import PointError

IDLE_SECONDS = 300
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# Executors, each with the setting in which it was started.
_idle: list[tuple[Any, object]] = []


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    """Lend out a loky executor: the last sweep's, if it is as good as a new one."""
    import loky

    workers = loky.cpu_count() if workers == -1 else workers
    # Any lower limit on the BLAS threads is respected.
    given = [os.environ.get(name, "") for name in THREAD_VARIABLES]
    limits = [int(text) for text in given if text.isdecimal() and int(text) > 0]
    environment = dict.fromkeys(
        THREAD_VARIABLES, str(min([cores_each(workers), *limits]))
    )
    # pytest changes one variable for every test.
    variables = os.environ | {"PYTEST_CURRENT_TEST": ""}
    setting = (workers, environment, os.getcwd(), list(sys.path), variables)

    executor = None
    with suppress(IndexError):
        executor, former = _idle.pop()
        if former != setting or not _is_alive(executor):
            executor.shutdown(kill_workers=True)
            executor = None
    if executor is None:
        executor = loky.ProcessPoolExecutor(
            workers, timeout=IDLE_SECONDS, env=environment, initializer=_initializer()
        )
        executor.submit(int)  # The workers start while we pickle the function.

    try:
        yield executor
    except PointError:
        _idle.append((executor, setting))
        raise
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    _idle.append((executor, setting))


def cores_each(workers: int) -> int:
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
