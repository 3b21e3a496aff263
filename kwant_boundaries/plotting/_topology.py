"""Pictures of topological invariants, in momentum space and in real space.

A number alone makes no picture, so each shows what the invariant is made of: the phases
of Wilson loops, the Berry curvature, the Wannier bands, or the charge on each cell.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..topology import (
    BerryCurvature,
    ChernMarker,
    CornerCharge,
    LayerChern,
    MirrorChern,
    NestedWilsonLoop,
    ParityIndex,
    Polarization,
    QuadrupoleMoment,
    WilsonLoop,
)
from ._plot import Canvas, draws
from ._scene import Scene
from ._style import (
    BLACK,
    BLUE,
    GREY,
    LABEL_BOX,
    PHASE,
    RED,
    SIGNED_MAP,
    Style,
    ZoneGrid,
    colorbar,
    colormap,
    legend,
    number,
    palette,
    pi_ticks,
    symbol,
)
from ._values import show_signed, state_scene, state_size

_QUARTERS = np.linspace(-0.5, 0.5, 5)
# A smaller charge, marker or curvature is drawn as zero. The colour scale would
# otherwise magnify the rounding errors of a trivial sample into a pattern.
_DRAWN_AS_ZERO = 1e-10
# If the median marker is below half of this, the bulk is trivial and sets no scale.
_TRIVIAL_BULK = 0.05


@draws(WilsonLoop)
def draw_wilson_loop(loop: WilsonLoop, canvas: Canvas) -> None:
    """Draw the phases as dots, since lines would suggest which ones cross."""
    ax = canvas.flat_axes()
    style: Style = {
        "color": palette(1, [BLUE])[0],
        "markeredgewidth": 0,
        # Dots at ±π lie on the frame, and stay whole unless the user has moved it.
        "clip_on": bool(canvas.xlim or canvas.ylim),
    }
    size = np.clip(300 / len(loop.values), 2, 7)
    values = np.repeat(loop.values, loop.phases.shape[1])
    ax.plot(values, loop.phases.ravel(), "o", markersize=size, **style)
    ax.set(ylabel=f"Wilson-loop phase along $k_{loop.axis + 1}$", ylim=(-np.pi, np.pi))
    pi_ticks(ax.yaxis, [-np.pi, np.pi])
    if loop.name is None:
        ax.set(xticks=[], xlabel="the one loop around the zone")
        return
    ax.set_xlabel(_label(loop.name))
    if np.ptp(loop.values):
        ax.set_xlim(loop.values.min(), loop.values.max())
    if np.isclose(np.ptp(loop.values), [np.pi, 2 * np.pi]).any():
        pi_ticks(ax.xaxis, loop.values)


@draws(MirrorChern)
def draw_mirror_chern(result: MirrorChern, canvas: Canvas) -> None:
    """Draw the Chern number of each sector on each plane."""
    ax, places = canvas.flat_axes((4.8, 3.6)), np.arange(len(result.planes))
    sectors = zip(("even", "odd"), palette(2), (-0.15, 0.15), strict=True)
    for name, color, shift in sectors:
        bars = ax.bar(places + shift, getattr(result, name), 0.3, color=color)
        bars.set_label(f"{name} sector")
        ax.bar_label(bars)
    ax.axhline(0, color=GREY, linewidth=0.6)
    top = np.abs([result.even, result.odd]).max() + 1
    ax.set(ylabel="Chern number", ylim=(-top, top), yticks=range(-top, top + 1))
    ax.set_xticks(places, ["π" if plane else "0" for plane in result.planes])
    if isinstance(result.axis, tuple):  # A diagonal mirror swaps two lattice vectors.
        ax.set_xlabel(rf"$k \cdot {result.axis}$")
    else:
        ax.set_xlabel(
            "mirror plane" if result.axis is None else f"$k_{result.axis + 1}$"
        )
    legend(ax)


@draws(ParityIndex)
def draw_parity_index(result: ParityIndex, canvas: Canvas) -> None:
    """Draw the numbers of odd and of even filled states at each invariant momentum."""
    places = np.arange(len(result.momenta))
    ax = canvas.flat_axes((max(4.8, 2 + 0.75 * len(places)), 3.6))
    odd, even = palette(2)
    ax.bar(places, result.odd, 0.6, color=odd, label="odd")
    ax.bar(places, result.even, 0.6, bottom=result.odd, color=even, label="even")
    names = [", ".join("π" if k else "0" for k in row) for row in result.momenta]
    ax.set_xticks(places, [f"({name})" for name in names], fontsize="small")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=PHASE, ylabel="filled states", title=f"$Z_4$ = {result.z4}")
    legend(ax)


@draws(BerryCurvature)
def draw_berry_curvature(result: BerryCurvature, canvas: Canvas) -> None:
    """Colour the zone, in Cartesian momenta unless one direction is a cycle."""
    ax, values = canvas.flat_axes((5.6, 4.4)), result.values
    if result.periods is not None:  # Per area of wave vectors, and not of phases.
        values = values * np.sqrt(np.linalg.det(result.periods @ result.periods.T))
    top = max(np.abs(values).max(), 10 * _DRAWN_AS_ZERO)
    style: Style = {"cmap": colormap(SIGNED_MAP), "vmin": -top, "vmax": top}
    if result.periods is None:
        mesh = ax.pcolormesh(result.k1, result.k2, values.T, rasterized=True, **style)
        ax.set(xlabel=_label(result.names[0]), ylabel=_label(result.names[1]))
        pi_ticks(ax.xaxis, result.k1)
    else:
        zone = ZoneGrid.spanned(result.k1, result.k2, result.periods)
        mesh = zone.fill(ax, values, **style)
        zone.frame(ax)
        ax.set_aspect("equal")
    colorbar(ax, mesh, "Berry curvature $F_{12}$")
    ax.set_title(f"Chern number {number(result.chern)}")


@draws(Polarization)
def draw_polarization(result: Polarization, canvas: Canvas) -> None:
    """Draw a bar for each lattice vector, over the range of one cell."""
    ax = canvas.flat_axes((4.8, 3.6))
    bars = ax.bar(range(len(result)), result.values, 0.5, color=palette(1, [BLUE]))
    ax.bar_label(bars, [number(round(value, 6)) for value in result.values], padding=3)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set_xticks(range(len(result)), [f"$a_{axis + 1}$" for axis in result.axes])
    ax.set(xlabel="lattice vector", xlim=(-0.75, len(result) - 0.25))
    ax.set(ylabel="polarization in cells", ylim=(-0.58, 0.58), yticks=_QUARTERS)


@draws(NestedWilsonLoop)
def draw_nested_wilson_loop(result: NestedWilsonLoop, canvas: Canvas) -> None:
    """Draw the Wannier bands, with the sector and its polarization."""
    low, high = result.window
    for ax, axis, value in zip(
        _wannier_panels(result.loops, canvas),
        result.axes[::-1],
        result[::-1],
        strict=False,
    ):
        # Wannier centres are defined modulo one cell, and so is the sector.
        for shift in np.arange(-1, 2) - np.floor(low):
            ax.axhspan(low + shift, high + shift, color=RED, alpha=0.12, linewidth=0)
        ax.set_title(f"shaded sector: $p_{axis + 1}$ = {number(round(value, 6))}")


@draws(QuadrupoleMoment)
def draw_quadrupole_moment(result: QuadrupoleMoment, canvas: Canvas) -> None:
    """Draw the Wannier bands, whose gap protects the moment."""
    if result.loops:
        _wannier_panels(result.loops, canvas)
    else:  # A disordered sample has no bands, so there is only the number.
        ax = canvas.flat_axes((3.2, 3.6))
        ax.bar_label(ax.bar(0, float(result), 0.5, color=palette(1, [BLUE])))
        ax.set(xlim=(-1, 1), xticks=[], ylim=(0, 0.58), ylabel="$q_{xy}$")
    canvas.retitle(f"quadrupole moment {'1/2' if result else '0'}")


def _wannier_panels(loops: Sequence[WilsonLoop], canvas: Canvas) -> list[Axes]:
    axes = canvas.panels([2] * (1 if len(canvas.given) == 1 else 2), (4.0, 3.6))
    for ax, loop in zip(axes, loops, strict=False):
        ax.plot(
            loop.values, loop.centers, "o", color=palette(1, [BLUE])[0], markersize=3
        )
        ax.set(xlabel=_label(loop.name or ""), xlim=(-np.pi, np.pi))
        ax.set(ylim=(-0.5, 0.5), yticks=_QUARTERS)
        ax.set_ylabel(f"Wannier centre along $a_{loop.axis + 1}$")
        pi_ticks(ax.xaxis, loop.values)
    return axes


@draws(CornerCharge)
def draw_corner_charge(charge: CornerCharge, canvas: Canvas) -> None:
    """Draw the excess in each cell, and write its sum beside each corner.

    The sites of a cell carry charges of both signs that cancel in the bulk. Only their
    sum shows where the sample is charged.
    """
    scene = state_scene(charge.layout, section=False)
    ax = _framed(canvas, scene)
    cells = np.arange(len(charge.excess)) if charge.cells is None else charge.cells
    _, cell, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    centres = [np.bincount(cell, x) / sizes for x in charge.layout.positions.T]
    by_cell = scene.with_dots_at(np.transpose(centres))
    excess = _without_rounding(np.bincount(cell, charge.excess))
    show_signed(ax, by_cell, *by_cell.on_spots(excess), "excess particles in a cell")

    points = scene.project(ax)
    outward = points - points.mean(axis=0)
    for share, value in zip(charge.shares.T, charge.charges, strict=True):
        # The corner is the outermost site of its part, and the label is just inside it.
        middle = share @ outward / share.sum()
        tip = outward[np.argmax(np.where(share > 0, outward @ middle, -np.inf))]
        place = points.mean(axis=0) + (1 if ax.name == "3d" else 0.6) * tip
        if ax.name == "3d":  # Above or below its corner, a label stays in the picture.
            place[2] += 0.35 * tip[2]
        text = f"$Q$ = {number(round(value, 4))}"
        if scene.is_line and ax.name != "3d":
            ax.text(
                place[0], 0.9, text, transform=ax.get_xaxis_transform(), **LABEL_BOX
            )
        else:
            ax.text(*[*place.tolist(), text], fontsize="small", **LABEL_BOX)
    ax.set_title("Charge at each end" if scene.is_line else "Charge at each corner")


@draws(ChernMarker)
def draw_chern_marker(marker: ChernMarker, canvas: Canvas) -> None:
    """Draw the marker of each site, on a scale that the edges do not drown."""
    scene, label = state_scene(marker.layout, section=False), "Chern marker"
    if marker.is_amorphous:
        label += " per unit area"
    spots, values = scene.on_spots(_without_rounding(marker.values))
    # The marker adds up to zero, so a few edge sites outweigh the whole bulk.
    limit, top = 2 * abs(np.median(values)), np.abs(values).max()
    if _TRIVIAL_BULK < limit < top:
        values = np.clip(values, -limit, limit)
        label += f", cut off at ±{limit:.2g}"
    show_signed(_framed(canvas, scene), scene, spots, values, label)


@draws(LayerChern)
def draw_layer_chern(layers: LayerChern, canvas: Canvas) -> None:
    """Draw each layer as a bar, and their running sum, whose plateau is a face's."""
    ax, values = canvas.flat_axes(), layers.values
    places = np.arange(len(values))
    positive, negative = palette(2)
    ax.bar(places, values, color=np.where(values < 0, negative, positive).tolist())
    edges, sums = np.arange(len(values) + 1) - 0.5, np.r_[0, np.cumsum(values)]
    ax.plot(edges, sums, ".-", color=BLACK, linewidth=1, label="running sum")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set(xlabel="layer", ylabel="Chern number")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -0.1), max(high, 0.1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    first, last = (number(round(value, 4)) for value in layers.faces.values())
    title = f"$C$ = {number(layers.total)}"
    if len(values) > 1:
        title += f": {first} in the first half, {last} in the last"
    ax.set_title(title)
    legend(ax, below=True)


def _without_rounding(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _DRAWN_AS_ZERO, 0, values)


def _framed(canvas: Canvas, scene: Scene) -> Axes:
    """Return axes that show the lattice, or bare ones for the heights on a chain."""
    ax = canvas.axes(scene.dim, state_size(scene))
    if not scene.is_line or ax.name == "3d":
        scene.frame(ax)
        scene.bonds(ax)
    return ax


def _label(name: str) -> str:
    """Typeset the name of a parameter, or of a momentum such as ``k[0]``."""
    return PHASE.replace("$k$", symbol(name)) if name.startswith("k[") else symbol(name)
