"""Pictures of a number that is swept along one axis or two.

These are conductances and their kin, averages over disorder, and phase diagrams. The
axes are the energy, the temperature and parameters. With two axes, a few values of one
make a few curves, and many make a map.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_hex
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._checks import check_choice
from .._tolerances import SATISFIED
from ..topology import PhaseDiagram
from ..transport import ConductanceCurve, DisorderAverage, Measurement
from ._plot import Canvas, draws
from ._style import (
    BLACK,
    BLUE,
    ENERGY,
    GREY,
    LIGHT_GREY,
    ORANGE,
    PALETTE,
    RED,
    SIGNED_MAP,
    Style,
    colorbar,
    colormap,
    fill_grid,
    legend,
    number,
    palette,
    symbol,
)

_CONDUCTANCE = "conductance $G$ ($e^2/h$)"
_LABELS = {
    "conductance": _CONDUCTANCE,
    "Andreev conductance": "conductance $dI/dV$ ($e^2/h$)",
    "resistance": "resistance $R$ ($h/e^2$)",
    "Fano factor": "Fano factor $F$",
}
# More curves than this are drawn as a map.
_MAX_CURVES = 6
# A curve of more points than this has no dots on them.
_MAX_MARKERS = 60
# Values that differ by less than this fraction are one plateau. A narrower scale would
# magnify the errors of the solver.
_PLATEAU = 1e-6
# Invariants are whole numbers, halves, thirds or quarters, so multiples of this.
_QUANTUM = Fraction(1, 12)
# A phase diagram is quantized if no value is further from such a multiple than this
# fraction of the largest one, and if it has few enough phases to tell apart.
_QUANTIZED, _MAX_PHASES = 1e-4, 12
# Why a point of a phase diagram is blank: its colour in a map, and its line otherwise.
_CLOSED, _UNSETTLED, _NO_VALUE = "gap closed", "not converged", "no finite value"
_BLANKS = {
    _CLOSED: (GREY, ":"),
    _UNSETTLED: (BLACK, "-."),
    _NO_VALUE: (LIGHT_GREY, "--"),
}
_WARNED = "with a warning"
# A white cross with a dark edge shows on any colour.
_CROSS: Style = {
    "marker": "X",
    "color": "white",
    "markeredgecolor": BLACK,
    "markeredgewidth": 0.6,
    "linestyle": "",
    "label": _WARNED,
    "clip_on": False,
}


@draws(Measurement)
def draw_measurement(
    result: Measurement,
    canvas: Canvas,
    *,
    label: str | None = None,
    show: str | None = None,
) -> None:
    """Draw a result against its axes, as ``"curves"`` or as a ``"map"``."""
    if result.quantity not in _LABELS:
        raise TypeError(
            "plot() draws a conductance, a resistance or a Fano factor as it was "
            "returned. For a matrix or a rearranged array, use Matplotlib."
        )
    grid = _Grid(result)
    _draw(
        grid,
        grid.arranged(result),
        canvas,
        _LABELS[result.quantity],
        label,
        show,
        result.absorbed,
    )


@draws(ConductanceCurve)
def draw_curve(
    curve: ConductanceCurve,
    canvas: Canvas,
    *,
    label: str | None = None,
    show: str | None = None,
) -> None:
    """Draw G, and shade the windows of energy in which only hinge modes exist."""
    grid = _Grid(curve)
    values = grid.arranged(curve.conductances)
    _draw(
        grid, values, canvas, _CONDUCTANCE, label, show, curve.absorbed, curve.windows
    )


@draws(DisorderAverage)
def draw_average(
    average: DisorderAverage,
    canvas: Canvas,
    *,
    label: str | None = None,
    show: str | None = None,
) -> None:
    """Draw a histogram, the mean with its error, or maps of the mean and the spread."""
    grid, count = _Grid(average), len(average.seeds)
    mean, error, spread = map(
        grid.arranged, (average.mean, average.error, average.spread)
    )
    if grid.is_map(show, most=1 if average.over else _MAX_CURVES):
        panels = canvas.panels([2] * (1 if len(canvas.given) == 1 else 2), (5.2, 4.0))
        _map(panels[0], grid, mean, f"mean {_CONDUCTANCE}")
        panels[0].set_title(", ".join([f"{count} samples", *grid.fixed]))
        for ax in panels[1:]:
            # The spread on a plateau is rounding, which its own scale would magnify.
            least = 1e-3 * mean[np.isfinite(mean)].max(initial=0)
            _map(ax, grid, spread, "standard deviation of $G$ ($e^2/h$)", [0, least])
            ax.set_title("spread from sample to sample")
        return
    ax = canvas.flat_axes()
    if mean.size == 1 and np.isfinite(mean).all():
        _histogram(ax, average.conductances.ravel(), mean.item(), error.item(), label)
        ax.set_title(f"{count} samples at {', '.join([grid.x.at(0), *grid.fixed])}")
        return
    if not grid.y:
        label = label or f"mean of {count} samples ± standard error"
    for i, name in enumerate(grid.names(label)):
        x, line = grid.x.places, _next_line(ax, name, len(mean))
        ax.errorbar(x, mean[i], error[i], marker="o", markersize=3, capsize=2, **line)
        if average.over:
            band: Style = {"color": line["color"], "alpha": 0.2, "linewidth": 0}
            band["label"] = _once(ax, "± standard deviation")
            ax.fill_between(x, mean[i] - spread[i], mean[i] + spread[i], **band)
    _finish(ax, grid, mean, _CONDUCTANCE, np.nan_to_num(average.absorbed).any())


@draws(PhaseDiagram)
def draw_phase_diagram(
    diagram: PhaseDiagram, canvas: Canvas, *, label: str | None = None
) -> None:
    """Draw the values against one parameter or two, with a panel for each component."""
    axes = [
        _Axis(symbol(name), symbol(name), np.asarray(values))
        for name, values in zip(diagram.names, diagram.axes, strict=True)
    ]
    order = np.ix_(*[axis.order for axis in axes])
    remarks = np.full([len(axis.values) for axis in axes], "", object)
    for index in diagram.warnings:
        remarks[index] = _WARNED
    for index in diagram.reasons:
        remarks[index] = _UNSETTLED if index in diagram.warnings else _CLOSED
    values, remarks = diagram.values[order], remarks[order]
    components = list(np.ndindex(values.shape[len(axes) :]))
    name = symbol(diagram.quantity or "value") if label is None else label
    size = (5.6, 4.4) if len(axes) == 2 else (6.4, 3.6)
    panels = canvas.panels([2] * len(components), size, columns=3)
    for ax, component in zip(panels, components, strict=True):
        own = values[(..., *component)]
        warned = remarks == _WARNED
        blanks = np.where(warned | (remarks == ""), _NO_VALUE, remarks)
        blanks[np.isfinite(own)] = ""
        if len(axes) == 2:
            _phase_map(ax, axes[0], axes[1], own.T, name, blanks.T, warned.T)
        else:
            _phase_line(ax, axes[0], own, name, blanks, warned)
        if component:
            ax.set_title(f"component {', '.join(map(str, component))}")


def _phases(values: np.ndarray) -> list[Fraction]:
    """Return the distinct values if they are quantized, and else none."""
    known = values[np.isfinite(values)]
    multiples = np.rint(known / float(_QUANTUM))
    deviation = np.abs(known - multiples * float(_QUANTUM)).max(initial=0)
    if deviation > max(_QUANTIZED * np.abs(known).max(initial=0), SATISFIED):
        return []
    distinct = np.unique(multiples)
    return [int(n) * _QUANTUM for n in distinct] if len(distinct) <= _MAX_PHASES else []


def _phase_map(
    ax: Axes,
    x: _Axis,
    y: _Axis,
    values: np.ndarray,
    label: str,
    blanks: np.ndarray,
    warned: np.ndarray,
) -> None:
    """Give each phase a colour, or use a scale if the values are not quantized.

    ``blanks`` says why each point has no value, and ``warned`` where it is in doubt.
    """
    known = values[np.isfinite(values)]
    if phases := _phases(values):
        levels = np.array(phases, float)
        # Zero is pale, and the others are the redder or bluer the further out they are.
        rank = np.arange(len(levels)) - np.searchsorted(levels, 0)
        rank += (levels > 0) & (0 not in phases)
        shades = colormaps[SIGNED_MAP](0.5 + 0.4 * rank / max(np.abs(rank).max(), 1))
        cmap: Colormap = ListedColormap(palette(len(levels), list(map(to_hex, shades))))
        index = np.abs(np.nan_to_num(values)[..., None] - levels).argmin(axis=-1)
        values = np.where(np.isfinite(values), index, np.nan)
        norm = Normalize(-0.5, len(levels) - 0.5)
    elif known.size and known.min() < -_QUANTIZED * known.max() < 0:
        top = np.abs(known).max()
        cmap, norm = colormap(SIGNED_MAP), Normalize(-top, top)
    else:
        cmap = colormap()
        norm = Normalize(*_around_plateau(known) or (known.min(), known.max()))
    colors = {why: color for why, (color, _) in _BLANKS.items() if why in blanks}
    cmap = cmap.with_extremes(bad=next(iter(colors.values()), GREY))
    mesh = fill_grid(ax, x.places, y.places, values, cmap=cmap, norm=norm)
    bar = colorbar(ax, mesh, label)
    if phases:
        bar.set_ticks(range(len(phases)), labels=list(map(_fraction, phases)))
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    for why in list(colors)[1:]:  # A colour map has only one colour for NaN.
        where = np.where(blanks == why, 0, np.nan)
        fill_grid(ax, x.places, y.places, where, cmap=ListedColormap([colors[why]]))
    handles: list[Artist] = [Patch(color=colors[why], label=why) for why in colors]
    if warned.any():
        rows, columns = np.nonzero(warned)
        size = np.clip(150 / max(warned.shape), 3, 7)
        handles += ax.plot(
            x.places[columns],
            y.places[rows],
            markersize=size,
            scalex=False,
            scaley=False,
            **_CROSS,
        )
    legend(ax, handles, below=True)


def _phase_line(
    ax: Axes,
    x: _Axis,
    values: np.ndarray,
    label: str,
    blanks: np.ndarray,
    warned: np.ndarray,
) -> None:
    """Draw quantized values as steps, and others as a curve."""
    phases = _phases(values)
    style: Style = {"drawstyle": "steps-mid" if phases else "default", "markersize": 3}
    marker = "o" if len(values) <= _MAX_MARKERS else ""
    ax.plot(x.places, values, marker=marker, **style, **_next_line(ax, None, 1))
    for reason, (color, line) in _BLANKS.items():
        for place in x.places[blanks == reason]:
            ax.axvline(place, color=color, linestyle=line, label=_once(ax, reason))
    if (warned := warned & np.isfinite(values)).any():
        ax.plot(x.places[warned], values[warned], markersize=7, **_CROSS)
    if phases:
        ax.set_yticks(np.array(phases, float), list(map(_fraction, phases)))
        ax.set_ylim(float(phases[0]) - 0.2, float(phases[-1]) + 0.2)
    x.mark(ax.xaxis)
    ax.set_ylabel(label)
    legend(ax, below=True)


def _fraction(value: Fraction) -> str:
    return str(value).replace("-", "−")


def _as_text(word: object) -> str:
    """Keep Matplotlib from reading what stands between dollar signs as a formula."""
    return str(word).replace("$", r"\$")


class _Axis(NamedTuple):
    """One axis of a result. Values that are no real numbers are placed in turn."""

    label: str
    symbol: str
    values: np.ndarray

    @property
    def is_real(self) -> bool:
        return self.values.dtype.kind in "iuf"

    @property
    def order(self) -> np.ndarray:
        """The indices of the values, from left to right."""
        return np.argsort(self.values) if self.is_real else np.arange(len(self.values))

    @property
    def places(self) -> np.ndarray:
        """The coordinates at which the values are drawn, in ascending order."""
        return self.values[self.order] if self.is_real else self.order

    def at(self, index: int) -> str:
        """Write the value at one of the places as an equation."""
        value = self.values[self.order[index]]
        return f"{self.symbol} = {number(value) if self.is_real else _as_text(value)}"

    def mark(self, axis: Axis) -> None:
        """Give an axis of the picture this label, and ticks that suit the values."""
        axis.set_label_text(self.label)
        if not self.is_real:
            axis.set_ticks(self.places, list(map(_as_text, self.values)))
        elif self.values.dtype.kind != "f":
            axis.set_major_locator(MaxNLocator("auto", integer=True))


class _Grid:
    """The axes of a result: ``x`` is the last that varies, ``y`` another or None."""

    def __init__(
        self, result: Measurement | ConductanceCurve | DisorderAverage
    ) -> None:
        axes = [_Axis(ENERGY, "$E$", np.ravel(result.energies))]
        if np.any(result.temperature) or np.ndim(result.temperature):
            heat = np.ravel(result.temperature)
            axes.insert(0, _Axis("temperature $k_B T$", "$k_B T$", heat))
        if result.over:
            name = symbol(result.over[0])
            axes.insert(0, _Axis(name, name, result.over[1]))
        varying = [each for each in axes if len(each.values) != 1] or axes[-1:]
        if len(varying) > 2:
            raise ValueError(
                "A picture has two axes, but this result has a parameter, temperatures "
                "and energies. Compute it with a single value of one of them."
            )
        # A few values make a few curves, along the other axis.
        self._turned = len(varying[-1].values) <= _MAX_CURVES < len(varying[0].values)
        self.x, self.y = varying[-1], varying[0] if len(varying) > 1 else None
        if self.y and self._turned:
            self.x, self.y = self.y, self.x
        self.fixed = [s.at(0) for s in axes if s is not self.x and s is not self.y]

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Return a row along ``x`` for each ``y``, both in ascending order."""
        rows = self.y.order if self.y else [0]
        shape = len(rows), len(self.x.values)
        table = np.asarray(values).reshape(shape[::-1] if self._turned else shape)
        return (table.T if self._turned else table)[rows][:, self.x.order]

    def names(self, label: str | None) -> Sequence[str | None]:
        """Return the label of each row."""
        if not self.y:
            return [label]
        start = f"{label}, " if label else ""
        return [start + self.y.at(i) for i in range(len(self.y.values))]

    def is_map(self, show: str | None, most: int = _MAX_CURVES) -> bool:
        """Whether to draw a map, by default for more than ``most`` rows."""
        if show is None:
            return self.y is not None and len(self.y.values) > most
        check_choice("show", show, ["curves", "map"])
        if show == "map" and not self.y:
            raise ValueError("A map needs two axes, such as energies and over=.")
        return show == "map"


