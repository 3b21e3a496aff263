"""A progress bar that stays out of the way of short work and of log files."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

DELAY = 2.0  # Seconds of work after which a bar appears unasked.

# Takes the number of newly finished points. Zero keeps the clock running.
Advance = Callable[[int], object]


@contextmanager
def progress_bar(total: int, done: int, show: bool | None) -> Iterator[Advance]:
    """Yield the way to count finished points."""
    if not (total - done > 1 and _has_audience() if show is None else show):
        yield lambda count: None
        return
    # A notebook without widgets gets a text bar, which needs no warning.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    options = {"unit": "point", "smoothing": 0, "miniters": 0}
    with tqdm(total=total, initial=done, delay=0 if show else DELAY, **options) as bar:
        yield bar.update


def _has_audience() -> bool:
    """Tell whether this process writes to a terminal or a notebook."""
    if multiprocessing.parent_process() is None:
        ipython = sys.modules.get("IPython")
        shell = ipython and ipython.get_ipython()
        with suppress(AttributeError, ValueError):  # The stream is absent or closed.
            return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False
