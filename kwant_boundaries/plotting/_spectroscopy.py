"""Pictures of densities of states, spectral functions, and the response to a source.

At one energy, a local quantity is a map on the lattice. Over many energies it is a
spectrum for each site, or an image if there are many: against their position, if they
lie on a line. Against momentum and energy it is an image as in photoemission. With an
operator such as the spin, values of both signs are red and blue.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._checks import check_choice, listing
from ..spectroscopy import DensityOfStates, LocalDensity, Response, SpectralFunction
from ..systems import site_name
from ._plot import Canvas, draws
from ._scene import Scene
from ._style import (
    BLUE,
    ENERGY,
    PALETTE,
    SIGNED_MAP,
    Style,
    SweepAxis,
    ZoneGrid,
    as_index,
    colorbar,
    colormap,
    fill_grid,
    index_nearest,
    legend,
    legend_entry,
    number,
    palette,
)
from ._values import SUMMED, draw_values

# A logarithmic colour scale spans at most these decades. The tails of a broadened level
# reach everywhere, so a spectral function has nothing to show further down.
_SPECTRAL_DECADES, _LOCAL_DECADES = 3.5, 12
# Negative values count as such from this fraction of the largest value on.
_SIGNIFICANTLY_NEGATIVE = 1e-6
_NO_POINTS = "point picks one value of over=, but this result has none."


@draws(LocalDensity)
def draw_ldos(
    density: LocalDensity,
    canvas: Canvas,
    *,
    energy: float | None = None,
    point: int | None = None,
    wave_number: bool = False,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> None:
    """Draw spectra, or the map at the only energy or at that nearest ``energy``.

    Over a range of momenta or of a parameter, draw the sum over the sites, unless
    ``point`` picks one value.
    """
    label, values = "local density of states", density.values
    if density.weighted:
        label += ", with the operator"
    if density.over is not None and point is None:
        ax, (name, swept) = canvas.flat_axes(), density.over
        if len(density.sites) > 1:
            label += f",\nsummed over {len(density.sites)} sites"
        axis = SweepAxis(
            name,
            swept,
            density.axis,
            density.ticks,
            density.layout.periods,
            wave_number,
        )
        total = values.sum(axis=-1)
        title = _against_sweep(ax, axis, density.energies, total, energy, label, log)
        ax.set_title(_joined(title, _broadening(density)))
        return
    if point is not None:
        if density.over is None:
            raise ValueError(_NO_POINTS)
        values = values[as_index("point", point, len(values))]
    if energy is None and density.energies.size != 1:
        _spectra(canvas.flat_axes(), density, values, label, log)
    else:
        view = {"log": log, "cells": cells, "section": section}
        _map(canvas, density, values, energy, label, view)


@draws(SpectralFunction)
def draw_spectral_function(
    result: SpectralFunction,
    canvas: Canvas,
    *,
    energy: float | None = None,
    point: int | None = None,
    log: bool | None = None,
    wave_number: bool = False,
) -> None:
    """Draw it along a path or a parameter, as a map over the zone, or at one momentum.

    An image has a logarithmic scale by default, since the peak of a boundary state
    would otherwise outshine the continuum.
    """
    energies, label = result.energies.ravel(), "spectral function $A$"
    if result.has_operator:
        label += ", with the operator"
    axes = [size for size in result.k.shape[:-1] if size > 1]
    place = (
        f"{result.side} boundary" if result.side in ("first", "last") else result.side
    )
    values, over = result.values, result.over
    if point is not None:
        if over is None:
            raise ValueError(_NO_POINTS)
        index = as_index("point", point, len(values))
        values, place = values[index], f"{place}, {over[0]} = {number(over[1][index])}"
    elif over and axes:
        raise ValueError(
            f"The result runs over both {over[0]} and k. Pick one value of "
            f"{over[0]} by its index, as in point=0."
        )
    elif over:
        ax = canvas.flat_axes()
        log = energy is None and len(energies) > 1 if log is None else log
        axis = SweepAxis(*over, over[1].astype(float), (), result.periods, wave_number)
        title = _against_sweep(ax, axis, energies, values, energy, label, log)
        ax.set_title(_joined(place, title, _broadening(result)))
        return
    values = values.reshape(*axes, len(energies))
    k = result.k.reshape(*axes, result.k.shape[-1])
    if len(axes) > 2 or (len(axes) == 2 and k.shape[-1] != 2):
        raise ValueError(
            "A picture shows one momentum, a path, or a plane grid of them, but k has "
            f"the shape {result.k.shape}. Compute it on one of those."
        )
    is_image = len(axes) == 2 or (bool(axes) and energy is None and len(energies) > 1)
    log = is_image if log is None else log
    ax = canvas.flat_axes((5.8, 4.6) if len(axes) == 2 else (6.4, 4.2))
    if len(axes) == 2:
        if energy is None and len(energies) > 1:
            energy = float(np.median(energies))
        index = 0 if energy is None else index_nearest("energy", energy, energies)
        zone, cut = ZoneGrid(k, result.periods), values[..., index]
        colorbar(ax, zone.fill(ax, cut, **_scale(cut, log, _SPECTRAL_DECADES)), label)
        zone.frame(ax)
        ax.set_aspect("equal")
        title = f"$E$ = {number(energies[index])}"
    elif axes:
        x = replace(result, k=k).axis  # The momenta may have further axes of length 1.
        axis = SweepAxis("k", k, x, result.ticks, result.periods, wave_number)
        title = _against_sweep(ax, axis, energies, values, energy, label, log)
    else:
        if energy is not None:
            raise ValueError(
                "energy picks a cut through momenta, but there is only one."
            )
        order = np.argsort(energies)
        _line(ax, energies[order], values[order])
        _finish(ax, label, log)
        title = f"$k$ = {listing(map(number, k))}" if k.size else ""
    ax.set_title(_joined(place, title, _broadening(result)))


@draws(Response)
def draw_response(
    response: Response,
    canvas: Canvas,
    *,
    show: str = "intensity",
    energy: float | None = None,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> None:
    """Draw the intensity like a local density, or the amplitude with its phase."""
    check_choice("show", show, ["intensity", "amplitude"])
    values, label = response.values, "intensity $|G|^2$"
    if show == "amplitude":
        values, label = _amplitudes(response), "amplitude $G$"
    if energy is not None or response.energies.size == 1:
        view = {"log": log, "cells": cells, "section": section}
        _map(canvas, response, np.abs(values) if log else values, energy, label, view)
    else:
        label = label.replace("$G$", "$|G|$")
        _spectra(canvas.flat_axes(), response, np.abs(values), label, log)


@draws(DensityOfStates)
def draw_dos(density: DensityOfStates, canvas: Canvas, *, log: bool = False) -> None:
    """Draw the density over the energy, with a band of its standard error."""
    ax, order = canvas.flat_axes(), np.argsort(density.energies, axis=None)
    x, y, error = (
        np.ravel(array)[order]
        for array in (density.energies, density.values, density.error)
    )
    color = _line(ax, x, y)
    if error.any():
        ax.fill_between(x, y - error, y + error, color=color, alpha=0.3, linewidth=0)
        band = legend_entry("± standard error", color, "", linewidth=7, alpha=0.3)
        legend(ax, [band], below=True)
    _finish(ax, "density of states", log)
    ax.set_title(
        f"{density.orbitals:,} orbitals, resolution {number(density.resolution, 3)}"
    )


def _amplitudes(response: Response) -> np.ndarray:
    """Give each site the root of its intensity, and its strongest orbital's phase."""
    norbs = np.diff(response.layout.offsets)[response.indices]
    starts = np.cumsum(norbs) - norbs
    strongest = response.amplitudes[..., starts]
    for orbital in range(1, norbs.max()):
        other = response.amplitudes[..., starts + np.minimum(orbital, norbs - 1)]
        strongest = np.where(np.abs(other) > np.abs(strongest), other, strongest)
    return np.sqrt(response.values) * np.exp(1j * np.angle(strongest))