def _draw(
    grid: _Grid,
    values: np.ndarray,
    canvas: Canvas,
    quantity: str,
    label: str | None,
    show: str | None,
    absorbed: np.ndarray,
    windows: np.ndarray | None = None,
) -> None:
    """Draw a table of values as curves or as a map."""
    is_map, ax = grid.is_map(show), canvas.flat_axes()
    if is_map:
        _map(ax, grid, values, quantity)
        ax.set_title(", ".join(grid.fixed))
        return
    marker = "o" if values.shape[1] <= _MAX_MARKERS else ""
    is_lossy = np.nan_to_num(absorbed).any()
    for i, name in enumerate(grid.names(label)):
        x, line = grid.x.places, _next_line(ax, name, len(values))
        ax.plot(x, values[i], marker=marker, markersize=3, **line)
        if is_lossy:
            dashes: Style = {"color": line["color"], "label": _once(ax, "absorbed")}
            ax.plot(x, grid.arranged(absorbed)[i], "--", linewidth=1, **dashes)
    if windows is not None and grid.x.label == ENERGY:
        _shade(ax, windows)
    _finish(ax, grid, values, quantity, is_lossy)


def _map(
    ax: Axes,
    grid: _Grid,
    values: np.ndarray,
    quantity: str,
    shown: Sequence[float] = (),
) -> None:
    """Draw a map, whose colour scale spans the values and the numbers ``shown``."""
    assert grid.y
    known = np.r_[values[np.isfinite(values)], shown]
    low, high = _around_plateau(known) or (known.min(), known.max())
    style: Style = {"cmap": colormap(), "vmin": low, "vmax": high}
    mesh = fill_grid(ax, grid.x.places, grid.y.places, values, **style)
    ax.locator_params(nbins=5)
    grid.x.mark(ax.xaxis)
    grid.y.mark(ax.yaxis)
    colorbar(ax, mesh, quantity).formatter.set_useOffset(False)  # type: ignore[attr-defined]


