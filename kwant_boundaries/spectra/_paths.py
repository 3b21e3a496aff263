"""What a calculation runs over: a parameter, momenta, or a path through the zone.

A momentum is in radians per period: ``k_i = κ·a_i`` for the Cartesian momentum κ and
the periods ``a_i``. So a path needs no lattice, and gets its true length only when it
meets a system (`distance_along`).
"""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._checks import (
    ParameterError,
    as_count,
    as_k,
    as_numbers,
    as_real,
    check_limit,
    did_you_mean,
    listing,
    suggests_keywords,
)
from .._types import Momentum
from ..results import stored
from ..sweeps import as_points, check_count

# The distance along a path, and the label, of each of its stops.
Ticks = tuple[tuple[float, str], ...]

_MAX_POINTS = 10_000_000


@suggests_keywords
def k_path(
    stops: Mapping[str, Momentum] | Iterable[tuple[str, Momentum]], *, points: int = 200
) -> KPath:
    """Join labelled momenta by straight lines, for ``bands(syst, ("k", path))``.

    Parameters
    ----------
    stops : sequence of pairs, or dict
        Pairs of a label and a momentum, or a dict if no label repeats. Momenta are
        in radians per period, like every ``k``.
    points : int
        The number of momenta in all, spread evenly in radians. Each stop is one of
        them. `bands` places them by their true distance in the system's zone.

    Returns
    -------
    path : KPath
        The momenta, and the labels for the axis of a picture.

    Examples
    --------
    >>> kb.k_path([("Γ", (0, 0)), ("X", (np.pi, 0)), ("M", (np.pi, np.pi))], points=41)
    <KPath: Γ - X - M, 41 points>
    """
    try:
        pairs = stops.items() if isinstance(stops, Mapping) else stops
        labels, momenta = zip(*pairs, strict=True)
    except (TypeError, ValueError):
        labels = momenta = ()
    if len(labels) < 2 or not all(isinstance(label, str) for label in labels):
        raise ValueError(
            "A path needs two or more stops, each a label and a momentum, such as "
            '[("Γ", (0, 0)), ("X", (np.pi, 0))].'
        )
    shapes = {as_numbers("Each stop's momentum", k).shape for k in momenta}
    if len(shapes) > 1 or len(shapes.pop()) > 1:
        raise ValueError("Each stop needs one number per periodic direction.")
    corners = as_real("Each stop's momentum", momenta)
    if (points := as_count("points", points)) < len(labels):
        raise ValueError(f"points must be at least the {len(labels)} stops.")
    remedy = "A few hundred make a smooth picture."
    check_limit("points", points, _MAX_POINTS, "momenta", remedy, bytes_each=50)
    ticks = distance_along(corners)
    if not np.diff(ticks).all():
        raise ValueError("Two successive stops have the same momentum. Leave one out.")

    # Each leg has its first stop, and a share of the other points by its length.
    others_before = np.round(ticks / ticks[-1] * (points - len(labels))).astype(int)
    legs = zip(corners[:-1], corners[1:], np.diff(others_before) + 1, strict=True)
    k = np.concatenate(
        [*(np.linspace(*leg, endpoint=False) for leg in legs), corners[-1:]]
    )
    return KPath(k, tuple(zip(ticks.tolist(), labels, strict=True)))


@stored("KPath")
@dataclass(frozen=True, eq=False)
class KPath:
    """Momenta along a path, as `k_path` returns them.

    Attributes
    ----------
    k : numpy.ndarray
        The momenta, one per row.
    ticks : tuple of (float, str)
        The distance along the path, in radians per period, and the label of each
        stop. `Bands.ticks` has the distances in the zone of a system.

    Examples
    --------
    >>> path = kb.k_path({"Γ": (0, 0), "X": (2, 0)}, points=3)
    >>> path.k.tolist(), path.ticks
    ([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]], ((0.0, 'Γ'), (2.0, 'X')))
    """

    k: np.ndarray
    ticks: Ticks

    def __repr__(self) -> str:
        labels = " - ".join(label for _, label in self.ticks)
        return f"<KPath: {labels}, {len(self.k)} points>"


