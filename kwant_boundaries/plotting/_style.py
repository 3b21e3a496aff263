"""Colours, legends and ticks that all pictures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MultipleLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

# The colours of Okabe and Ito, which colour-blind readers can tell apart.
RED, BLUE, GREEN, ORANGE = "#D55E00", "#0072B2", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#222222"
PALETTE = (RED, BLUE, GREEN, ORANGE, PURPLE, SKY, YELLOW, BLACK)
GREY, LIGHT_GREY = "#8C8C8C", "#C8C8C8"

WEIGHT = r"weight $|\psi|^2$"
# The weights of a state whose left and right vectors differ.
WEIGHTS = {
    "right": r"right weight $|\psi_R|^2$",
    "left": r"left weight $|\psi_L|^2$",
    "biorthogonal": r"biorthogonal weight $|\psi_L^* \psi_R|$",
}
# For weights and densities: from pale to dark, and readable in greyscale.
WEIGHT_MAP = ListedColormap(matplotlib.colormaps["magma_r"](np.linspace(0.03, 0.85)))

#: Keyword arguments for Matplotlib.
Style = dict[str, Any]


def color(index: int) -> str:
    """Return the colours of the palette in turn."""
    return PALETTE[index % len(PALETTE)]


def number(value: complex, digits: int = 4) -> str:
    """Write a number for a title."""
    if abs(value.imag) > 10.0 ** -(digits + 6) * abs(value.real):
        real = value.real * (abs(value.real) > 10.0 ** -(digits + 6) * abs(value.imag))
        sign = "+" if value.imag > 0 else "−"
        return f"{number(real, digits)} {sign} {number(abs(value.imag), digits)}i"
    text = f"{value.real + 0.0:.{digits}g}".replace("inf", "∞").replace("nan", "any")
    return text.replace("-", "−")


def key(label: str, color: ColorType, marker: str = "o", **style: Any) -> Line2D:
    """Return an entry for a legend: a marker, or with ``marker=""`` a line."""
    style = {"linestyle": "" if marker else "-"} | style
    return Line2D([], [], label=label, color=color, marker=marker, **style)


def legend(
    ax: Axes,
    handles: Sequence[Artist] | None = None,
    *,
    below: bool = False,
    **style: Any,
) -> None:
    """Put a legend outside the axes: on the right, or below if a bar is there."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if not handles:
        return
    if below:
        drop = matplotlib.transforms.ScaledTranslation(
            0, -0.5, ax.figure.dpi_scale_trans
        )
        place: Style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3}
        place["bbox_transform"] = ax.transAxes + drop
    else:
        gap = 1.17 if ax.name == "3d" else 1.01
        place = {"loc": "center left", "bbox_to_anchor": (gap, 0.5)}
        place["ncols"] = 1 + len(handles) // 18
    plain: Style = {"frameon": False, "fontsize": "small", "borderaxespad": 0.2}
    ax.legend(handles=handles, **(place | plain | style))


def colorbar(ax: Axes, mappable: ScalarMappable, label: str, **style: Any) -> Colorbar:
    """Put a labelled colour bar on the right of the axes."""
    if ax.name == "3d":
        style = {"shrink": 0.6, "pad": 0.12} | style
        return ax.figure.colorbar(mappable, ax=ax, label=label, **style)
    # An inset follows the height of axes that have a fixed aspect.
    bar = ax.inset_axes((1.03, 0, 0.035, 1))
    return ax.figure.colorbar(mappable, cax=bar, label=label, **style)


def pi_ticks(axis: Axis, values: ArrayLike) -> None:
    """Label an axis in multiples of π/2, if ``values`` span a few of them."""
    span = np.ptp(values) / np.pi
    if 0.99 <= span <= 8:
        axis.set_major_locator(MultipleLocator(np.pi / 2 if span < 3 else np.pi))
        axis.set_major_formatter(FuncFormatter(_in_half_turns))


def _in_half_turns(value: float, position: int | None = None) -> str:
    halves = round(2 * value / np.pi)
    if abs(halves * np.pi / 2 - value) > 1e-9 or not halves:
        return f"{value:.3g}"
    count, over = (abs(halves), "/2") if halves % 2 else (abs(halves) // 2, "")
    return f"{'−' * (halves < 0)}{count if count > 1 else ''}π{over}"