def _map(
    canvas: Canvas,
    result: LocalDensity | Response,
    values: np.ndarray,
    energy: float | None,
    label: str,
    view: dict[str, Any],
) -> None:
    """Draw the values at one energy on the lattice. Other sites stay blank."""
    energies = result.energies.ravel()
    index = 0 if energy is None else index_nearest("energy", energy, energies)
    everywhere = np.full(len(result.layout.sites), np.nan, values.dtype)
    everywhere[result.indices] = values.reshape(len(energies), -1)[index]
    ax = draw_values(canvas, result.layout, everywhere, label=label, **view)
    title = f"$E$ = {number(energies[index])}"
    ax.set_title(_joined(title, _broadening(result)))


def _spectra(
    ax: Axes, result: LocalDensity | Response, values: np.ndarray, label: str, log: bool
) -> None:
    """Draw a line for each of a few sites, or an image by position or site for many."""
    order = np.argsort(result.energies, axis=None)
    energies, names = result.energies.ravel()[order], result.sites
    rows = values.reshape(len(order), len(names))[order].T
    ax.set_title(_broadening(result))
    if len(names) <= len(PALETTE):
        for site, row, color in zip(names, rows, palette(len(names)), strict=True):
            ax.plot(energies, row, color=color, label=site_name(site))
        _finish(ax, label, log)
        legend(ax)
        return
    ax.set_xlabel(ENERGY)
    if (scene := _line_through(result)) is not None:
        first, spot = np.unique(scene.spots, return_index=True, return_inverse=True)[1:]
        sums = np.zeros((len(first), len(energies)))
        np.add.at(sums, spot, rows)
        y, scale = scene.project(ax)[first, 0], _scale(sums, log, _LOCAL_DECADES)
        image = fill_grid(ax, energies, y, sums, **scale)
        colorbar(ax, image, label + (SUMMED if len(sums) < len(rows) else ""))
        ax.set_ylabel(scene.labels[0])
        return
    places, scale = np.arange(len(names)), _scale(rows, log, _LOCAL_DECADES)
    image = ax.pcolormesh(energies, places, rows, rasterized=True, **scale)
    colorbar(ax, image, label)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: site_name(names[int(y)]) if y in places else "")
    )
    ax.set_ylabel("site")


