"""Draw the sites and bonds of a `Layout`, in axes of two or three dimensions.

A `Scene` decides where each site appears on the page, and how large a dot may be
without covering its neighbours. Every picture of a lattice is made with one.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from scipy.spatial import KDTree

from .._checks import check_limit
from ..systems import Chains, Layout, families_of
from ._edges import body_edges, lattice_points
from ._style import (
    BLACK,
    GREY,
    LIGHT_GREY,
    WEIGHT,
    Style,
    colorbar,
    colormap,
    legend_entry,
    palette,
)

_MAX_DOTS = 10_000_000
# More bonds than this merge into a grey area.
_MAX_BONDS = 40_000
# More markers than this are stored as pixels, which keeps a PDF small.
_MAX_VECTOR_MARKERS = 5_000
# The decades below the largest weight that a linear and a logarithmic scale show.
_LINEAR_DECADES, _LOG_DECADES = 5, 16
# Among this many sites, the bonds inside a solid hide its shape.
_CROWDED = 500
# A sample this many times longer than wide would be a quarter of an inch high.
_THIN = 20

# The camera of a solid, in degrees. It sees the front, the top and the right end.
_ELEVATION, _AZIMUTH = 20, -64
# In flat axes, the second direction of a solid is drawn oblique and shortened.
_OBLIQUE = np.array([(1, 0), (0.42, 0.3), (0, 1)])
_PROJECTED = " (projected)"
# From this version on, Matplotlib can hide what lies beyond the limits of 3D axes.
_CLIP: Style = {"axlim_clip": True} if matplotlib.__version_info__ >= (3, 10) else {}

#: Some of the dots of a scene: a mask, their indices, or None for all.
Dots = np.ndarray | None


class Scene:
    """The sites of a layout, placed for drawing.

    Typical use::

        scene = Scene(layout)
        ax = canvas.axes(scene.dim, scene.size)
        scene.frame(ax)
        scene.bonds(ax)
        scene.weights(ax, layout.weights(vector))

    Parameters
    ----------
    layout
        The sites and bonds.
    cells
        How many unit cells to draw along each period.
    section
        Look along the periods, so that a wire appears as its cross-section.
    axis
        The direction of a device, which is drawn lying down.
    profile
        Draw a finite sample that is a thin wire as a line.

    Attributes
    ----------
    points
        The real-space position of each dot, with one block of sites per cell.
    site
        The index in the layout of each dot.
    pairs
        The two dots of each bond.
    dim
        The dimension of the axes that suit the scene: 2 or 3.
    is_line
        Whether all dots lie on one line. A value is then better shown as a height.
    labels, kept
        The names of the directions drawn, and the real-space axes that they show.
    """

    def __init__(
        self,
        layout: Layout,
        cells: int = 1,
        section: bool = False,
        axis: np.ndarray | None = None,
        profile: bool = False,
    ) -> None:
        self.layout = layout
        try:
            positions = layout.positions
        except (AttributeError, NotImplementedError, TypeError):
            raise ValueError(
                "The sites have no positions, so they cannot be drawn. Use families "
                "from kwant.lattice, or give yours a pos(tag) method."
            ) from None
        count, space = positions.shape
        periods = layout.periods if len(layout.periods) else np.zeros((0, space))
        if section or not len(periods):
            cells = 1
        if cells > 1:
            check_dots("cells", count * cells ** len(periods))
        grid = np.array(list(np.ndindex(*[cells] * len(periods))), int)
        self.points = (positions + (grid @ periods)[:, None]).reshape(-1, space)
        self.site = np.tile(np.arange(count), len(grid))

        # A bond is drawn if the cell that it ends in is drawn. Seen along the periods,
        # every bond ends in the one cell.
        ends = grid[:, None] + (0 if section else 1) * layout.shifts
        cell, bond = np.nonzero(((ends >= 0) & (ends < cells)).all(axis=2))
        other = ends[cell, bond] @ cells ** np.arange(len(periods))[::-1]
        self.pairs = layout.bonds[bond] + count * np.c_[cell, other]

        self._axes, self.labels, self.kept = _view(
            self.points, periods if section else None, axis
        )
        if profile and not len(periods) and len(self.labels) > 1:
            view = self._axes, self.labels, self.kept
            self._axes, self.labels, self.kept = _along_wire(positions) or view
        self.dim = 3 if len(self.labels) > 2 else 2
        self.is_line = len(self.labels) == 1

    @property
    def size(self) -> tuple[float, float]:
        """A figure size that suits the scene, with room for a legend."""
        if self.dim == 3:
            return 6.4, 5.2
        width, height = np.ptp(self.points @ self._flat, axis=0) + 2 * self.spacing
        return 6.4, float(np.clip(4.8 * height / width + 1, 1.9, 5.6))

    def with_dots_at(self, points: np.ndarray) -> Scene:
        """Return the same view with other dots, such as the centres of the cells."""
        other = copy.copy(self)
        other.points, other.site = points, np.arange(len(points))
        for cached in "spots", "spacing":
            vars(other).pop(cached, None)
        return other

    def project(self, ax: Axes, vectors: np.ndarray | None = None) -> np.ndarray:
        """Return real-space ``vectors``, by default the dots, as ``ax`` sees them."""
        vectors = self.points if vectors is None else vectors
        if ax.name != "3d":
            return vectors @ self._flat
        return vectors @ np.pad(self._axes, [(0, 0), (0, 3 - len(self.labels))])

    def frame(self, ax: Axes, body: Dots = None) -> None:
        """Label the axes, and fit them to the scene with equal scales.

        A solid also gets the edges of its ``body``, which by default is all dots.
        """
        low, high = self._limits(ax)
        self._edges(ax, body)
        if isinstance(ax, Axes3D):
            axes, labels = (ax.xaxis, ax.yaxis, ax.zaxis), [*self.labels, "", ""]
            ax.set(**{f"{x}lim": (low[i], high[i]) for i, x in enumerate("xyz")})
            ax.set_box_aspect(high - low, zoom=0.92)
            ax.view_init(elev=_ELEVATION, azim=_AZIMUTH)
            ax.set_proj_type("ortho")
            ax.grid(False)
            for axis, label, size in zip(axes, labels, high - low, strict=False):
                ticks = max(2, round(5 * size / (high - low).max()))
                ticks = 2 if axis is ax.yaxis else ticks  # It is seen foreshortened.
                axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
                axis.set_label_text(label)
                # Matplotlib puts the label of a long axis too close to its ticks.
                axis.labelpad = 4 + 14 * max(0, size / np.median(high - low) - 1) ** 0.5
                axis.set_pane_color((0.5, 0.5, 0.5, 0.05))
            return
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        labels = self.labels
        if self.dim == 3:  # The second direction is the oblique one.
            labels = [x.removesuffix(_PROJECTED) + _PROJECTED for x in labels[::2]]
        ax.set_xlabel(labels[0])
        if len(labels) == 1:
            ax.set_yticks([])
        else:
            ax.set(ylabel=labels[1], aspect="equal")

    def diameter(self, ax: Axes) -> float:
        """Return the diameter, in points, at which dots stay well apart."""
        low, high = self._limits(ax)
        box = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size)
        box = box * 72 / ax.figure.dpi
        # The points per unit of length. The layout engine has yet to run, so the
        # factors estimate how much of its box the lattice will fill.
        if ax.name == "3d":
            scale = 0.62 * box.min() / np.linalg.norm(high - low)
        else:
            scale = 0.85 * (box / (high - low))[: min(2, len(self.labels))].min()
            scale *= 0.6 if self.dim == 3 else 1
        return float(np.clip(0.55 * self.spacing * scale, 0.7, 13))

    def bonds(self, ax: Axes, pairs: np.ndarray | None = None, **style: Any) -> None:
        """Draw the bonds between ``pairs`` of dots; by default all, if visible."""
        if pairs is None:
            is_crowded = self.dim == 3 and len(self.points) > _CROWDED
            if len(self.pairs) > _MAX_BONDS:
                return
            pairs, style = self.pairs, {"alpha": 0.35 if is_crowded else 1} | style
        width = np.clip(self.diameter(ax) / 8, 0.2, 1.2)
        style = {"color": LIGHT_GREY, "linewidth": width, "zorder": 1} | style
        _segments(ax, self.project(ax)[pairs], **style)

    def dots(
        self,
        ax: Axes,
        which: Dots = None,
        scale: float | np.ndarray = 1.0,
        **style: Any,
    ) -> PathCollection:
        """Scatter the dots ``which``, at ``scale`` times the usual diameter."""
        points = self.project(ax)[slice(None) if which is None else which]
        plain: Style = {
            "s": (scale * self.diameter(ax)) ** 2,
            "linewidths": 0,
            "zorder": 2,
        }
        plain["rasterized"] = len(points) > _MAX_VECTOR_MARKERS
        if ax.name == "3d":
            plain |= {"depthshade": False, **_CLIP}
        return ax.scatter(*points.T, **(plain | style))

    def by_family(self) -> list[tuple[np.ndarray, Line2D]]:
        """Return for each family the mask of its dots, and its entry in a legend."""
        objects, index = families_of(self.layout.sites)
        families = sorted(objects, key=lambda f: (str(f.name), f))
        rank = np.array([families.index(f) for f in objects])[index][self.site]
        is_single = sum(not isinstance(family, Chains) for family in families) == 1
        entries = []
        for i, color in enumerate(palette(len(families))):
            name = str(families[i].name or "")
            if not name or name.isdigit():  # Kwant numbers the sublattices by default.
                name = "sites" if is_single else f"sublattice {name or i}"
            entries.append((rank == i, legend_entry(name, color)))
        return entries

    def families(self, ax: Axes, which: Dots = None, **style: Any) -> list[Line2D]:
        """Draw dots coloured by family, and return the legend's entries for them."""
        masks, entries = zip(*self.by_family(), strict=True)
        chosen = np.zeros(len(self.site), bool)
        chosen[slice(None) if which is None else which] = True
        colors = to_rgba_array([entry.get_color() for entry in entries])
        if ax.name == "3d":  # Matplotlib sorts by depth only within one scatter.
            style = {"scale": 0.55 if len(self.site) > _CROWDED else 1.0} | style
            self.dots(ax, chosen, c=colors[np.argmax(masks, axis=0)][chosen], **style)
        else:
            for mask, rgba in zip(masks, colors, strict=True):
                self.dots(ax, mask & chosen, color=rgba, **style)
        return [e for mask, e in zip(masks, entries, strict=True) if mask[chosen].any()]

    def weights(
        self,
        ax: Axes,
        weights: np.ndarray,
        *,
        which: Dots = None,
        label: str | None = WEIGHT,
        log: bool = False,
    ) -> PathCollection:
        """Show a weight per site by size and colour, with a bar if it has a label.

        Sites that fall on one spot, as in a cross-section, add up their weights.
        Only the dots ``which`` count, and those with NaN are left out.
        """
        first, values = self.on_spots(weights, which)
        top = values.max(initial=0) or 1.0
        floor = top * 10.0 ** -(_LOG_DECADES if log else _LINEAR_DECADES)
        # The heaviest dots are drawn last, so that nothing covers them.
        order = np.argsort(values, kind="stable")
        shown = order[values[order] > floor]
        norm = Normalize(0, top)
        if log:
            norm = LogNorm(values[shown].min(initial=top / 10), top)
        level = np.asarray(norm(values[shown]))
        self.dots(ax, first[values <= floor], 0.4, color=GREY)
        # A state on a few sites of a large lattice gets dots that can still be seen.
        usual = self.diameter(ax)
        largest = 1.8 if log else 2.4
        largest = max(largest, min(14, 60 / max(1, level.sum()) ** 0.5) / usual)
        scale = 0.4 + (largest - 0.4) * level ** (1 if log else 0.4)
        edge = {"edgecolors": GREY, "linewidths": 0.4 if usual > 2 else 0}
        colors = {"c": values[shown], "cmap": colormap(), "norm": norm}
        dots = self.dots(ax, first[shown], scale, zorder=3, **colors, **edge)
        if label is not None:
            colorbar(ax, dots, label)
        return dots

    def on_spots(
        self, values: np.ndarray, which: Dots = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add up a value per site over the dots ``which`` that coincide, less NaN.

        Return the first of them on each spot, and the sums.
        """
        chosen = np.arange(len(self.site))[slice(None) if which is None else which]
        chosen = chosen[~np.isnan(values[self.site[chosen]])]
        _, first, spot = np.unique(self.spots[chosen], True, True)
        return chosen[first], np.bincount(spot, values[self.site[chosen]])

    def _edges(self, ax: Axes, body: Dots) -> None:
        """Draw the edges of a solid, with dashes for those that it hides."""
        if self.dim < 3 or self.points.shape[1] != 3:
            return
        points = self.points[slice(None) if body is None else body]
        if (lattice := lattice_points(self.layout.sites, points)) is None:
            return
        if ax.name == "3d":
            up, around = np.radians([_ELEVATION, _AZIMUTH])
            camera = np.array([np.cos(around), np.sin(around), np.tan(up)])
        else:  # This is the direction that the projection sends to zero.
            camera = np.array([_OBLIQUE[1, 0], -1, _OBLIQUE[1, 1]])
        ends, hidden = body_edges(*lattice, self._axes @ camera)
        ends = self.project(ax, ends)
        # A round or rough body has many short edges, which must not hide its inside.
        alpha = float(np.clip(60 / max(1, len(ends)), 0.25, 0.85))
        style: Style = {"color": BLACK, "alpha": alpha}
        front: Style = {"linewidth": 1, "zorder": 3.5, "label": "_front edges"}
        back: Style = {"linewidth": 0.7, "zorder": 1.5, "label": "_back edges"}
        _segments(ax, ends[~hidden], **front, **style)
        _segments(ax, ends[hidden], dashes=(4, 3), **back, **style)

    @cached_property
    def _flat(self) -> np.ndarray:
        """The matrix that takes real space to the two directions of flat axes."""
        if self.dim == 3:
            return self._axes @ _OBLIQUE
        return np.pad(self._axes, [(0, 0), (0, 2 - len(self.labels))])

    @cached_property
    def spots(self) -> np.ndarray:
        """A number for each dot, equal for those that coincide."""
        points = self.points @ self._axes
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
        # Round each coordinate to 20 bits, and pack them into one integer. With a prime
        # number of steps, no simple fraction lies on the border between two.
        steps = np.rint(points * 1_000_003).astype(np.int64)
        return steps @ 2 ** (20 * np.arange(steps.shape[1], dtype=np.int64))

    @cached_property
    def spacing(self) -> float:
        """The typical distance from a dot to the nearest other one."""
        points = self.points[np.unique(self.spots, return_index=True)[1]] @ self._axes
        if len(points) < 2:
            return 1.0
        sample = points[:: 1 + len(points) // 500]
        tree = KDTree(points, balanced_tree=False)
        return float(np.median(tree.query(sample, 2)[0][:, 1]))

    def _limits(self, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
        points = self.project(ax)
        margin = max(self.spacing, 0.04 * np.ptp(points, axis=0).max())
        margin *= 0.5 if ax.name == "3d" else 1.1
        return points.min(axis=0) - margin, points.max(axis=0) + margin


def check_dots(name: str, dots: int) -> None:
    """Refuse a picture in which the option ``name`` makes too many dots."""
    remedy = "Draw fewer cells: a picture has only about a million pixels."
    check_limit(
        name, dots, _MAX_DOTS, "dots", remedy, bytes_each=400, seconds_each=1e-5
    )


def _segments(ax: Axes, ends: np.ndarray, **style: Any) -> None:
    """Draw straight segments, given as an array of segments × 2 × coordinates."""
    # One line with gaps draws far faster than a collection of segments.
    gaps = np.full((len(ends), 1, ends.shape[2]), np.nan)
    line = np.concatenate([ends, gaps], axis=1).reshape(-1, ends.shape[2])
    style |= _CLIP if ax.name == "3d" else {}
    ax.plot(*line.T, rasterized=len(ends) > _MAX_VECTOR_MARKERS, **style)


def _along_wire(points: np.ndarray) -> tuple[np.ndarray, list[str], list[int]] | None:
    """Return the `_view` that shows only the length of a thin wire, if it is one."""
    centered = points - points.mean(axis=0)
    principal = np.linalg.eigh(centered.T @ centered)[1][:, -1]
    nearest, space = int(np.abs(principal).argmax()), points.shape[1]
    views = [(principal * np.sign(principal[nearest]), "position along the wire")]
    if space <= 3:
        views.insert(0, (np.eye(space)[nearest], f"${'xyz'[nearest]}$"))
    for direction, label in views:
        along = points @ direction
        width = np.ptp(points - np.outer(along, direction), axis=0).max()
        if np.ptp(along) > _THIN * width:
            return direction[:, None], [label], [nearest]
    return None


def _view(
    points: np.ndarray, along: np.ndarray | None, lengthwise: np.ndarray | None
) -> tuple[np.ndarray, list[str], list[int]]:
    """Choose up to three directions to draw.

    The view looks ``along`` some periods, if they are given. ``lengthwise`` is the
    direction of a device. Return the directions as columns, their labels, and the
    indices of the coordinate axes that they stand for.
    """
    space = points.shape[1]
    names = list("xyz") if space <= 3 else [f"x_{{{i + 1}}}" for i in range(space)]
    axes = np.eye(space)
    if along is not None and len(along):
        # Gram-Schmidt keeps the coordinate axes that are normal to the periods.
        basis = list(np.linalg.qr(along.T)[0].T)
        for i, axis in enumerate(np.eye(space)):
            rest = axis - sum((axis @ other) * other for other in basis)
            length = np.linalg.norm(rest)
            axes[:, i] = rest / length if length > 1e-6 else 0
            basis.append(axes[:, i])
            names[i] += "" if length > 1 - 1e-9 else r"_\perp"
    # A direction in which all points agree is not drawn.
    extents = np.ptp(points @ axes, axis=0)
    kept = np.flatnonzero(extents > 1e-9 * extents.max()).tolist() or [0]
    upright = lengthwise is not None and np.flatnonzero(lengthwise).tolist() == [2]
    if len(kept) == 3 and (upright or extents[kept[2]] > 1.3 * extents[kept[:2]].max()):
        kept = [kept[2], *kept[:2]]  # A wire fills the page better lying down.
    axes, labels = axes[:, kept], [f"${names[i]}$" for i in kept]
    if len(kept) > 3:
        # Further dimensions become short oblique steps, so that no dots coincide.
        n = np.arange(1, len(kept) - 2)[:, None]
        oblique = np.sin(n * np.array([1.2, 0.2, -0.6])) * 0.35**n
        axes = axes @ np.vstack([np.eye(3), oblique])
        labels = [label + _PROJECTED for label in labels[:3]]
    return axes, labels, kept
