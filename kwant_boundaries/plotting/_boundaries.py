"""Pictures of the boundary states of a lattice that has no other end.

There is no sample here. A state is drawn on as many cells as it needs to decay. In
bands, the levels of the bulk have merged into a continuum, which is shaded, and only
the states in its gaps are curves.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.optimize import linear_sum_assignment

from .._checks import counted, listing
from ..interfaces import InterfaceState, InterfaceStates
from ..lattices import (
    BoundaryState,
    BoundaryStates,
    Shape,
    motif_mask,
    significant_energy,
)
from ..spectra import BoundaryBands, InterfaceBands
from ._branches import Boundary, Curves, colors_of, draw_section
from ._gaps import continuum_window, occupied_part
from ._levels import crossings, draw_expectation, halves
from ._plot import Canvas, draws
from ._scene import check_dots
from ._states import (
    CANNOT_SHARE,
    MAX_PANELS,
    columns_for,
    draw_envelope,
    draw_on_sites,
    fitting_shape,
)
from ._style import (
    ENERGY,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    WEIGHT,
    SweepAxis,
    legend,
    legend_entry,
    number,
)

_BULK, _FACES = "#C4C9CF", "#E6E8EB"
# The continua of the sides of an interface, which show through one another.
_SIDES, _SIDE_OPACITY = (SKY, ORANGE, GREEN, PURPLE), 0.35
# The corners of a box, in order around it. The first open direction runs to the right.
_SQUARE: dict[Boundary, np.ndarray] = {
    ("first", "first"): np.array([0, 0]),
    ("last", "first"): np.array([1, 0]),
    ("last", "last"): np.array([1, 1]),
    ("first", "last"): np.array([0, 1]),
}
# Two states are not joined by a line that is this many times steeper than any edge of
# the continuum, and than most other lines.
_TOO_STEEP = 4

# The index of each point of a branch, and that of its state there.
_Branch = list[tuple[int, int]]


@draws(BoundaryState)
def draw_boundary_state(
    state: BoundaryState,
    canvas: Canvas,
    *,
    shape: Shape | None = None,
    log: bool = False,
) -> None:
    """Draw the weight of a state in each cell."""
    draw_boundary_states([state], canvas, shape=shape, log=log)


@draws(BoundaryStates)
@draws(BoundaryState, lists=True)
def draw_boundary_states(
    states: Sequence[BoundaryState],
    canvas: Canvas,
    *,
    shape: Shape | None = None,
    log: bool = False,
) -> None:
    """Draw a panel for each state, or their total weight if they need to share one."""
    if not states:
        raise ValueError(
            "There are no boundary states to draw. kb.bands(model, ...) shows the "
            "continuum and its gaps."
        )
    codim = len(states[0].boundary)
    if any(len(state.boundary) != codim for state in states):
        raise ValueError(CANNOT_SHARE)
    if shape is None:
        shape = fitting_shape(codim, [state.localization_length for state in states])
    weights = [(np.abs(state.amplitudes(shape)) ** 2).sum(axis=-1) for state in states]
    check_dots("shape", weights[0].size)
    titles = list(map(_caption, states))
    if len(states) > (1 if len(canvas.given) == 1 else MAX_PANELS):
        weights = [np.sum(weights, axis=0)]
        titles = [f"Total weight of {counted(len(states), 'boundary state')}"]
    size = (5.2, 3.4) if codim == 1 else (5.2, 4.2)
    dims = [3 if codim > 2 else 2] * len(weights)
    axes = canvas.panels(dims, size, columns_for(len(dims)))
    inside = motif_mask(weights[0].shape, states[0]._place.outline)
    for ax, values, title in zip(axes, weights, titles, strict=True):
        draw_envelope(ax, values, inside, log, WEIGHT)
        ax.set_title(title, fontsize="medium")


def _caption(state: BoundaryState) -> str:
    """State the side, the energy and the decay."""
    energy = significant_energy(state)
    lengths = listing(number(x, 3) for x in state.localization_length)
    return (
        f"{listing(state.boundary)}:  $E$ = {number(energy)}\n"
        f"decay length in cells: {lengths}"
    )


@draws(InterfaceState)
def draw_interface_state(
    state: InterfaceState,
    canvas: Canvas,
    *,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> None:
    """Draw the weight of a state against the position."""
    draw_interface_states([state], canvas, log=log, cells=cells, section=section)


@draws(InterfaceStates)
@draws(InterfaceState, lists=True)
def draw_interface_states(
    states: Sequence[InterfaceState],
    canvas: Canvas,
    *,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> None:
    """Draw a panel for each state, or their total weight if they need to share one."""
    if not states:
        raise ValueError(
            "There are no bound states to draw. kb.bands(interface, ...) shows the "
            "continuum and its gaps."
        )
    pictures = [
        (
            state.layout,
            state.wave(),
            f"$E$ = {number(significant_energy(state))},  "
            f"weight shown: {number(state.weight, 3)}",
        )
        for state in states
    ]
    draw_on_sites(pictures, "bound states", canvas, log, cells, section)


@draws(BoundaryBands)
def draw_boundary_bands(
    bands: BoundaryBands, canvas: Canvas, *, wave_number: bool = False
) -> None:
    """Draw the branches over the continuum, coloured by their side or operator."""
    ax = canvas.flat_axes((7.4, 4.4))
    axis = SweepAxis(
        bands.name, bands.values, bands.axis, bands.ticks, bands.periods, wave_number
    )
    order = np.argsort(axis.x, kind="stable")
    x, bulk = axis.x[order], bands.bulk[order]
    energies, words = bands.energies[order], bands.boundary[order]
    codim = words.shape[2]
    faces = "edges" if bands.name != "k" and codim == 2 else "faces"
    handles = _shade(ax, x, bands.faces[order], _FACES, f"continuum of the {faces}")
    continua = bands.continua if isinstance(bands, InterfaceBands) else {}
    if np.ptp(x) and not all(_is_same(own, bands.bulk) for own in continua.values()):
        handles = _shade_sides(
            ax, x, {name: own[order] for name, own in continua.items()}
        )
    else:
        handles = _shade(ax, x, bulk, _BULK, "continuum of the bulk") + handles

    branches, is_closed = {}, bands.closed_form[order]
    for side in sorted(set(map(tuple, words[~np.isnan(energies)].tolist()))):
        own = np.where((words == side).all(axis=2), energies, np.nan)
        branches[side] = _branches(x, own, is_closed, bulk)
    ax.margins(x=0 if np.ptp(x) else 0.05, y=0.03)
    ax.autoscale_view()
    window = bands.window
    if window is None or not np.isfinite(window).all():
        window = continuum_window(bulk, energies)
    if canvas.ylim is None and window is not None:
        ax.set_ylim(window)
        near = (bulk[..., 1] > window[0]) & (bulk[..., 0] < window[1])
        near = np.c_[near, (energies > window[0]) & (energies < window[1])].any(axis=1)
        if canvas.xlim is None and not bands.ticks and (part := occupied_part(x, near)):
            ax.set_xlim(part)

    ax.set_ylabel(ENERGY)
    axis.label(ax)
    if bands.expectation is not None and branches:
        sides = _by_operator(ax, x, energies, bands.expectation[order], branches)
        legend(ax, [*handles, *sides], below=True)
        return
    curves, colors = Curves(), colors_of(branches)
    curves.pieces = {s: _vertices(x, _along(energies, b)) for s, b in branches.items()}
    lines = curves.draw(ax, "", colors=colors)
    if colors and colors.keys() <= _SQUARE.keys():
        draw_section(ax, _SQUARE, colors, handles)
    else:
        legend(ax, [*handles, *lines])


def _vertices(x: np.ndarray, energies: np.ndarray) -> list[list[np.ndarray]]:
    """Return the points of each column of ``energies``, and its crossings between."""
    points = np.full((2 * len(x) - 1, energies.shape[1], 2), np.nan)
    points[::2] = np.stack(np.broadcast_arrays(x[:, None], energies), axis=-1)
    points[1::2] = crossings(x, energies, np.zeros(energies.shape))
    return [list(line[~np.isnan(line[:, 1])]) for line in points.swapaxes(0, 1)]


def _by_operator(
    ax: Axes,
    x: np.ndarray,
    energies: np.ndarray,
    expectation: np.ndarray,
    branches: Mapping[Boundary, list[_Branch]],
) -> list[Artist]:
    """Colour the branches by an operator. Return a legend of their sides, by width."""
    parts, handles = [], list[Artist]()
    for i, (side, own) in enumerate(branches.items()):
        width, values = 2.2 * (len(branches) - i), _along(expectation, own)
        pieces = halves(x, _along(energies, own), values)
        parts.append((pieces, values, np.full(values.shape, width)))
        handles.append(legend_entry(listing(side), GREY, "", linewidth=width))
    draw_expectation(ax, *map(np.hstack, zip(*parts, strict=True)))
    return handles


def _along(values: np.ndarray, branches: list[_Branch]) -> np.ndarray:
    """Return a column for each branch, with its states' values and NaN elsewhere."""
    columns = np.full((len(values), len(branches)), np.nan)
    for column, branch in zip(columns.T, branches, strict=True):
        points, states = np.transpose(branch)
        column[points] = values[points, states]
    return columns


