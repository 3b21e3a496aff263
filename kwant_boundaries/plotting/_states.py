"""Pictures of where exact states have their weight."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import kwant
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from .._checks import as_count, check_choice, whole
from ..exact import ExactState
from ..lattices import Shape, Solution, as_shape, motif_mask
from ..systems import Layout
from ._canvas import Canvas
from ._plot import draws
from ._scene import Scene, check_dots
from ._style import GREY, RED, WEIGHT, WEIGHT_MAP, WEIGHTS, colorbar, legend, number

_MAX_PANELS = 12
_FLOOR = 1e-12
_CANNOT_SHARE = (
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
    if len(states) > (1 if len(canvas.given) == 1 else _MAX_PANELS):
        layout = states[0].layout
        if any(
            s.layout is not layout and s.layout.sites != layout.sites for s in states
        ):
            raise ValueError(_CANNOT_SHARE)
        total = sum(state.layout.weights(state.vector) for state in states)
        pictures = [(layout, total, f"Total weight of {len(states)} exact states")]
    else:
        pictures = [(s.layout, s.layout.weights(s.vector), caption(s)) for s in states]
    scenes = [state_scene(layout, cells, section) for layout, _, _ in pictures]
    width, height = state_size(scenes[0])
    size = (width, height) if len(scenes) == 1 else (0.8 * width, 0.8 * height)
    axes = canvas.panels([scene.dim for scene in scenes], size, _columns(len(scenes)))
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
        usual = ({1: 21, 2: 11, 3: 5}.get(codim, 3),) * codim
        sizes = as_shape(usual if shape is None else shape, codim, solution.outline)
        check_dots("shape", math.prod(sizes))
        exists = motif_mask(sizes, solution.outline)
        for kind in kinds:
            first = solution if kind == "right" else solution.left
            second = solution.left if kind == "left" else solution
            values = np.abs(first.amplitudes(sizes) * second.amplitudes(sizes))
            title = caption(solution)
            if kind != "right":
                title = _caption_of_left(solution, kind)
            pictures.append((values / (values.sum() or 1), exists, title))
    if len(pictures) > len(canvas.given) == 1:
        if not all(np.array_equal(mask, exists) for _, mask, _ in pictures):
            raise ValueError(_CANNOT_SHARE)
        total = np.sum([values for values, _, _ in pictures], axis=0)
        pictures = [(total, exists, f"Total weight of {len(solutions)} exact states")]
    dims = [3 if values.ndim > 2 else 2 for values, _, _ in pictures]
    axes = canvas.panels(dims, (5.2, 4.2), _columns(len(dims)))
    labels = itertools.cycle(map(WEIGHTS.get, kinds) if differ or weights else [WEIGHT])
    for ax, (values, exists, title) in zip(axes, pictures, strict=True):
        _draw_envelope(ax, values, exists, log, next(labels) or WEIGHT)
        ax.set_title(title, fontsize="medium")


def kinds_of_weight(weights: str | None, all_three: bool) -> list[str]:
    """Return the weights that the option of this name asks for."""
    if weights is None:
        return list(WEIGHTS) if all_three else ["right"]
    check_choice("weights", weights, tuple(WEIGHTS))
    return [weights]


def state_scene(
    layout: Layout, cells: int | None = None, section: bool | None = None
) -> Scene:
    """Place a layout for showing weights: wires and slabs in cross-section."""
    periodic = len(layout.periods) > 0
    if section is None:
        section = cells is None and periodic and layout.periods.shape[1] > 2
    return Scene(layout, 6 if cells is None else as_count("cells", cells), section)


def state_size(scene: Scene) -> tuple[float, float]:
    """Return the size of a panel for `draw_weights`."""
    return (6.4, 3.6) if scene.is_line else scene.size


def draw_weights(
    ax: Axes,
    scene: Scene,
    weights: np.ndarray,
    *,
    log: bool = False,
    label: str = WEIGHT,
) -> None:
    """Show a weight per site: by size and colour, or on a chain by height."""
    if scene.is_line and ax.name != "3d":
        x, heights = scene.project(ax)[:, 0], weights[scene.site]
        handles = []
        for members, entry in scene.by_family():
            _stems(ax, x[members], heights[members], entry.get_color(), len(x), log)
            handles.append(entry)
        ax.set(xlabel=scene.labels[0], ylabel=label)
        legend(ax, handles if len(handles) > 1 else [])
    else:
        scene.frame(ax)
        scene.bonds(ax)
        scene.weights(ax, weights, label=label, log=log)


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


def as_index(name: str, value: object, count: int) -> int:
    """Return the option ``name`` as an index into ``count`` things."""
    if (index := whole(value)) is None or not -count <= index < count:
        raise ValueError(
            f"{name} must be an integer from 0 to {count - 1}, not {value!r}."
        )
    return index % count


def _columns(panels: int) -> int:
    return 2 if panels == 4 else 3


def _stems(
    ax: Axes,
    x: np.ndarray,
    weights: np.ndarray,
    color: ColorType,
    total: int,
    log: bool,
) -> None:
    if log:
        ax.set_yscale("log")
        x, weights = x[weights > 0], weights[weights > 0]
    elif total < 1000:
        ax.vlines(x, 0, weights, color=color, linewidth=1)
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    size = np.clip(250 / total, 2, 7)
    ax.plot(x, weights, "o", color=color, markersize=size, rasterized=total > 5000)
    ax.set_ylabel(WEIGHT)


def _draw_envelope(
    ax: Axes, weights: np.ndarray, exists: np.ndarray, log: bool, label: str
) -> None:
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
        least = min(max(weights[exists].min(), _FLOOR * top), top / 10)
        norm = LogNorm(least, top, clip=True) if log else Normalize(0, top)
        shown = np.ma.array(
            np.maximum(weights, least) if log else weights, mask=~exists
        )
        image = ax.imshow(shown.T, origin="lower", cmap=WEIGHT_MAP, norm=norm)
        colorbar(ax, image, label)
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        _stems(ax, np.arange(len(weights)), weights, RED, len(weights), log)
        ax.set(xlabel=names[0], ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
