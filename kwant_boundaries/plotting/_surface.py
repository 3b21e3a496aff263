"""Maps of the states of a surface over its Brillouin zone.

One panel shows the energy of a band, with a contour such as a Fermi arc in the colour
of the surface that it is on. Another shows ``|r|``, which is below 1 on the first
surface and above 1 on the last. In three dimensions, the bands are sheets.
"""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm
from matplotlib.ticker import LogLocator, NullLocator
from mpl_toolkits.mplot3d import Axes3D
from scipy.interpolate import RegularGridInterpolator

from .._checks import as_real, check_choice, listing
from ..spectra import SurfaceMap
from ._branches import HUGE_RATIO, Curves
from ._plot import Canvas, draws
from ._style import (
    BLACK,
    Style,
    ZoneGrid,
    as_index,
    colorbar,
    colormap,
    legend,
    legend_entry,
    number,
)

_SURFACE_ENERGY = r"energy $\varepsilon$"
# Without its darkest ends, so that lines stay visible on top.
_ENERGY_MAP = ListedColormap(colormaps["PuOr_r"](np.linspace(0.17, 0.83, 255)))
_UNIT_CONTOUR: Style = {"colors": BLACK, "linestyles": "--", "linewidths": 1}
# The colours of |r| run from the inverse of this to this.
_RATIO_RANGE = 8
# A modulus counts as 1 within this, so that rounding draws no contour.
_UNIT_MARGIN = 1e-9


@draws(SurfaceMap)
def draw_surface_map(
    surface: SurfaceMap,
    canvas: Canvas,
    *,
    show: str | None = None,
    band: int | None = None,
    energy: float | None = 0.0,
) -> None:
    """Map the energy and ``|r|`` of each band, with the contour at ``energy``."""
    if min(len(surface.kx), len(surface.ky)) < 2 or np.isnan(surface.energies).all():
        raise ValueError(
            "A map needs surface states on a grid of at least 2 × 2 momenta. For a "
            "line of momenta, use kb.bands."
        )
    single = len(canvas.given) == 1
    if show is None:
        show = (
            "both" if not single else "3d" if canvas.given[0].name == "3d" else "energy"
        )
    check_choice("show", show, ("both", "energy", "r", "3d"))
    level = None if energy is None else float(as_real("energy", energy))
    energies, moduli = surface.energies, np.abs(surface.r)
    count = energies.shape[2]
    titles = [f"Band {n}" if count > 1 else "" for n in range(count)]
    if surface.half_infinite:
        energies, moduli, titles = _by_surface(surface)
    count = len(titles)
    bands = list(range(count)) if band is None else [as_index("band", band, count)]
    # Interpolation needs ascending momenta.
    (kx, i), (ky, j) = (
        np.unique(k, return_index=True) for k in (surface.kx, surface.ky)
    )
    energies, moduli = energies[i][:, j], moduli[i][:, j]
    zone = ZoneGrid.spanned(kx, ky, surface.periods)

    if show == "3d":
        _sheets(canvas.axes(3, (6.4, 5.2)), zone, energies, moduli, bands)
        return
    bands = bands[-1:] if single else bands
    # None stands for the map of the energy, and a number for |r| along that direction.
    maps: list[int | None] = [] if show == "r" else [None]
    maps += [] if show == "energy" else range(moduli.shape[3])
    columns = len(maps) if len(maps) > 1 else 2
    axes = iter(canvas.panels([2] * len(maps) * len(bands), (5.2, 4.6), columns))
    for n in bands:
        for direction in maps:
            ax = next(axes)
            if direction is None:
                _energy_map(ax, zone, energies[..., n], moduli[:, :, n], level)
            else:
                _ratio_map(ax, zone, moduli[:, :, n, direction], "'" * direction)
            zone.frame(ax)
            ax.set(aspect="equal", title=titles[n])