def _shade(
    ax: Axes, x: np.ndarray, intervals: np.ndarray, color: str, label: str
) -> list[Artist]:
    """Shade rows of intervals, which are padded with NaN. Return a legend's entry."""
    rows = [row[~np.isnan(row).any(axis=1)] for row in intervals]
    if not any(map(len, rows)):
        return []
    if not np.ptp(x):  # A single point gets a bar.
        x, rows = x[0] + np.array([-0.5, 0.5]), [rows[0], rows[0]]
    pieces = []
    for left, right, before, after in zip(x, x[1:], rows, rows[1:], strict=False):
        spans = [(left, right, before, after)]
        if len(before) != len(after):  # It is not known which intervals have merged.
            middle = (left + right) / 2
            spans = [(left, middle, before, before), (middle, right, after, after)]
        pieces += [
            [(start, a[0]), (start, a[1]), (stop, b[1]), (stop, b[0])]
            for start, stop, first, last in spans
            for a, b in zip(first, last, strict=True)
        ]
    # An edge of the same colour closes the seams, and shows a band of no width.
    shade = PolyCollection(pieces, color=color, linewidth=0.8, label=label, zorder=0.5)
    ax.add_collection(shade)
    return [Patch(color=color, label=label)]


def _is_same(own: np.ndarray, shared: np.ndarray) -> bool:
    """Tell whether the bands of one side are, to the eye, those of all."""
    copies, rest = divmod(shared.shape[1], own.shape[1])
    return not rest and np.allclose(
        own.repeat(copies, 1), shared, 0, 1e-6 * np.ptp(own)
    )


