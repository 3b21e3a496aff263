"""What all pictures share: colours, labels, legends, colour bars and momentum axes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import QuadMesh
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, to_hex
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator, FuncFormatter, MultipleLocator
from matplotlib.transforms import (
    ScaledTranslation,
    Transform,
    blended_transform_factory,
)
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from .._checks import as_real, did_you_mean, listing, whole

#: Keyword arguments for Matplotlib.
Style: TypeAlias = dict[str, Any]

# The colours of Okabe and Ito, which colour-blind readers can tell apart.
RED, BLUE, GREEN, ORANGE = "#D55E00", "#0072B2", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#222222"
PALETTE = (RED, BLUE, GREEN, ORANGE, PURPLE, SKY, YELLOW, BLACK)
GREY, LIGHT_GREY = "#8C8C8C", "#C8C8C8"

# For weights and densities: from pale to dark, and readable in greyscale.
WEIGHT_MAP = ListedColormap(matplotlib.colormaps["magma_r"](np.linspace(0.03, 0.85)))
# For values of both signs: red if positive, and blue if negative.
SIGNED_MAP = "RdBu_r"
# A map of up to this many colours, such as "tab10", is a list and not a scale.
_MAX_LISTED_COLORS = 20
# A bend that lengthens a path by less than this fraction is rounding.
_STRAIGHT = 1e-9

# For a text that is written over a lattice.
LABEL_BOX: Style = {
    "ha": "center",
    "va": "center",
    "zorder": 5,
    "bbox": {
        "boxstyle": "round",
        "facecolor": "white",
        "edgecolor": GREY,
        "alpha": 0.85,
    },
}

ENERGY = "energy $E$"
PHASE = "$k$ (phase per period)"
WEIGHT = r"weight $|\psi|^2$"
# The weights of a state whose left and right vectors differ.
WEIGHTS = {
    "right": r"right weight $|\psi_R|^2$",
    "left": r"left weight $|\psi_L|^2$",
    "biorthogonal": r"biorthogonal weight $|\psi_L^* \psi_R|$",
}
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|"
    "phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Sigma|Phi|Omega"
)

# The colour map that the user has passed to the running call of `plot`.
_CHOSEN_MAP: ContextVar[Colormap | None] = ContextVar("cmap", default=None)


@contextmanager
def using_colormap(cmap: str | Colormap | None) -> Iterator[None]:
    """Let `colormap` and `palette` answer with the user's colour map, if any."""
    if isinstance(cmap, str):
        if cmap not in matplotlib.colormaps:
            raise ValueError(
                f"Matplotlib has no colour map {cmap!r}."
                f"{did_you_mean(cmap, matplotlib.colormaps)} "
                "list(matplotlib.colormaps) gives their names."
            )
        cmap = matplotlib.colormaps[cmap]
    if not (cmap is None or isinstance(cmap, Colormap)):
        raise TypeError(
            "cmap must be a Matplotlib colour map, or a name such as 'viridis', not "
            f"{cmap!r}."
        )
    token = _CHOSEN_MAP.set(cmap)
    try:
        yield
    finally:
        _CHOSEN_MAP.reset(token)


def colormap(default: str | Colormap = WEIGHT_MAP) -> Colormap:
    """Return the colour scale: the user's, or else ``default``."""
    return _CHOSEN_MAP.get() or matplotlib.colormaps.get_cmap(default)


def palette(count: int, default: Sequence[str] = PALETTE) -> list[str]:
    """Return colours for ``count`` things: from the user's map, or from ``default``."""
    if (cmap := _CHOSEN_MAP.get()) is None:
        return [default[i % len(default)] for i in range(count)]
    if cmap.N <= _MAX_LISTED_COLORS:
        return [to_hex(cmap(i % cmap.N)) for i in range(count)]
    # The ends of a scale are often white or black, so they are left out.
    return [to_hex(cmap((i + 0.5) / count)) for i in range(count)]


def number(value: complex, digits: int = 4) -> str:
    """Write a number for a title, without a part that is far below the other one."""
    negligible = 10.0 ** -(digits + 6)
    if abs(value.imag) > negligible * abs(value.real):
        real = value.real if abs(value.real) > negligible * abs(value.imag) else 0
        sign = "+" if value.imag > 0 else "−"
        return f"{number(real, digits)} {sign} {number(abs(value.imag), digits)}i"
    # Adding zero turns -0 into 0. NaN is a ratio 0/0, which may have any value.
    text = f"{value.real + 0.0:.{digits}g}".replace("inf", "∞").replace("nan", "any")
    return text.replace("-", "−")