def _line_through(result: LocalDensity | Response) -> Scene | None:
    """Return the chosen sites as a line, if they form one as a state is drawn."""
    layout = result.layout
    chosen = replace(
        layout, sites=result.sites, bonds=layout.bonds[:0], shifts=layout.shifts[:0]
    )
    with suppress(ValueError):  # Not all sites have positions.
        scene = Scene(chosen, section=True, profile=True)
        return scene if scene.is_line and scene.spots.any() else None
    return None


def _against_sweep(
    ax: Axes,
    axis: SweepAxis,
    energies: np.ndarray,
    values: np.ndarray,
    energy: float | None,
    label: str,
    log: bool,
) -> str:
    """Draw an image against ``axis`` and the energy, or a line at one energy.

    ``values`` has a row for each point. Return what the title should say.
    """
    energies, order = energies.ravel(), np.argsort(axis.x, kind="stable")
    x, values = axis.x[order], values.reshape(len(order), -1)[order]
    if energy is None and len(energies) > 1:
        rows, scale = np.argsort(energies), _scale(values, log, _SPECTRAL_DECADES)
        colorbar(ax, fill_grid(ax, x, energies[rows], values.T[rows], **scale), label)
        ax.set_ylabel(ENERGY)
        axis.label(ax)
        return ""
    index = 0 if energy is None else index_nearest("energy", energy, energies)
    _line(ax, x, values[:, index])
    _finish(ax, label, log)
    axis.label(ax)
    return f"$E$ = {number(energies[index])}"


def _scale(values: np.ndarray, log: bool, decades: float) -> Style:
    """Choose the colours of an image: from pale to dark, or by sign."""
    finite = values[np.isfinite(values)]
    top = np.abs(finite).max(initial=0) or 1.0
    norm: Normalize
    if (finite < -_SIGNIFICANTLY_NEGATIVE * top).any():
        # Each sign gets two decades, and what lies between them is linear.
        linear = 10 ** np.ceil(np.log10(top) - 2.5)
        norm = SymLogNorm(linear, 0.5, -top, top) if log else Normalize(-top, top)
        return {"cmap": colormap(SIGNED_MAP), "norm": norm}
    least = np.clip(finite.min(initial=top), top * 10.0**-decades, top / 10)
    norm = LogNorm(least, top, clip=True) if log else Normalize(0, top)
    return {"cmap": colormap(), "norm": norm}


def _line(ax: Axes, x: np.ndarray, y: np.ndarray) -> str:
    """Draw one curve, or a dot for a single value. Return its colour."""
    [color] = palette(1, [BLUE])
    ax.plot(x, y, color=color, marker="o" if len(x) == 1 else "")
    return color


def _finish(ax: Axes, label: str, log: bool) -> None:
    """Label a graph, and start it at zero unless gain or an operator go below."""
    ax.margins(x=0)
    ax.set(xlabel=ENERGY, ylabel=label)
    is_signed = ax.dataLim.ymin < -1e-3 * ax.dataLim.ymax
    if log and is_signed:
        ax.set_yscale("symlog", linthresh=1e-3 * np.abs(ax.dataLim.intervaly).max())
    elif log:
        ax.set_yscale("log")
    elif not is_signed:
        ax.set_ylim(bottom=0)


def _broadening(result: LocalDensity | Response | SpectralFunction) -> str:
    return f"broadening {number(result.broadening)}" if result.broadening else ""


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))