def _shade_sides(
    ax: Axes, x: np.ndarray, sides: Mapping[str, np.ndarray]
) -> list[Artist]:
    """Shade the bands of each side of an interface. Return the entries of a legend."""
    handles, around = list[Artist](), np.r_[x, x[::-1], x[0]]
    for (name, bands), color in zip(sides.items(), itertools.cycle(_SIDES)):
        # Bands that overlap are one path, and so no darker than the others.
        outlines = np.vstack([bands[..., 0], bands[::-1, :, 1], bands[:1, :, 0]]).T
        path = Path.make_compound_path(
            *(Path(np.c_[around, y], closed=True) for y in outlines)
        )
        label = f"continuum of {name}"
        shade = PathPatch(
            path,
            color=color,
            alpha=_SIDE_OPACITY,
            linewidth=0.3,
            zorder=0.5,
            label=label,
        )
        handles.append(ax.add_patch(shade))
    return handles


def _branches(
    x: np.ndarray, energies: np.ndarray, is_closed: np.ndarray, bulk: np.ndarray
) -> list[_Branch]:
    """Join the states of one side into branches.

    A branch begins and ends where it touches the continuum, so the number of states
    changes from point to point. Those of neighbouring points are paired by nearness,
    but not across a band of the bulk, and not by a jump.
    """
    # The number of band edges below a state tells which gap, or band, it is in.
    gap = (bulk.reshape(len(x), 1, -1) < energies[..., None]).sum(axis=2)
    links = []
    for i in np.flatnonzero(np.diff(x) > 0).tolist():
        before, after = (np.flatnonzero(~np.isnan(row)) for row in energies[i : i + 2])
        slopes = np.abs(energies[i, before, None] - energies[i + 1, after])
        slopes /= x[i + 1] - x[i]
        # A closed form goes on within the continuum, so it may change its gap.
        allowed = gap[i, before, None] == gap[i + 1, after]
        allowed |= is_closed[i, before, None] & is_closed[i + 1, after]
        cost = np.where(allowed, slopes**2, 1 + len(after) * np.sum(slopes**2))
        for a, b in zip(*linear_sum_assignment(cost), strict=True):
            if allowed[a, b]:
                links.append((i, before[a], after[b], slopes[a, b]))

    steps = np.diff(x)
    edges = np.abs(np.diff(bulk, axis=0))[steps > 0] / steps[steps > 0, None, None]
    usual = np.median([slope for *_, slope in links]) if links else 0
    steepest = _TOO_STEEP * max(edges.max(initial=0), usual)
    previous = {(i + 1, b): (i, a) for i, a, b, slope in links if slope <= steepest}

    branches: list[_Branch] = []
    branch_of: dict[tuple[int, int], _Branch] = {}
    for i, state in np.argwhere(~np.isnan(energies)).tolist():
        if (i, state) in previous:
            branch = branch_of[previous[i, state]]
        else:
            branches.append(branch := [])
        branch.append((i, state))
        branch_of[i, state] = branch
    return branches