def _by_surface(surface: SurfaceMap) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return energies, ``|r|`` and titles of bands that each stay on one surface."""
    words, energies, moduli = surface.boundary, [], []
    titles: list[str] = []
    for side in np.unique(words[~np.isnan(surface.energies)], axis=0):
        here = (words == side).all(axis=3)
        order = np.argsort(~here, kind="stable")[..., : here.sum(axis=2).max()]
        own = np.where(here[..., None], np.abs(surface.r), np.nan)
        moduli.append(np.take_along_axis(own, order[..., None], 2))
        own = np.where(here, surface.energies, np.nan)
        energies.append(np.take_along_axis(own, order, 2))
        titles += [
            f"Band {len(titles) + n}: {listing(side)}" for n in range(order.shape[2])
        ]
    return np.concatenate(energies, 2), np.concatenate(moduli, 2), titles


def _energy_map(
    ax: Axes,
    zone: ZoneGrid,
    energies: np.ndarray,
    moduli: np.ndarray,
    level: float | None,
) -> None:
    """Colour the zone by energy, and draw the contour at ``level`` by surface."""
    low, high = np.nanmin(energies), np.nanmax(energies)
    norm = CenteredNorm(float(np.clip(level or 0, low, high)))
    style = {"cmap": colormap(_ENERGY_MAP), "norm": norm}
    bar = colorbar(ax, zone.fill(ax, energies, **style), _SURFACE_ENERGY)
    if high - low > 1e-9 * max(abs(low), abs(high)):
        bar.ax.set_ylim(low, high)
    handles = []
    if level is not None and low < level < high:
        # Only this picture needs it, and it would slow down importing the package.
        from scipy.ndimage import distance_transform_edt

        contour, curves = ax.contour(*zone.grid, energies.T, [level]), Curves()
        nearest = distance_transform_edt(np.isnan(energies), None, False, True)
        moduli_at = RegularGridInterpolator(
            (zone.k[:, 0, 0], zone.k[0, :, 1]),
            # Where a band ends, its contour stays on the same boundary.
            np.minimum(moduli[tuple(nearest)], HUGE_RATIO),
            bounds_error=False,
            fill_value=None,
        )
        for points in contour.allsegs[0]:
            curves.add(points, moduli_at(zone.phases(points)))
        contour.remove()
        handles = curves.draw(ax, rf"$\varepsilon$ = {number(level)}", linewidth=3)
        curves.mark(ax)
    outlined = [_unit_contour(ax, zone, each) for each in np.moveaxis(moduli, 2, 0)]
    if any(outlined):
        handles.append(
            legend_entry("$|r| = 1$", BLACK, "", linestyle="--", linewidth=1)
        )
    legend(ax, handles, below=True, columnspacing=1)


def _ratio_map(ax: Axes, zone: ZoneGrid, moduli: np.ndarray, primes: str) -> None:
    """Colour the zone by ``|r|``: red on the first surface, and blue on the last."""
    clipped = np.clip(moduli, 1 / _RATIO_RANGE, _RATIO_RANGE)
    style = {"cmap": colormap("RdBu"), "norm": LogNorm(1 / _RATIO_RANGE, _RATIO_RANGE)}
    mesh = zone.fill(ax, clipped, **style)
    label = f"first  ←  $|r{primes}|$  →  last"
    bar = colorbar(ax, mesh, label, ticks=LogLocator(2), format="%g", extend="both")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    if _unit_contour(ax, zone, moduli):
        entry = legend_entry(
            f"$|r{primes}| = 1$", BLACK, "", linestyle="--", linewidth=1
        )
        legend(ax, [entry], below=True)


def _unit_contour(ax: Axes, zone: ZoneGrid, moduli: np.ndarray) -> bool:
    """Draw the line ``|r| = 1``, and tell whether there is one."""
    crosses = bool(
        (moduli < 1 - _UNIT_MARGIN).any() and (moduli > 1 + _UNIT_MARGIN).any()
    )
    if crosses:
        ax.contour(*zone.grid, np.minimum(moduli, HUGE_RATIO).T, [1], **_UNIT_CONTOUR)
    return crosses


def _sheets(
    ax: Axes3D,
    zone: ZoneGrid,
    energies: np.ndarray,
    moduli: np.ndarray,
    bands: list[int],
) -> None:
    """Draw the bands as surfaces, where they are on the first boundary."""
    if ax.name != "3d":
        raise ValueError("show='3d' needs axes made with projection='3d'.")
    on_first = (moduli <= 1 + _UNIT_MARGIN).all(axis=3)
    heights = np.where(on_first, energies, np.nan)[..., bands]
    if np.isnan(heights).all():
        raise ValueError(
            "No state of this map is on the first boundary. Use show='both'."
        )
    norm = CenteredNorm(halfrange=np.nanmax(np.abs(heights)) or 1)
    style = {"cmap": colormap("PuOr_r"), "norm": norm, "rcount": 201, "ccount": 201}
    for sheet in heights.T:
        if not np.isnan(sheet).all():
            ax.plot_surface(
                *zone.grid, sheet, edgecolor="#00000030", linewidth=0.2, **style
            )
    shown = ~np.isnan(heights.T).all(axis=0)
    zone.frame(ax, shown)
    x, y = zone.grid[:, shown]
    if np.ptp(x) and np.ptp(y):
        ax.set(xlim=_widened(x), ylim=_widened(y))
    width, depth = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    ax.set(zlabel=_SURFACE_ENERGY, title="States on the first boundary")
    ax.yaxis.set_rotate_label(False)
    ax.view_init(elev=14, azim=-58)
    ax.set_box_aspect((width, depth, max(width, depth)), zoom=1)


def _widened(k: np.ndarray) -> tuple[float, float]:
    return k.min() - 0.15 * np.ptp(k), k.max() + 0.15 * np.ptp(k)