def distance_along(k: np.ndarray, periods: np.ndarray | None = None) -> np.ndarray:
    """Return the length of the path up to each momentum, given in radians per period.

    With the ``periods`` of the system, as rows, that is the Cartesian length.
    """
    steps = np.diff(k.reshape(len(k), -1).astype(float), axis=0)
    if periods is not None and periods.size:
        steps = steps @ np.linalg.pinv(periods).T
    return np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))]


def abscissa(values: np.ndarray, ticks: Ticks, periods: np.ndarray) -> np.ndarray:
    """Return where to plot swept values: as they are, or by the length of a k path."""
    if ticks or values.size > len(values):
        return distance_along(values, periods)
    return values.ravel().astype(float)


def true_ticks(ticks: Ticks, k: np.ndarray, periods: np.ndarray) -> Ticks:
    """Move the ``ticks`` of a `KPath` through ``k`` to their Cartesian distances."""
    if not ticks:
        return ()
    plain, true = distance_along(k), distance_along(k, periods)
    return tuple((float(np.interp(x, plain, true)), label) for x, label in ticks)


def as_range(
    over: object, single: str = "For a single point, use kb.spectrum."
) -> tuple[str, np.ndarray, Ticks]:
    """Check a pair ``(name, values)`` or a path, and return the name, values and ticks.

    ``single`` is the advice to a user who gives one value and no sequence.
    """
    if isinstance(over, KPath):
        over = "k", over
    if not (
        isinstance(over, tuple | list) and len(over) == 2 and isinstance(over[0], str)
    ):
        raise TypeError(
            "Say what to run over with a pair (name, values), such as "
            '("k", np.linspace(-np.pi, np.pi, 101)) or ("t1", [0.1, 0.2]).'
        )
    name, values = over
    if isinstance(values, KPath) and name == "k":
        return name, values.k, values.ticks
    what = f"The range of {name}"
    if isinstance(values, Iterator | range):
        values = as_points(what, values)
    elif isinstance(values, list | tuple) or getattr(values, "shape", None):
        check_count(what, len(values))
    array = as_real(what, values)
    if not array.size or array.ndim not in ((1, 2) if name == "k" else (1,)):
        raise ValueError(
            f"{what} must be a sequence of one or more values, but has the shape "
            f"{array.shape}. {'' if array.ndim else single}".rstrip()
        )
    # Integers stay integers: the parameter may be a seed or an index.
    given = np.array(values, object)
    if all(isinstance(value, numbers.Integral) for value in given.flat):
        array = np.array(integers := [int(value) for value in given.flat])
        if array.dtype.kind == "f":  # They fit no one integer type.
            array = np.array(integers, object)
    return name, array.reshape(given.shape), ()


def fixed_momentum(
    parameters: Collection[str],
    periodic: int,
    name: str,
    values: np.ndarray,
    k: Momentum | None,
) -> np.ndarray | None:
    """Check that a system can run over ``name``, and return its momentum.

    The system takes these ``parameters``, and has so many ``periodic`` directions. The
    result is None if the momentum is what runs.
    """
    # In a finite system, k can only be a parameter like any other.
    if name != "k" or (not periodic and name in parameters):
        if name not in parameters:
            raise ParameterError(
                f"The system has no parameter {name!r} to sweep."
                f"{did_you_mean(name, [*parameters, 'k'])} It takes: "
                f"{listing(parameters)}."
            )
        return as_k(k, periodic)
    if not periodic:
        raise ValueError(
            "The system is finite, so it has no k to sweep. Sweep one of its "
            f"parameters instead. It takes: {listing(parameters)}."
        )
    if k is not None:
        raise ValueError("k is swept, so it cannot be fixed as well. Leave k= out.")
    if values.size != len(values) * periodic:
        raise ValueError(
            f"The system has {periodic} periodic direction(s), so the range of k must "
            f"have the shape (points, {periodic}), not {values.shape}. kb.k_path makes "
            "such a range."
        )
    return None
