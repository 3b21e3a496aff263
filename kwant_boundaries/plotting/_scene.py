"""Draw the sites and bonds of a `Layout`, in axes of two or three dimensions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from scipy.spatial import KDTree

from .._checks import check_limit
from ..systems import Layout, families_of
from ._style import GREY, LIGHT_GREY, WEIGHT, WEIGHT_MAP, Style, color, colorbar, key
from ._view import PROJECTED, view

_MAX_DOTS = 10_000_000
_MAX_BONDS = 40_000
_MAX_VECTOR_MARKERS = 5_000
_DECADES = 16
# Among this many dots of one colour, the shape of a solid is lost.
_CROWDED = 100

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
    labels, kept
        The names of the directions drawn, and the real-space axes that they show.
    """

    def __init__(
        self,
        layout: Layout,
        cells: int = 1,
        section: bool = False,
        axis: np.ndarray | None = None,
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

        ends = grid[:, None] + (0 if section else 1) * layout.shifts
        cell, bond = np.nonzero(((ends >= 0) & (ends < cells)).all(axis=2))
        other = ends[cell, bond] @ cells ** np.arange(len(periods))[::-1]
        self.pairs = layout.bonds[bond] + count * np.c_[cell, other]

        self._axes, self.labels, self.kept = view(
            self.points, periods if section else None, axis
        )
        self.dim = 3 if len(self.labels) > 2 else 2
        self.is_line = len(self.labels) == 1

    @property
    def size(self) -> tuple[float, float]:
        """A figure size that suits the scene, with room for a legend."""
        if self.dim == 3:
            return 6.4, 5.2
        width, height = np.ptp(self.points @ self._flat, axis=0) + 2 * self._spacing
        return 6.4, float(np.clip(4.8 * height / width + 1, 1.9, 5.6))

    def project(self, ax: Axes, vectors: np.ndarray | None = None) -> np.ndarray:
        """Return real-space ``vectors``, by default the dots, as ``ax`` sees them."""
        vectors = self.points if vectors is None else vectors
        if ax.name != "3d":
            return vectors @ self._flat
        return vectors @ np.pad(self._axes, [(0, 0), (0, 3 - len(self.labels))])

    def frame(self, ax: Axes) -> None:
        """Label the axes, and fit them to the scene with equal scales."""
        low, high = self._limits(ax)
        if isinstance(ax, Axes3D):
            axes, labels = (ax.xaxis, ax.yaxis, ax.zaxis), [*self.labels, "", ""]
            ax.set(**{f"{x}lim": (low[i], high[i]) for i, x in enumerate("xyz")})
            ax.set_box_aspect(high - low, zoom=0.97)
            ax.view_init(elev=17, azim=-77)
            ax.grid(False)
            for axis, label, size in zip(axes, labels, high - low, strict=False):
                ticks = max(2, round(5 * size / (high - low).max()))
                ticks = 2 if axis is ax.yaxis else ticks  # It is seen foreshortened.
                axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
                axis.set_label_text(label)
                axis.labelpad = 4 + 14 * max(0, size / np.median(high - low) - 1) ** 0.5
                axis.set_pane_color((0.5, 0.5, 0.5, 0.05))
            return
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        labels = self.labels
        if self.dim == 3:  # The second direction is the oblique one.
            labels = [x.removesuffix(PROJECTED) + PROJECTED for x in labels[::2]]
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
        if ax.name == "3d":
            scale = 0.62 * box.min() / np.linalg.norm(high - low)
        else:
            scale = 0.85 * (box / (high - low))[: min(2, len(self.labels))].min()
            scale *= 0.6 if self.dim == 3 else 1
        return float(np.clip(0.55 * self._spacing * scale, 0.7, 13))

    def bonds(self, ax: Axes, pairs: np.ndarray | None = None, **style: Any) -> None:
        """Draw the bonds between ``pairs`` of dots; by default all, if visible."""
        if pairs is None:
            if len(self.pairs) > _MAX_BONDS:
                return
            pairs = self.pairs
        ends = self.project(ax)[pairs]
        # One line with gaps draws far faster than a collection of segments.
        gaps = np.full((len(ends), 1, ends.shape[2]), np.nan)
        line = np.concatenate([ends, gaps], axis=1).reshape(-1, ends.shape[2])
        width = np.clip(self.diameter(ax) / 8, 0.2, 1.2)
        style = {"color": LIGHT_GREY, "linewidth": width, "zorder": 1} | style
        ax.plot(*line.T, rasterized=len(pairs) > _MAX_VECTOR_MARKERS, **style)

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
            plain["depthshade"] = False
        return ax.scatter(*points.T, **(plain | style))

    def by_family(self) -> list[tuple[np.ndarray, Line2D]]:
        """Return for each family the mask of its dots, and its entry in a legend."""
        objects, index = families_of(self.layout.sites)
        families = sorted(objects, key=lambda f: (str(f.name), f))
        rank = np.array([families.index(f) for f in objects])[index][self.site]
        return [
            (rank == i, key(str(family.name or f"family {i}"), color(i)))
            for i, family in enumerate(families)
        ]

    def families(self, ax: Axes, which: Dots = None, **style: Any) -> list[Line2D]:
        """Draw dots coloured by family, and return the entries for a legend."""
        masks, entries = zip(*self.by_family(), strict=True)
        chosen = np.zeros(len(self.site), bool)
        chosen[slice(None) if which is None else which] = True
        colors = to_rgba_array([entry.get_color() for entry in entries])
        if ax.name == "3d":  # Matplotlib sorts by depth only within one scatter.
            style = {"scale": self._relief[chosen] if len(masks) == 1 else 1.0} | style
            self.dots(ax, chosen, c=colors[np.argmax(masks, axis=0)][chosen], **style)
        else:
            for mask, rgba in zip(masks, colors, strict=True):
                self.dots(ax, mask & chosen, color=rgba, **style)
        return list(entries)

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
        floor = top * 10.0 ** -(_DECADES if log else 5)
        order = np.argsort(values, kind="stable")
        shown = order[values[order] > floor]
        norm = Normalize(0, top)
        if log:
            norm = LogNorm(values[shown].min(initial=top / 10), top)
        level = np.asarray(norm(values[shown]))
        self.dots(ax, first[values <= floor], 0.4, color=GREY)
        usual = self.diameter(ax)
        largest = 1.8 if log else 2.4
        largest = max(largest, min(14, 60 / max(1, level.sum()) ** 0.5) / usual)
        scale = 0.4 + (largest - 0.4) * level ** (1 if log else 0.4)
        edge = {"edgecolors": GREY, "linewidths": 0.4 if usual > 2 else 0}
        colors = {"c": values[shown], "cmap": WEIGHT_MAP, "norm": norm}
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

    @cached_property
    def _relief(self) -> np.ndarray:
        """Sizes that shrink with the number of bonds, so that hinges stand out."""
        bonds = np.bincount(self.pairs.ravel(), minlength=len(self.site))
        missing = 1 - bonds / max(bonds.max(), 1)
        if len(bonds) < _CROWDED or not missing.any():
            return np.ones(len(bonds))
        return np.minimum(0.35 + 8 * missing**2, 1.25)

    @cached_property
    def _flat(self) -> np.ndarray:
        if self.dim == 3:
            return self._axes @ np.array([(1, 0), (0.42, 0.3), (0, 1)])
        return np.pad(self._axes, [(0, 0), (0, 2 - len(self.labels))])

    @cached_property
    def spots(self) -> np.ndarray:
        """A number for each dot, equal for those that coincide."""
        points = self.points @ self._axes
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
        steps = np.rint(points * 1_000_003).astype(np.int64)
        return steps @ 2 ** (20 * np.arange(steps.shape[1], dtype=np.int64))

    @cached_property
    def _spacing(self) -> float:
        """The typical distance from a dot to the nearest other one."""
        points = self.points[np.unique(self.spots, return_index=True)[1]] @ self._axes
        if len(points) < 2:
            return 1.0
        sample = points[:: 1 + len(points) // 500]
        tree = KDTree(points, balanced_tree=False)
        return float(np.median(tree.query(sample, 2)[0][:, 1]))

    def _limits(self, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
        points = self.project(ax)
        margin = max(self._spacing, 0.04 * np.ptp(points, axis=0).max())
        margin *= 0.5 if ax.name == "3d" else 1.1
        return points.min(axis=0) - margin, points.max(axis=0) + margin


def check_dots(name: str, dots: int) -> None:
    """Refuse a picture in which the option ``name`` makes too many dots."""
    remedy = "Draw fewer cells: a picture has only about a million pixels."
    check_limit(
        name, dots, _MAX_DOTS, "dots", remedy, bytes_each=400, seconds_each=1e-5
    )
