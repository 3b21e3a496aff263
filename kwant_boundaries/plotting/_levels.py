"""Lines through levels that are known at some points: their crossings and colours.

Levels are sorted, so two that cross between neighbouring points would be drawn as two
lines that turn back, with a gap between them. Near a crossing, open or not, they differ
by ``d(x)`` with::

    d² = v² (x - x₀)² + Δ².

Unlike ``d``, this is smooth, so the gap Δ can be interpolated. The lines meet unless Δ
exceeds the error of that interpolation.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from .._tolerances import SAME_LEVEL
from ._style import BLUE, LIGHT_GREY, RED, Style, colorbar, colormap

# The most levels that meet in one point: two spins on each of four hinges.
_MAX_MEETING = 8
# The points through which d² is interpolated. Two fewer tell the error.
_STENCIL = 6
# An operator's values are grey at zero, where a white line would vanish.
_SCALE = BLUE, LIGHT_GREY, RED
# More segments than this are stored as pixels, which keeps a PDF small.
_MAX_VECTOR_SEGMENTS = 50_000


def crossings(x: np.ndarray, energies: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Return where each level crosses another between each two points, or NaN.

    ``energies`` has a column for each level. ``marks`` tell states apart, as their side
    or their spin does. Levels whose mark is NaN are left alone. The result has the axes
    interval, level and coordinate.
    """
    found = np.full((len(x) - 1, energies.shape[1], 2), np.nan)
    is_known = ~np.isnan(energies + marks)
    for i in np.flatnonzero(np.diff(x) > 0).tolist():
        levels = np.flatnonzero(is_known[i] & is_known[i + 1])
        levels = levels[np.argsort(energies[i, levels], kind="stable")]
        steps = range(_MAX_MEETING - 1, 0, -1)  # Neighbours have the last word.
        a, b = np.hstack([[levels[:-n], levels[n:]] for n in steps])
        before, after = energies[i : i + 2, b] - energies[i : i + 2, a]
        a, b, before, after = (y[before * after > 0] for y in (a, b, before, after))
        # If the two cross, they do so after this fraction of the interval.
        t, nearest = before / (before + after), np.minimum(before, after)
        count = min(_STENCIL, len(x))
        fine, coarse = (
            _squared_gap(x, energies, i, a, b, t, n) for n in (count, count - 2)
        )
        # Curvature moves the crossing a little, which leaves a small Δ of its own.
        is_open = fine - np.abs(fine - coarse) > (nearest / 10) ** 2
        # Where the error is large, it takes states that have changed places.
        swapped = np.prod(marks[i : i + 2, b] - marks[i : i + 2, a], axis=0) < 0
        meet = ~is_open & (swapped | (np.abs(fine) < (nearest / 2) ** 2))
        energy = (1 - t) * energies[i, a] + t * energies[i + 1, b]
        places = np.c_[x[i] + t * (x[i + 1] - x[i]), energy]
        found[i, np.c_[a, b][meet]] = places[meet, None]
    return found


def _squared_gap(
    x: np.ndarray,
    energies: np.ndarray,
    i: int,
    a: np.ndarray,
    b: np.ndarray,
    t: np.ndarray,
    count: int,
) -> np.ndarray:
    """Interpolate ``(E_b - E_a)²`` through ``count`` points, to the point ``i + t``."""
    near = np.clip(i + 1 - count // 2, 0, len(x) - count) + np.arange(count)
    nodes = (x[near] - x[i]) / (x[i + 1] - x[i])
    weights = np.vander(t, count) @ np.linalg.pinv(np.vander(nodes, count))
    return np.sum(weights.T * (energies[near][:, b] - energies[near][:, a]) ** 2, 0)


def halves(x: np.ndarray, energies: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Return the piece of each level that belongs to each point, as three vertices.

    It reaches halfway to the points on either side, or to the `crossings` there. The
    result has the axes point, level, vertex and coordinate.
    """
    points = np.stack(np.broadcast_arrays(x[:, None], energies), axis=-1)
    joints = crossings(x, energies, marks)
    joints = np.where(np.isnan(joints), (points[1:] + points[:-1]) / 2, joints)
    before, after = np.r_[points[:1], joints], np.r_[joints, points[-1:]]
    pieces = np.stack([before, points, after], axis=2)
    return np.where(np.isnan(pieces[..., 1:]), points[:, :, None], pieces)


def draw_expectation(
    ax: Axes, pieces: np.ndarray, values: np.ndarray, widths: np.ndarray | float
) -> None:
    """Colour the `halves` of levels by an operator's values, with a bar for the scale.

    Wider lines lie below narrower ones. Among the others the largest value is on top,
    or with both signs each in turn, so that a degenerate pair of spins is striped.
    """
    shown = ~np.isnan(values)
    pieces, values = pieces[shown], values[shown]
    widths = np.tile(np.broadcast_to(widths, shown.shape)[shown], 2)
    top = np.abs(values).max()
    top = top if top > SAME_LEVEL else 1  # Rounding must not fill the scale.
    is_signed = bool((values < -SAME_LEVEL * top).any())
    scale = LinearSegmentedColormap.from_list("", _SCALE if is_signed else _SCALE[1:])
    colors: Style = {"cmap": colormap(scale), "norm": Normalize(-top * is_signed, top)}

    order = np.lexsort([np.r_[values, -values if is_signed else values], -widths])
    segments = np.r_[pieces[:, :2], pieces[:, 1:]][order]
    lines = LineCollection(list(segments), linewidths=widths[order], **colors)
    lines.set(
        array=np.tile(values, 2)[order], rasterized=len(order) > _MAX_VECTOR_SEGMENTS
    )
    ax.add_collection(lines)
    # A state that exists at a single point makes no line, so it gets a dot.
    if len(lone := np.flatnonzero(~np.ptp(pieces, axis=1).any(axis=1))):
        x, y = pieces[lone, 1].T
        ax.scatter(x, y, 4 * widths[lone] ** 2, values[lone], **colors)
    colorbar(ax, lines, r"expectation value $\langle O \rangle$")
