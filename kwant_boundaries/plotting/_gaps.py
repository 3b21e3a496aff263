"""Choose the range of energies that a picture of levels shows by default.

The boundary states of a semiconductor fill a hundredth of its bandwidth, so a picture
of all levels would hide what the user is looking for. So the gaps get half of the view.
That choice affects only the view, and when in doubt it shows more.

A model knows its gaps. In a sample of N levels, a gap is a wide interval that holds at
most √N, as many as the rim of a flake has. With the levels ``E_n(k)`` sorted at each
momentum, those from ``n`` to ``n + m - 1`` are alone between::

    max_k E_{n-1}(k)   and   min_k E_{n+m}(k).

Within a band this interval is empty, since neighbouring levels overlap in energy, or it
is about ``m + 1`` level spacings. The largest of N random spacings is about ln N times
their mean, so it takes more than that to make a gap.
"""

from __future__ import annotations

import math

import matplotlib
import numpy as np

from .._tolerances import CLOSED_GAP

# Fewer levels than this can all be told apart.
_FEW_LEVELS = 40
# A view that would keep more than this part of the energies and levels keeps all.
_MOST_IN_VIEW = 0.7


def bands_window(
    energies: np.ndarray, marked: np.ndarray, *, over_momentum: bool
) -> tuple[float, float] | None:
    """Return the energies between which to draw bands, or None to draw them all.

    ``energies`` has a row of sorted levels for each point of a sweep. ``marked`` has a
    row of the energies that are known to be boundary states, padded with NaN. A gap
    must last over all momenta, but may close as a parameter is swept.
    """
    bottoms = tops = energies
    if over_momentum:
        bottoms, tops = energies.min(axis=0)[None], energies.max(axis=0)[None]
    if len(gaps := _gaps(bottoms, tops, marked)):
        return _worthwhile(_around(gaps, marked), energies)
    return _worthwhile(
        np.concatenate(list(map(_neighbours, energies, marked))), energies
    )


def levels_window(levels: np.ndarray, marked: np.ndarray) -> tuple[float, float] | None:
    """Return the energies between which to draw sorted levels, or None for all.

    Against their index, the levels in a gap can be counted only if few others are
    shown. ``marked`` are the energies of the known boundary states, or NaN.
    """
    if np.isnan(marked).all():
        marked = _gaps(levels[None], levels[None], marked).ravel()
    return _worthwhile(_neighbours(levels, marked), levels)


def continuum_window(
    bulk: np.ndarray, energies: np.ndarray
) -> tuple[float, float] | None:
    """Return the energies between which to draw the states of a half-infinite lattice.

    ``bulk`` has the range of each band at each point, and ``energies`` a row of the
    states at each point, padded with NaN. Only the gaps that hold a state count.
    """
    gaps = []
    for edges in np.stack([bulk[:, :-1, 1].T, bulk[:, 1:, 0].T], axis=-1):
        holds = ((edges[:, :1] < energies) & (energies < edges[:, 1:])).any(axis=1)
        widths = np.diff(edges).ravel()
        # A gap counts where it is narrowest. But one that doubles beside that point may
        # close in between, and then its typical width counts.
        i = int(widths.argmin())
        is_open = widths[max(i - 1, 0) : i + 2].max() < 2 * widths[i]
        if holds.any():
            gaps.append(edges[i] if is_open else np.median(edges[holds], axis=0))
    everything = np.r_[bulk.ravel(), energies.ravel()]
    return _view(_around(np.array(gaps), energies), everything) if gaps else None


def occupied_part(x: np.ndarray, occupied: np.ndarray) -> tuple[float, float] | None:
    """Return a view of the ``occupied`` points, if they are a small part of all ``x``.

    In a model from the continuum, all that is near the gap happens at small momenta.
    """
    near = x[occupied]
    return _view(near, x) if near.size and 0 < np.ptp(near) < np.ptp(x) / 3 else None


def _gaps(bottoms: np.ndarray, tops: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Return the two ends of the main gaps, given rows of the range of each level.

    If any energies are ``marked``, only the gaps that hold one count.
    """
    count, known = bottoms.shape[1], np.sort(marked[~np.isnan(marked)])
    few, found = math.isqrt(count), [np.zeros((0, 3))]
    # A gap has a band on either side, and not only the few levels of a band's tail.
    for inside in range(min(few + 1, count - 2 * few - 1)):
        low = tops[:, few : -few - inside - 1]
        high = bottoms[:, few + inside + 1 : -few]
        usual = np.mean(high - low, axis=1, keepdims=True)
        is_gap = high - low > math.log(count) * np.maximum(usual, 0)
        if known.size:  # A state counts for the gaps on both of its sides.
            slack = CLOSED_GAP * (high - low)
            is_gap &= known.searchsorted(high + slack) > known.searchsorted(low - slack)
        # One more level always widens a gap, so its width per level is what counts.
        found.append(np.stack([low, high, (high - low) / (inside + 1)], -1)[is_gap])
    gaps = np.concatenate(found)
    gaps = gaps[gaps[:, 2] > gaps[:, 2].max(initial=0) / 2]
    if len(bottoms) > 1:
        return gaps[:, :2]
    gaps, kept = gaps[np.argsort(-gaps[:, 2]), :2], []
    while len(gaps):  # Of the intervals that overlap, and so are one gap, keep one.
        kept.append(best := gaps[0])
        gaps = gaps[(gaps[:, 0] >= best[1]) | (gaps[:, 1] <= best[0])]
    return np.array(kept)


def _around(gaps: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Return the range of some gaps, with half of the widest on either side.

    It grows to hold the ``marked`` energies, unless that would more than double it.
    """
    margin = np.diff(gaps).max() / 2
    ends = np.array([gaps.min() - margin, gaps.max() + margin])
    whole = np.r_[ends, marked[~np.isnan(marked)]]
    return whole if np.ptp(whole) < 2 * np.ptp(ends) else ends


def _neighbours(levels: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Return the marked energies, and those that are √N levels below and above."""
    marked, few = marked[~np.isnan(marked)], math.isqrt(len(levels))
    places = np.searchsorted(levels, marked)
    return np.r_[marked, levels.take(np.r_[places - few, places + few], mode="clip")]


def _worthwhile(ends: np.ndarray, levels: np.ndarray) -> tuple[float, float] | None:
    """Return the `_view` of the ``ends``, unless all ``levels`` can be shown."""
    if levels.shape[-1] < _FEW_LEVELS or not ends.size:
        return None
    low, high = _view(ends, levels)
    part, shown = (high - low) / (np.ptp(levels) or 1), (low < levels) & (levels < high)
    # A range of no width is one level, with nothing in it to magnify.
    is_worthwhile = part > CLOSED_GAP and min(part, shown.mean()) < _MOST_IN_VIEW
    return (low, high) if is_worthwhile else None


def _view(ends: np.ndarray, data: np.ndarray) -> tuple[float, float]:
    """Return the range of the ``ends`` within that of the ``data``, with a margin."""
    ends = ends.clip(np.nanmin(data), np.nanmax(data))
    margin = matplotlib.rcParams["axes.ymargin"] * np.ptp(ends)
    return float(ends.min() - margin), float(ends.max() + margin)