def _around_plateau(values: np.ndarray) -> tuple[float, float] | None:
    """Return the range to show if all values are the same, and else None."""
    top = np.abs(values).max(initial=0)
    if not top:
        return 0, 1
    if np.ptp(values) > _PLATEAU * top:
        return None
    return values.min() - 0.05 * top, values.max() + 0.05 * top


def _histogram(
    ax: Axes, values: np.ndarray, mean: float, error: float, label: str | None
) -> None:
    # A quantized conductance is one bar, not a histogram of rounding errors.
    least = 1e-3 * values.max() or 0.1
    margin = max(least - np.ptp(values), 0) / 2
    span = values.min() - margin, values.max() + margin
    bins = 2 * round(len(values) ** 0.5 / 2) + 3
    ax.hist(values, bins, range=span, color=BLUE, alpha=0.7, label=label)
    text = f"mean {number(mean)} ± {number(error, 2)}"
    ax.axvline(mean, color=RED, label=text)
    ax.set(xlabel=_CONDUCTANCE, ylabel="samples")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    legend(ax, below=True)


def _shade(ax: Axes, windows: np.ndarray) -> None:
    """Shade each window of energy once, however many curves share the axes."""
    limits = ax.get_xlim()
    for low, high in windows:
        name = f"window from {low:.4g} to {high:.4g}"
        shaded = any(patch.get_gid() == name for patch in ax.patches)
        if high > limits[0] and low < limits[1] and not shaded:
            shade: Style = {"color": ORANGE, "alpha": 0.25, "linewidth": 0, "zorder": 0}
            ax.axvspan(
                low, high, gid=name, label=_once(ax, "only hinge modes"), **shade
            )
    ax.set_xlim(limits)