def symbol(name: str) -> str:
    """Typeset a name such as ``t1``, ``mu`` or ``E_z``, and leave words as they are.

    The momentum ``k[0]`` is along the first lattice vector, so it becomes ``k_1``.
    """
    if match := re.fullmatch(r"k\[(\d+)\]", name):
        return f"$k_{{{int(match[1]) + 1}}}$"
    match = re.fullmatch(rf"({_GREEK}|[A-Za-z])(?:(\d+)|_([A-Za-z\d]+))?", name)
    if not match:
        return name.replace("_", " ").replace("$", r"\$")
    letter, index = match[1], match[2] or match[3]
    letter = letter if len(letter) == 1 else "\\" + letter
    if not index:
        return f"${letter}$"
    if index == "prime":
        return f"${letter}'$"
    if index == "perp":
        index = r"\perp"
    elif len(index) > 1 and not index.isdigit():
        index = rf"\mathrm{{{index}}}"
    return f"${letter}_{{{index}}}$"


def side_label(name: Hashable) -> str:
    """Write the name of a hinge or another side, which may be one of the user's."""
    if isinstance(name, tuple):
        return ", ".join(map(str, name)) or "whole wire"
    return "other" if name is None else str(name)


def as_index(name: str, value: object, count: int) -> int:
    """Return the option ``name`` as an index into ``count`` things."""
    if (index := whole(value)) is None or not -count <= index < count:
        raise ValueError(
            f"{name} must be an integer from 0 to {count - 1}, not {value!r}."
        )
    return index % count


def index_nearest(name: str, value: object, values: np.ndarray) -> int:
    """Return the index of the entry of ``values`` nearest to the option ``name``."""
    wanted, low, high = as_real(name, value), values.min(), values.max()
    slack = 1e-9 * np.abs(values).max()  # The user may type an end with fewer digits.
    if wanted.ndim or not low - slack <= wanted <= high + slack:
        raise ValueError(
            f"{name} must be a number from {low:g} to {high:g}, not {value!r}."
        )
    return int(np.abs(values - wanted).argmin())


def inches_from(ax: Axes, x: float, y: float) -> Transform:
    """Return coordinates in inches, from a point given as fractions of the axes.

    What is placed in these keeps its size while the layout engine resizes the axes, so
    the engine can tell how much room it needs.
    """
    origin = ScaledTranslation(x, y, ax.transAxes)  # type: ignore[arg-type]
    return ax.figure.dpi_scale_trans + origin


def legend_entry(
    label: str, color: ColorType, marker: str = "o", **style: Any
) -> Line2D:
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
        # Half an inch clears the ticks and the label.
        place: Style = {"loc": "upper center", "bbox_to_anchor": (0, -0.5), "ncols": 3}
        place["bbox_transform"] = inches_from(ax, 0.5, 0)
    elif ax.name == "3d":  # A solid leaves this corner of its axes empty.
        place = {"loc": "upper left", "bbox_to_anchor": (-0.1, 1)}
    else:
        place = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
        place["ncols"] = 1 + len(handles) // 18
    plain: Style = {"frameon": False, "fontsize": "small", "borderaxespad": 0.2}
    ax.legend(handles=handles, **(place | plain | style))


def colorbar(ax: Axes, mappable: ScalarMappable, label: str, **style: Any) -> Colorbar:
    """Put a labelled colour bar on the right of the axes."""
    if ax.name == "3d":
        style = {"shrink": 0.6, "pad": 0.12} | style
        return ax.figure.colorbar(mappable, ax=ax, label=label, **style)
    # An inset follows the height of axes that have a fixed aspect.
    frame = blended_transform_factory(inches_from(ax, 1, 0), ax.transAxes)
    bar = ax.inset_axes((0.12, 0, 0.16, 1), transform=frame)
    return ax.figure.colorbar(mappable, cax=bar, label=label, **style)


def fill_grid(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any
) -> QuadMesh:
    """Colour a cell around each point of an ascending grid, with a row per ``y``."""
    return ax.pcolormesh(_borders(x), _borders(y), values, rasterized=True, **style)


def _borders(points: np.ndarray) -> np.ndarray:
    """Return the borders of a cell around each point, within the range of the points.

    A cell that reached further would show, for example, a negative disorder strength.
    """
    if not np.ptp(points):
        return points[0] + np.linspace(-0.5, 0.5, len(points) + 1)
    return np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]


def pi_ticks(axis: Axis, values: ArrayLike) -> None:
    """Label an axis in multiples of π/2, if ``values`` span a few of them."""
    if 0.99 <= np.ptp(values) / np.pi <= 8:
        axis.set_major_locator(_PiLocator())
        axis.set_major_formatter(FuncFormatter(_in_half_turns))


