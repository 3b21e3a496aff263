"""The ways in which a sweep fails."""

import functools
from typing import Any

import numpy as np


class SweepError(Exception):
    """A sweep was refused, or stopped before its last point.

    Attributes
    ----------
    finished
        The results obtained so far, by the index of their point.
    """

    def __init__(self, message: str) -> None:
        BaseException.__init__(self, message)
        self.finished: dict[int, Any] = {}

    def __str__(self) -> str:
        return str(self.args[0])


class PointError(SweepError):
    """The function failed at one point.

    The error is also an instance of the class of the original exception, which is
    its ``__cause__``. So ``except ValueError`` works as it does around a plain loop.

    Attributes
    ----------
    index
        The position of the point in the sweep.
    point
        The argument that the function was given.
    """

    index: int
    point: Any

    def __reduce__(self) -> tuple[object, ...]:
        # Only the bases of a class made by `_point_error_class` can be imported.
        cause = type(self).__bases__[-1]
        return _new_point_error, (cause, str(self)), vars(self)


class WorkerError(SweepError, RuntimeError):
    """A worker died, or the executor could not run a point."""


class CheckpointError(SweepError, ValueError):
    """A file was refused as the checkpoint of this sweep, and left untouched."""


class StorageError(SweepError, OSError):
    """The checkpoint could not be opened or written, as when the disk is full."""


def refusal(path: str, cause: str, remedy: str = "Choose") -> CheckpointError:
    """Return the error for a file that cannot serve as this sweep's checkpoint."""
    return CheckpointError(
        f"The file {path} {cause}. It was left untouched. {remedy} another path."
    )


def point_error(index: int, point: object, cause: BaseException) -> PointError:
    """Return the error that reports `cause` together with its point."""
    error = _new_point_error(
        type(cause),
        f"The sweep failed at points[{index}] = {brief(point)} with "
        f"{type(cause).__name__}: {cause}",
    )
    vars(error).update(vars(cause), index=index, point=point, finished={})
    vars(error).pop("__notes__", None)
    error.__cause__ = cause
    return error


def _new_point_error(cause: type, message: str) -> PointError:
    try:
        return _point_error_class(cause)(message)
    except Exception:  # Not every exception can be subclassed, or made of a message.
        return PointError(message)


@functools.cache
def _point_error_class(cause: type) -> type[PointError]:
    # A StopIteration would silently end a loop around the sweep.
    if issubclass(cause, PointError | StopIteration):
        return PointError
    return type("PointError", (PointError, cause), {"__module__": __name__})


def brief(value: object, limit: int = 300) -> str:
    """Return the repr of `value` on one line, shortened if it is long."""
    text = " ".join(line.strip() for line in repr(_plain(value)).splitlines())
    return text if len(text) <= limit else f"{text[: limit - 3]}..."


def _plain(value: Any, depth: int = 4) -> object:
    """Put Python's numbers in place of NumPy's, whose repr names their type."""
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        return value.item()
    if depth and type(value) is dict:
        return {key: _plain(item, depth - 1) for key, item in value.items()}
    if depth and type(value) in (list, tuple):
        return type(value)(_plain(item, depth - 1) for item in value)
    return value
