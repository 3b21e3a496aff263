"""A progress bar that stays out of the way of short work and of log files."""

import multiprocessing
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0  # Seconds of work after which a bar appears unasked.
_TICK = 0.25

# Takes the number of newly finished points. Zero keeps the clock running.
Advance = Callable[[int], object]

_is_inside_bar = ContextVar("is_inside_bar", default=False)


@contextmanager
def progress_bar(total: int, done: int, show: bool | None) -> Iterator[Advance]:
    """Yield the way to count finished points."""
    token = _is_inside_bar.set(True)
    try:
        if not (total - done > 1 and _has_audience() if show is None else show):
            yield lambda count: None
            return
        options = {"unit": "point", "smoothing": 0, "miniters": 0}
        with _bar(show, total=total, initial=done, **options) as bar:
            yield bar.update
    finally:
        _is_inside_bar.reset(token)


@contextmanager
def fraction_bar(
    show: bool | None, is_short: bool = False
) -> Iterator[Callable[[float], object]]:
    """Yield the way to tell how much of a single long call is done.

    A thread keeps the clock running while LAPACK is at work. Within a sweep, or if the
    work ``is_short``, the bar appears only if it is asked for.
    """
    is_due = not (is_short or _is_inside_bar.get()) and _has_audience()
    if not (is_due if show is None else show):
        yield lambda fraction: None
        return
    fractions, over = [0.0], threading.Event()
    with _bar(show, total=100, miniters=0, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def draw() -> None:
            while not over.wait(_TICK):
                bar.update(round(100 * max(fractions)) - bar.n)

        clock = threading.Thread(target=draw, daemon=True)
        clock.start()
        try:
            yield fractions.append
        finally:
            over.set()
            clock.join()
        bar.update(100 - bar.n)


def _bar(show: bool | None, **options: object) -> "tqdm":
    # A notebook without widgets gets a text bar, which needs no warning.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    return tqdm(delay=0 if show else DELAY, **options)


def _has_audience() -> bool:
    """Tell whether this process writes to a terminal or a notebook."""
    if multiprocessing.parent_process() is None:
        ipython = sys.modules.get("IPython")
        shell = ipython and ipython.get_ipython()
        with suppress(AttributeError, ValueError):  # The stream is absent or closed.
            return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False
