"""A progress bar that stays out of the way of short work and of log files."""

import sys
import time
import warnings
from typing import Any

DELAY = 2.0  # Seconds of work after which a bar appears unasked.


class Progress:
    """Count finished points. tqdm is imported only once there is a bar to draw."""

    def __init__(self, total: int, done: int, show: bool | None) -> None:
        self.total, self.done, self.resumed = total, done, done
        self.start = time.monotonic()
        self.bar: Any = None
        self.waiting = show is None and _has_audience()
        if show:
            self._open()

    def advance(self) -> None:
        """Count one more point."""
        self.done += 1
        if self.bar is not None:
            self.bar.update()
        elif self.waiting:
            self.refresh()

    def refresh(self) -> None:
        """Keep the clock running, and bring up the bar once the work proves long."""
        if self.bar is not None:
            self.bar.refresh()
        elif (
            self.waiting
            and self.done < self.total
            and time.monotonic() - self.start >= DELAY
        ):
            self._open()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _open(self) -> None:
        with warnings.catch_warnings():
            # A notebook without widgets gets a text bar, which needs no warning.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        self.bar = tqdm(
            total=self.total, initial=self.resumed, unit="point", smoothing=0
        )
        # The points done before the bar appeared count towards its time estimate.
        if not self.bar.disable:
            self.bar.start_t -= time.monotonic() - self.start
            self.bar.last_print_t = self.bar.start_t
            self.bar.update(self.done - self.resumed)


def _has_audience() -> bool:
    """Tell whether this process writes to a terminal or a notebook."""
    processes = sys.modules.get("multiprocessing")
    if processes is not None and processes.parent_process() is not None:
        return False
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # The stream is absent or closed.
        return False
