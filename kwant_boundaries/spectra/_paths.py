"""Paths through the Brillouin zone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from .._checks import as_count, as_real, check_limit, suggests_keywords
from .._types import Momentum

Ticks = tuple[tuple[float, str], ...]

_MAX_POINTS = 10_000_000


@suggests_keywords
def k_path(
    stops: Mapping[str, Momentum] | Iterable[tuple[str, Momentum]], *, points: int = 200
) -> KPath:
    """Join labelled momenta by straight lines, for ``bands(syst, ("k", path))``.

    Parameters
    ----------
    stops
        Pairs of a label and a momentum, or a dict if no label repeats. Momenta are
        in radians per period, like every ``k``.
    points
        The number of momenta in all, spread evenly in radians. Each stop is one of
        them. `bands` places them by their true distance in the system's zone.

    Examples
    --------
    >>> k_path([("Γ", (0, 0)), ("X", (np.pi, 0)), ("M", (np.pi, np.pi))], points=41)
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
    if len({np.shape(k) for k in momenta}) > 1 or np.ndim(momenta[0]) > 1:
        raise ValueError("Each stop needs one number per periodic direction.")
    corners = as_real("Each stop's momentum", momenta)
    if (points := as_count("points", points)) < len(labels):
        raise ValueError(f"points must be at least the {len(labels)} stops.")
    remedy = "A few hundred make a smooth picture."
    check_limit("points", points, _MAX_POINTS, "momenta", remedy, bytes_each=50)
    ticks = distance_along(corners)
    if not np.diff(ticks).all():
        raise ValueError("Two successive stops have the same momentum. Leave one out.")

    spare = np.round(ticks / ticks[-1] * (points - len(labels))).astype(int)
    legs = zip(corners[:-1], corners[1:], np.diff(spare) + 1, strict=True)
    k = np.concatenate(
        [*(np.linspace(*leg, endpoint=False) for leg in legs), corners[-1:]]
    )
    return KPath(k, tuple(zip(ticks.tolist(), labels, strict=True)))


@dataclass(frozen=True, eq=False)
class KPath:
    """Momenta along a path.

    Attributes
    ----------
    k
        The momenta, one per row.
    ticks
        The distance along the path, in radians per period, and the label of each
        stop. `Bands.ticks` has the distances in the zone of a system.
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


def true_ticks(ticks: Ticks, k: np.ndarray, periods: np.ndarray) -> Ticks:
    """Move the ``ticks`` of a `KPath` through ``k`` to their Cartesian distances."""
    if not ticks:
        return ()
    plain, true = distance_along(k), distance_along(k, periods)
    return tuple((float(np.interp(x, plain, true)), label) for x, label in ticks)
