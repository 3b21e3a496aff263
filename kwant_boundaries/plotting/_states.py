"""Pictures of where a state has its weight, and of how that moves in time.

An `ExactState` belongs to a sample, and is drawn on its sites. A `Solution` belongs to
no sample, so its envelope is drawn on a grid of cells whose size the user may choose.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import kwant
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from .._checks import check_choice
from ..dynamics import Evolution
from ..exact import ExactState
from ..lattices import Shape, Solution, as_shape, motif_mask
from ..systems import Layout
from ._plot import Canvas, draws
from ._scene import Scene, check_dots
from ._style import (
    LIGHT_GREY,
    WEIGHT,
    WEIGHTS,
    Style,
    colorbar,
    colormap,
    index_nearest,
    legend,
    legend_entry,
    number,
    palette,
)
from ._values import draw_stems, draw_weights, state_scene, state_size

# More states than this are added up in one panel.
MAX_PANELS = 12
# The least and the most cells along each direction of an envelope, by their number.
_CELLS = {1: (21, 2001), 2: (11, 61), 3: (5, 9)}
# The smallest weight on the logarithmic scale of an envelope, against the largest.
_LEAST_DRAWN_WEIGHT = 1e-12
CANNOT_SHARE = (
    "These states belong to different systems, so they cannot share a panel. Draw "
    "them one at a time."
)


@draws(ExactState)
def draw_state(
    state: ExactState,
    canvas: Canvas,
    *,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> None:
    """Draw the weight of a state on its lattice."""
    draw_states([state], canvas, log=log, cells=cells, section=section)


@draws(ExactState, lists=True)
def draw_states(
    states: Sequence[ExactState],
    canvas: Canvas,
    *,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> None:
    """Draw a panel for each state, or their total weight if they need to share one."""
    pictures = [(state.layout, state.vector, caption(state)) for state in states]
    draw_on_sites(pictures, "exact states", canvas, log, cells, section)


def draw_on_sites(
    states: Sequence[tuple[Layout, np.ndarray, str]],
    kind: str,
    canvas: Canvas,
    log: bool,
    cells: int | None,
    section: bool | None,
) -> None:
    """Draw states of some ``kind``, each given by its layout, wave and title."""
    pictures = [(layout, layout.weights(wave), title) for layout, wave, title in states]
    if len(states) > (1 if len(canvas.given) == 1 else MAX_PANELS):
        layouts, weights, _ = zip(*pictures, strict=True)
        if any(x is not layouts[0] and x.sites != layouts[0].sites for x in layouts):
            raise ValueError(CANNOT_SHARE)
        total = np.sum(weights, axis=0)
        pictures = [(layouts[0], total, f"Total weight of {len(states)} {kind}")]
    scenes = [state_scene(layout, cells, section) for layout, _, _ in pictures]
    width, height = state_size(scenes[0])
    size = (width, height) if len(scenes) == 1 else (0.8 * width, 0.8 * height)
    axes = canvas.panels(
        [scene.dim for scene in scenes], size, columns_for(len(scenes))
    )
    for ax, scene, (_, weights, title) in zip(axes, scenes, pictures, strict=True):
        draw_weights(ax, scene, np.asarray(weights), log=log)
        ax.set_title(title, fontsize="medium")


@draws(Solution)
def draw_solution(
    solution: Solution,
    canvas: Canvas,
    *,
    shape: Shape | None = None,
    log: bool = False,
    weights: str | None = None,
) -> None:
    """Draw the envelope of a closed-form state on the grid of motifs or cells."""
    draw_solutions([solution], canvas, shape=shape, log=log, weights=weights)


@draws(Solution, lists=True)
def draw_solutions(
    solutions: Sequence[Solution],
    canvas: Canvas,
    *,
    shape: Shape | None = None,
    log: bool = False,
    weights: str | None = None,
) -> None:
    """Draw a panel for each envelope, or their total if they need to share one.

    Where the left states differ from the right ones, each has three panels.
    """
    has_left = not any(np.isnan(each.r_left).any() for each in solutions)
    differ = has_left and not all(
        np.allclose(each.r, each.r_left) for each in solutions if each.left is not each
    )
    room = len(canvas.given) in (0, 3 * len(solutions))
    kinds, pictures = kinds_of_weight(weights, differ and room), []
    if not has_left and kinds != ["right"]:
        raise ValueError(
            "The left state does not vanish on B, so it has no closed form to draw. "
            "Draw it from kb.spectrum(sample, vectors=True, check_hermiticity=False)."
        )
    for solution in solutions:
        codim = len(solution.r)
        usual = fitting_shape(codim, [s.localization_length for s in solutions])
        sizes = as_shape(usual if shape is None else shape, codim, solution.outline)
        check_dots("shape", math.prod(sizes))
        exists = motif_mask(sizes, solution.outline)
        for kind in kinds:
            # The three weights are |ψ_R|², |ψ_L|² and |ψ_L ψ_R|.
            first = solution if kind == "right" else solution.left
            second = solution.left if kind == "left" else solution
            values = np.abs(first.amplitudes(sizes) * second.amplitudes(sizes))
            title = caption(solution)
            if kind != "right":
                title = _caption_of_left(solution, kind)
            pictures.append((values / (values.sum() or 1), exists, title))
    if len(pictures) > len(canvas.given) == 1:
        if not all(np.array_equal(mask, exists) for _, mask, _ in pictures):
            raise ValueError(CANNOT_SHARE)
        total = np.sum([values for values, _, _ in pictures], axis=0)
        pictures = [(total, exists, f"Total weight of {len(solutions)} exact states")]
    dims = [3 if values.ndim > 2 else 2 for values, _, _ in pictures]
    axes = canvas.panels(dims, (5.2, 4.2), columns_for(len(dims)))
    labels = itertools.cycle(map(WEIGHTS.get, kinds) if differ or weights else [WEIGHT])
    for ax, (values, exists, title) in zip(axes, pictures, strict=True):
        draw_envelope(ax, values, exists, log, next(labels) or WEIGHT)
        ax.set_title(title, fontsize="medium")


def fitting_shape(codim: int, lengths: Sequence[Sequence[float]]) -> tuple[int, ...]:
    """Return an odd number of cells for each direction, for states to decay in."""
    least, most = _CELLS.get(codim, (3, 3))
    longest = max((x for own in lengths for x in own if np.isfinite(x)), default=0)
    # Over three decay lengths, the weight falls to a quarter of a percent.
    return (int(np.clip(3 * longest, least, most)) | 1,) * codim


def kinds_of_weight(weights: str | None, all_three: bool) -> list[str]:
    """Return the weights that the option of this name asks for."""
    if weights is None:
        return list(WEIGHTS) if all_three else ["right"]
    check_choice("weights", weights, tuple(WEIGHTS))
    return [weights]


def caption(state: ExactState | Solution) -> str:
    """State the energy and the moduli of the ratios."""
    text = f"$E$ = {number(state.energy)}"
    if not state.r:
        return text
    return f"{text},  $|r|$ = {_moduli(state.r)}"


def _caption_of_left(solution: Solution, kind: str) -> str:
    if kind == "left":
        return f"$|r_L|$ = {_moduli(solution.r_left)}"
    pairs = zip(solution.r, solution.r_left, strict=True)
    return f"$|r \\, r_L|$ = {_moduli([abs(a) * abs(b) for a, b in pairs])}"


def _moduli(r: Sequence[complex]) -> str:
    moduli = ", ".join(number(abs(z)) for z in r)
    return moduli if len(r) == 1 else f"({moduli})"


def columns_for(panels: int) -> int:
    """Return the number of panels in a row."""
    return 2 if panels == 4 else 3


def draw_envelope(
    ax: Axes, weights: np.ndarray, exists: np.ndarray, log: bool, label: str
) -> None:
    """Draw a weight for each cell: as heights, as an image, or as dots in space."""
    names = ["cell $m" + "'" * axis + "$" for axis in range(weights.ndim)]
    if weights.ndim > 2 or ax.name == "3d":
        grid = kwant.lattice.Monatomic(np.eye(weights.ndim), norbs=1)
        sites = [grid(*tag) for tag in np.argwhere(exists)]
        nothing = np.zeros((0, 2), int)
        offsets = np.arange(len(sites) + 1)
        scene = Scene(Layout(sites, offsets, nothing[:, :0], nothing, nothing[:, :0]))
        scene.labels = [names[axis] for axis in scene.kept[:3]]
        draw_weights(ax, scene, weights[exists], log=log, label=label)
    elif weights.ndim == 2:
        top = weights.max()
        least = min(max(weights[exists].min(), _LEAST_DRAWN_WEIGHT * top), top / 10)
        norm = LogNorm(least, top, clip=True) if log else Normalize(0, top)
        shown = np.ma.array(
            np.maximum(weights, least) if log else weights, mask=~exists
        )
        image = ax.imshow(shown.T, origin="lower", cmap=colormap(), norm=norm)
        colorbar(ax, image, label)
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        draw_stems(
            ax, np.arange(len(weights)), weights, palette(1)[0], len(weights), log
        )
        ax.set(xlabel=names[0], ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


@draws(Evolution)
def draw_evolution(
    evolution: Evolution,
    canvas: Canvas,
    *,
    time: float | None = None,
    show: str = "position",
    log: bool = False,
    section: bool | None = None,
) -> None:
    """Draw the ``"position"`` or the ``"norm"`` over time, or the state at a ``time``.

    That is the nearest of the times that were kept.
    """
    check_choice("show", show, ["position", "norm"])
    times, layout = evolution.times, evolution.layout
    if time is not None:
        index = index_nearest("time", time, times)
        scene = state_scene(layout, None, section)
        ax = canvas.axes(scene.dim, state_size(scene))
        draw_weights(ax, scene, layout.weights(evolution.vectors[index]), log=log)
        ax.set_title(f"time $t$ = {number(times[index])}")
        return

    ax, handles = canvas.flat_axes(), []
    ax.set(xlabel="time $t$", xlim=(times.min(), times.max()))
    norms = evolution.norms
    if show == "norm":
        ax.plot(times, norms**2, color=palette(1)[0])
        ax.set(ylabel="squared norm", yscale="log" if log else "linear")
        ax.set_ylim(bottom=None if log else 0)
        return
    # Loss may leave nothing that floating point can hold.
    norms = np.where(norms > np.finfo(float).tiny, norms, np.nan)
    weights = layout.weights(np.abs(evolution.vectors.T) / norms).T
    colors = palette(layout.positions.shape[1])
    for axis, mean in enumerate(evolution.positions.T):
        offsets = layout.positions[:, axis] - mean[:, None]
        spread = np.sqrt((weights * offsets**2).sum(axis=1))
        name = "xyz"[axis] if layout.positions.shape[1] <= 3 else f"x_{{{axis}}}"
        style: Style = {"color": colors[axis], "linewidth": 0, "alpha": 0.15}
        ax.fill_between(times, mean - spread, mean + spread, **style)
        handles += ax.plot(times, mean, color=colors[axis], label=f"${name}$")
    handles.append(legend_entry("± spread", LIGHT_GREY, "", linewidth=7))
    ax.set_ylabel("mean position")
    legend(ax, handles)