class _PiLocator(AutoLocator):
    """Ticks at multiples of π/2, or plain ones once the view is too narrow for that."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        span = abs(vmax - vmin) / np.pi
        if not 0.9 <= span <= 10:
            return super().tick_values(vmin, vmax)
        return MultipleLocator(np.pi / 2 if span < 3 else np.pi).tick_values(vmin, vmax)


def _in_half_turns(value: float, position: int | None = None) -> str:
    halves = round(2 * value / np.pi)
    if abs(halves * np.pi / 2 - value) > 1e-9 or not halves:
        return number(round(value, 12), 6)
    count, over = (abs(halves), "/2") if halves % 2 else (abs(halves) // 2, "")
    sign = "−" if halves < 0 else ""
    return f"{sign}{count if count > 1 else ''}π{over}"


class SweepAxis:
    """The horizontal axis of a sweep of ``name`` over ``values``.

    ``axis`` and ``ticks`` are those of the result, and ``periods`` those of its system.
    One momentum is drawn as it was given, as a phase, or on request as a
    ``wave_number``. Rows of several are always drawn as wave numbers: by their
    component along a straight cut, and else by the distance gone.

    Attributes
    ----------
    x
        Where to draw each value.
    """

    def __init__(
        self,
        name: str,
        values: np.ndarray,
        axis: Any,
        ticks: Sequence[tuple[float, str]],
        periods: np.ndarray,
        wave_number: bool = False,
    ) -> None:
        self.x, self.ticks = np.ravel(axis).astype(float), ticks
        self.text = symbol(name)
        if name != "k" or not len(periods):
            if wave_number:
                raise ValueError(f"wave_number is for momenta, but {name} is swept.")
            return
        if ticks:
            return
        if len(periods) == 1:
            self.text = "wave number $k$" if wave_number else PHASE
            self.x /= np.linalg.norm(periods) if wave_number else 1
            return
        self.text = "distance along the path (wave number)"
        k = np.asarray(values, float) @ np.linalg.pinv(periods).T
        # A path is straight if it is no longer than the distance between its ends.
        if np.linalg.norm(step := k[-1] - k[0]) > (1 - _STRAIGHT) * self.x[-1]:
            step = (step / np.abs(step).max()).round(12)
            step *= np.sign(step[step != 0][0])
            self.x = k @ step / np.linalg.norm(step)
            self.text = f"wave number $k$ along ({listing(map(number, step))})"
            if np.count_nonzero(step) == 1 and len(step) <= 3:
                self.text = f"wave number $k_{'xyz'[step.argmax()]}$"

    def label(self, ax: Axes) -> None:
        """Write the name of the axis, and its ticks."""
        ax.set_xlabel(self.text)
        halves = 2 * np.array([self.x.min(), self.x.max()]) / np.pi
        if self.ticks:
            ax.set_xticks(*zip(*self.ticks, strict=True))
            ax.grid(axis="x", color=GREY, linewidth=0.5)
        # A number that runs between multiples of π/2 is an angle.
        elif self.text == PHASE or np.allclose(halves, halves.round(), 0, 1e-9):
            pi_ticks(ax.xaxis, self.x)


class ZoneGrid:
    """A grid of momenta ``k``, of the shape (n1, n2, 2), on a surface with ``periods``.

    They are given in radians per period, and drawn as Cartesian wave vectors, so that a
    round Fermi surface looks round. The axes are those of space if the surface is a
    coordinate plane. Otherwise they are along its first period and across it.

    Attributes
    ----------
    grid
        The two Cartesian components of each momentum, in the shape (2, n2, n1).
    """

    def __init__(self, k: np.ndarray, periods: np.ndarray) -> None:
        self.k = k
        directions = np.abs(periods) / np.linalg.norm(periods, axis=1, keepdims=True)
        used = np.flatnonzero(directions.max(axis=0) > 1e-9)
        if len(used) == 2 and periods.shape[1] <= 3:
            used = used[::-1] if directions[0, used[0]] < 1e-9 else used
            flat, self._names = periods[:, used], ["xyz"[i] for i in used]
        else:
            # These plane vectors have the same lengths and angle as the periods.
            flat = np.linalg.cholesky(periods @ periods.T)
            self._names = [r"\parallel", r"\perp"]
        self._periods = flat
        self.grid = self._cartesian(k)

    @classmethod
    def spanned(cls, k1: np.ndarray, k2: np.ndarray, periods: np.ndarray) -> ZoneGrid:
        """Return the zone of all pairs of ``k1`` and ``k2``."""
        return cls(np.stack(np.meshgrid(k1, k2, indexing="ij"), axis=-1), periods)

    def phases(self, k: np.ndarray) -> np.ndarray:
        """Convert Cartesian momenta, one per row, to radians per period."""
        return k @ self._periods.T

    def fill(self, ax: Axes, values: np.ndarray, **style: Any) -> QuadMesh:
        """Colour a cell around each momentum."""
        # Continue the grid by one step, and take the middle of each four neighbours.
        k = np.pad(self.k, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
        corners = (k[1:, 1:] + k[1:, :-1] + k[:-1, 1:] + k[:-1, :-1]) / 4
        x, y = self._cartesian(corners)
        return ax.pcolormesh(x, y, values.T, rasterized=True, **style)

    def frame(
        self, ax: Axes, shown: slice | np.ndarray | np.bool_ = slice(None)
    ) -> None:
        """Label the axes, with ticks that suit the ``shown`` part of the grid."""
        for axis, name, k in zip(
            (ax.xaxis, ax.yaxis), self._names, self.grid, strict=True
        ):
            axis.set_label_text(f"wave number $k_{name}$")
            pi_ticks(axis, k[shown])

    def _cartesian(self, k: np.ndarray) -> np.ndarray:
        return (k @ np.linalg.inv(self._periods).T).T