def _next_line(ax: Axes, label: str | None, count: int) -> Style:
    """Give a curve a colour of its own, as one of ``count`` that are being added."""
    used = len(_curve_colors(ax))
    colors = palette(max(count, used + 1), PALETTE[1:] + PALETTE[:1])
    return {"color": colors[used], "label": label, "gid": "conductance"}


def _curve_colors(ax: Axes) -> set[object]:
    """Return the colours of the curves in the axes, also from earlier calls."""
    return {line.get_color() for line in ax.lines if line.get_gid() == "conductance"}


def _once(ax: Axes, label: str) -> str | None:
    """Return a label, unless the legend has it already."""
    return None if label in ax.get_legend_handles_labels()[1] else label


def _finish(
    ax: Axes, grid: _Grid, values: np.ndarray, quantity: str, is_lossy: bool
) -> None:
    """Mark the points without a value, fit the view to the curves, and label them."""
    from_leads = "conductance" in quantity and not is_lossy
    reason = "flat band or band edge" if from_leads else "not defined"
    for x in grid.x.places[np.isnan(values).any(axis=0)]:
        ax.axvline(x, color=GREY, linestyle=":", label=_once(ax, reason))
    # The view does not start at zero, which would hide a small dip in a plateau.
    ax.autoscale(axis="y")
    drawn = ax.dataLim.intervaly
    if np.isfinite(drawn).all() and drawn.any() and (view := _around_plateau(drawn)):
        ax.set_ylim(view)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    grid.x.mark(ax.xaxis)
    ax.set_ylabel(quantity)
    # Curves that share their axes may differ in what is fixed.
    if grid.fixed:
        is_alone = len(_curve_colors(ax)) == len(values)
        ax.set_title(", ".join(grid.fixed) if is_alone else "")
    legend(ax, below=True)
