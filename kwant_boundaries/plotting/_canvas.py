"""Hand out axes: the user's own, or those of a new figure."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any, Self

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._checks import as_real, check_limit

Size = tuple[float, float]

_MAX_PANELS = 200
_MAX_AREA = 20_000


class Canvas:
    """Where one call of `plot` draws. Ask it once, for `axes` or for `panels`.

    Attributes
    ----------
    given
        The axes that the user passed, if any. A picture of several panels should
        draw only its main one if there is exactly one.
    """

    def __init__(
        self,
        ax: Axes | Sequence[Axes] | np.ndarray | None,
        figsize: Size | None,
        *,
        managed: bool,
    ) -> None:
        self.given: list[Axes] = [] if ax is None else list(np.ravel(np.array(ax, "O")))
        if not all(isinstance(each, Axes) for each in self.given):
            raise TypeError(
                f"ax must be Matplotlib axes, not {type(ax).__name__}. Pass options "
                "by keyword, such as file='picture.png'."
            )
        self._figsize = None if figsize is None else _as_size(figsize)
        self._managed = managed
        self._used: list[Axes] = []

    @property
    def figure(self) -> Figure:
        """The figure that holds the axes."""
        return self._used[0].figure.figure

    def axes(self, dim: int = 2, size: Size = (6.4, 4.2)) -> Any:
        """Return axes of two or three dimensions. The user's may be of either."""
        return self.panels([dim], size)[0]

    def flat_axes(self, size: Size = (6.4, 4.2)) -> Axes:
        """Return axes of two dimensions, for a graph."""
        ax = self.axes(2, size)
        if ax.name == "3d":
            raise ValueError("This picture is a flat graph, so ax must not be 3D axes.")
        return ax

    def panels(
        self,
        dims: Sequence[int],
        size: Size = (4.8, 4.0),
        columns: int | None = None,
    ) -> list[Any]:
        """Return axes for each entry of ``dims``, each of ``size`` inches."""
        if self.given:
            if len(self.given) != len(dims):
                raise ValueError(
                    f"This picture has {len(dims)} panel(s), but ax holds "
                    f"{len(self.given)} axes. Pass as many, or leave ax out."
                )
            self._used = self.given
            return self._used
        remedy = "Draw a few states or one band at a time."
        check_limit(
            "The picture", len(dims), _MAX_PANELS, "panels", remedy, seconds_each=0.3
        )
        columns = min(columns or len(dims), len(dims))
        rows = math.ceil(len(dims) / columns)
        figure = self._new(self._figsize or (size[0] * columns, size[1] * rows))
        for i, dim in enumerate(dims, 1):
            solid = {"projection": "3d", "computed_zorder": False} if dim == 3 else {}
            self._used.append(figure.add_subplot(rows, columns, i, **solid))
        return self._used

    def retitle(self, title: str) -> None:
        """Give the whole picture a title."""
        if len(self._used) == 1 or self.given:
            self._used[0].set_title(title)
        else:
            self.figure.suptitle(title)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if error and self._used and self._managed and not self.given:
            from matplotlib import pyplot

            pyplot.close(self.figure)

    def _new(self, size: Size) -> Figure:
        if not self._managed:
            return _Figure(figsize=size, layout="constrained")
        # Importing pyplot is left to the last moment, and the backend to the user.
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)


def _as_size(figsize: object) -> Size:
    size = as_real("figsize", figsize)
    if size.shape != (2,) or size.min() <= 0:
        raise ValueError(
            f"figsize must be a width and a height in inches, not {figsize!r}."
        )
    width, height = size.tolist()
    remedy = "Give it in inches, not in pixels."
    check_limit(
        "figsize", width * height, _MAX_AREA, "square inches", remedy, bytes_each=1e5
    )
    return width, height


class _Figure(Figure):
    """A figure that a notebook shows once, be it the value of a cell or not."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        # The inline backend shows the figures that are still open when a cell ends.
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}

    def _repr_png_(self) -> bytes:
        # IPython falls back on this until pyplot has set up the inline backend.
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", bbox_inches="tight")
        return buffer.getvalue()
