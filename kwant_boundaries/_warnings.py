"""The package's warnings, sorted by what a user may want to do about them.

Each class is a `UserWarning` or a `RuntimeWarning`, so filters for those catch it too.
"""

from __future__ import annotations

import inspect
import warnings

# The code that may run between a user's line and a warning of ours.
_NOT_THE_USERS = {__package__, "kwant", "contextlib", "functools"}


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
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
