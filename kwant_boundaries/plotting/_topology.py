"""Pictures of bulk invariants."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..topology import (
    BerryCurvature,
    MirrorChern,
    NestedWilsonLoop,
    Polarization,
    QuadrupoleMoment,
    WilsonLoop,
)
from ._canvas import Canvas
from ._plot import draws
from ._style import BLUE, GREY, RED, Style, colorbar, legend, number, pi_ticks
from ._zone import Zone

_QUARTERS = np.linspace(-0.5, 0.5, 5)


@draws(WilsonLoop)
def draw_wilson_loop(loop: WilsonLoop, canvas: Canvas) -> None:
    """Draw the phases as dots, since lines would suggest which ones cross."""
    ax = canvas.flat_axes()
    style: Style = {"color": BLUE, "markeredgewidth": 0, "clip_on": False}
    size = np.clip(300 / len(loop.values), 2, 7)
    values = np.repeat(loop.values, loop.phases.shape[1])
    ax.plot(values, loop.phases.ravel(), "o", markersize=size, **style)
    ax.set(ylabel=f"Wilson-loop phase along k[{loop.axis}]", ylim=(-np.pi, np.pi))
    pi_ticks(ax.yaxis, [-np.pi, np.pi])
    if loop.name is None:
        ax.set(xticks=[], xlabel="the one loop around the zone")
        return
    ax.set_xlabel(loop.name)
    if np.ptp(loop.values):
        ax.set_xlim(loop.values.min(), loop.values.max())
    if np.isclose(np.ptp(loop.values), [np.pi, 2 * np.pi]).any():
        pi_ticks(ax.xaxis, loop.values)


@draws(MirrorChern)
def draw_mirror_chern(result: MirrorChern, canvas: Canvas) -> None:
    """Draw the Chern number of each sector on each plane."""
    ax, places = canvas.flat_axes((4.8, 3.6)), np.arange(len(result.planes))
    for name, color, shift in ("even", RED, -0.15), ("odd", BLUE, 0.15):
        bars = ax.bar(places + shift, getattr(result, name), 0.3, color=color)
        bars.set_label(f"{name} sector")
        ax.bar_label(bars)
    ax.axhline(0, color=GREY, linewidth=0.6)
    top = np.abs([result.even, result.odd]).max() + 1
    ax.set(ylabel="Chern number", ylim=(-top, top), yticks=range(-top, top + 1))
    ax.set_xticks(places, ["π" if plane else "0" for plane in result.planes])
    ax.set_xlabel("mirror plane" if result.axis is None else f"k[{result.axis}]")
    legend(ax)


@draws(BerryCurvature)
def draw_berry_curvature(result: BerryCurvature, canvas: Canvas) -> None:
    """Colour the zone, in Cartesian momenta unless one direction is a cycle."""
    ax, values = canvas.flat_axes((5.6, 4.4)), result.values
    if result.periods is not None:
        values = values * np.sqrt(np.linalg.det(result.periods @ result.periods.T))
    top = max(np.abs(values).max(), 1e-9)  # Rounding errors are no pattern.
    style: Style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    if result.periods is None:
        mesh = ax.pcolormesh(result.k1, result.k2, values.T, rasterized=True, **style)
        ax.set(xlabel=result.names[0], ylabel=result.names[1])
        pi_ticks(ax.xaxis, result.k1)
    else:
        zone = Zone(result.k1, result.k2, result.periods)
        mesh = zone.fill(ax, values, **style)
        zone.frame(ax)
        ax.set_aspect("equal")
    colorbar(ax, mesh, "Berry curvature $F_{12}$")
    ax.set_title(f"Chern number {number(result.chern)}")


@draws(Polarization)
def draw_polarization(result: Polarization, canvas: Canvas) -> None:
    """Draw a bar for each lattice vector, over the range of one cell."""
    ax = canvas.flat_axes((4.8, 3.6))
    bars = ax.bar(range(len(result)), result.values, 0.5, color=BLUE)
    ax.bar_label(bars, [number(round(value, 6)) for value in result.values], padding=3)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set_xticks(range(len(result)), map(str, result.axes))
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
        for shift in np.arange(-1, 2) - np.floor(low):
            ax.axhspan(low + shift, high + shift, color=RED, alpha=0.12, linewidth=0)
        ax.set_title(f"shaded sector: p[{axis}] = {number(round(value, 6))}")


@draws(QuadrupoleMoment)
def draw_quadrupole_moment(result: QuadrupoleMoment, canvas: Canvas) -> None:
    """Draw the Wannier bands, whose gap protects the moment."""
    _wannier_panels(result.loops, canvas)
    canvas.retitle(f"quadrupole moment {'1/2' if result else '0'}")


def _wannier_panels(loops: Sequence[WilsonLoop], canvas: Canvas) -> list[Axes]:
    axes = canvas.panels([2] * (1 if len(canvas.given) == 1 else 2), (4.0, 3.6))
    for ax, loop in zip(axes, loops, strict=False):
        ax.plot(loop.values, loop.centers, "o", color=BLUE, markersize=3)
        ax.set(
            xlabel=loop.name, xlim=(-np.pi, np.pi), ylim=(-0.5, 0.5), yticks=_QUARTERS
        )
        ax.set_ylabel(f"Wannier centre along vector {loop.axis}")
        pi_ticks(ax.xaxis, loop.values)
    return axes
