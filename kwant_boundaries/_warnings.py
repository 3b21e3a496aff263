"""The package's warnings, sorted by what a user may want to do about them.

Each class is a `UserWarning` or a `RuntimeWarning`, so filters for those catch it too.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

# The code that may run between a user's line and a warning of ours.
_NOT_THE_USERS = {__package__, "kwant", "numpy", "scipy", "contextlib", "functools"}
# Python notes among the globals of a frame which warnings it has shown for it.
_WORKER_GLOBALS = {"__name__": "__main__"}


class IncompleteWarning(UserWarning, RuntimeWarning):
    """A result may lack states, has NaN in places, or rests on a search and no proof.

    Examples
    --------
    In a batch job, make it an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", kb.IncompleteWarning)
    ...     states = kb.models.ssh().boundary_states()
    """


class AccuracyWarning(RuntimeWarning):
    """A result has fewer correct digits than usual, or than were asked for."""


class AssumptionWarning(UserWarning):
    """The input can be read in several ways, and the message says which was taken."""


class ValidityWarning(RuntimeWarning):
    """A result was computed as asked, but may not describe the intended system."""


class CheckpointWarning(RuntimeWarning):
    """A stored result differs from today's, or could not be checked or secured."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    warnings.warn(message, category, stacklevel=_users_frame()[1])


class UsersLine(NamedTuple):
    """The line of the user's program that has called the package."""

    filename: str
    number: int

    @classmethod
    def here(cls) -> UsersLine:
        """Return the line that a warning would point at now."""
        frame, _ = _users_frame()
        return cls(frame.f_code.co_filename, frame.f_lineno)

    def call(self, func: Callable[[Any], object], argument: object) -> object:
        """Return ``func(argument)``, as if this line had asked for it.

        A worker has none of the user's lines on its stack, so its warnings would point
        into the executor. The call therefore passes through a frame that has this one.
        """
        code = (lambda f, x: f(x)).__code__
        code = code.replace(co_filename=self.filename, co_firstlineno=self.number)
        return FunctionType(code, _WORKER_GLOBALS)(func, argument)


def _users_frame() -> tuple[Any, int]:
    """Return the innermost frame of the user's, and its level as seen by our caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back:
        if frame.f_globals.get("__name__", "").split(".")[0] not in _NOT_THE_USERS:
            break
        frame, level = frame.f_back, level + 1
    return frame, level
