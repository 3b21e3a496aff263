"""Scattering on a band edge, as the limit from the energies beside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from ._errors import Singular

_T = TypeVar("_T")

# Relative to the hopping, the distances from an edge at which a limit is sought.
_BESIDE = np.logspace(-13, -9, 5)
# Two limits of a transmission that are this close are the same.
_SAME = 1e-3


def edge_offsets(energy: float, unit: float) -> np.ndarray:
    """Return the distances from an energy to try, all large enough to change it."""
    least = np.spacing(abs(energy)) * 4.0 ** np.arange(1, len(_BESIDE) + 1)
    return np.maximum(unit * _BESIDE, least)


def limit_at_edge(
    solve: Callable[[float], _T],
    count: Callable[[float], int],
    transmissions: Callable[[_T], np.ndarray],
    steps: np.ndarray,
    cause: Singular,
) -> _T:
    """Return ``solve(offset)`` at the least of ``±steps`` that serves, or raise.

    ``count(offset)`` is the number of channels. The side of an edge that has fewer
    is taken, because a mode without velocity carries no current. If neither has,
    the ``transmissions`` on both must agree.
    """
    sides = [_counts(count, sign * steps) for sign in (-1, 1)]
    nearest = [next(side, None) for side in sides]
    if nearest[0] is None or nearest[1] is None:
        raise cause
    fewest = min(nearest[0][1], nearest[1][1])
    found = []
    for start, side in zip(nearest, sides, strict=True):
        while start and start[1] == fewest:
            with suppress(Singular):
                found.append(solve(start[0]))
                break
            start = next(side, None)
    if len(found) < 1 + (nearest[0][1] == nearest[1][1]):
        raise cause
    if (
        np.abs(transmissions(found[0]) - transmissions(found[-1])).max(initial=0)
        > _SAME
    ):
        raise Singular(f"{cause}, and the conductance jumps")
    return found[0]


def _counts(
    count: Callable[[float], int], offsets: np.ndarray
) -> Iterator[tuple[float, int]]:
    """Yield the offsets at which the leads have modes, each with their number."""
    for offset in offsets.tolist():
        with suppress(Singular):
            yield offset, count(offset)
