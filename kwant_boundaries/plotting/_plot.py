"""The one entry point for pictures, the register of what it draws, and their axes.

A picture is a function ``draw(thing, canvas, *, option=default, ...)``. It does not
care for the options that all pictures share. `plot` applies those: the size, the
limits, the title and the file.
"""

from __future__ import annotations

import inspect
import io
import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D

from .._checks import (
    ParameterError,
    as_positive,
    as_real,
    check_limit,
    did_you_mean,
    listing,
)
from ._style import using_colormap

#: A width and a height, in inches.
Size: TypeAlias = tuple[float, float]
#: The two ends of an axis. None leaves an end where the data put it.
Limits: TypeAlias = tuple[float | None, float | None]

_Draw = TypeVar("_Draw", bound=Callable[..., None])
# The picture of each type, and of lists of each type.
_SINGLE: dict[type, Callable[..., None]] = {}
_LISTS: dict[type, Callable[..., None]] = {}
_SHARED_OPTIONS = "ax", "file", "title", "figsize", "dpi", "xlim", "ylim", "cmap"

_FILE_DPI = 150
# Beyond these, a mistyped option would take minutes, or gigabytes.
_MAX_AXES = 200
_MAX_SQUARE_INCHES = 20_000
_MAX_PIXELS = 500_000_000


def plot(
    thing: object,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    *,
    file: str | os.PathLike[str] | None = None,
    title: str | None = None,
    figsize: Size | None = None,
    dpi: float | None = None,
    xlim: Limits | None = None,
    ylim: Limits | None = None,
    cmap: str | Colormap | None = None,
    **options: Any,
) -> Figure:
    """Draw a system or a result.

    Parameters
    ----------
    thing
        A builder, a finalized system, a `Model`, or a result of this package or its
        `Layout`.
    ax
        The Matplotlib axes to draw in, or a sequence with one for each panel. By
        default a new figure is made. In flat axes a solid lattice is projected.
    file
        Save the figure here, in the format of the suffix, and open no window. A
        leading ``~`` is the home directory.
    title
        Replaces the picture's own title.
    figsize
        The width and height of a new figure, in inches.
    dpi
        The pixels per inch, on the screen and in the file. A file has 150 by default.
    xlim, ylim
        The range ``(low, high)`` of the horizontal and of the vertical axis. None for
        an end stands for the end of the data. By default, bands and levels show their
        gaps with the boundary states, and ``ylim=(None, None)`` shows all. If the
        panels of a picture show different things, the limits are for the first one.
    cmap
        A Matplotlib colour map, or its name. It replaces the colour scale. In a picture
        without one, the curves or the kinds of sites take their colours from it.
    **options
        These depend on the thing: see below. A wrong one is answered with the list.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it once. In a script, call ``matplotlib.pyplot.show()``.

    Notes
    -----
    The further options are:

    ``values``, ``label``
        For a system or a `Layout`: a number for each site or orbital, in the order
        of the finalized system, or a function of a site; and their name. Signs and
        complex phases are shown by colour. The real values of a site's orbitals add
        up, and complex ones are a wave function, whose weight is drawn. For a
        conductance, ``label`` names its curve, and for a phase diagram its values.
    ``cells``, ``section``
        For systems and states: how many periods to draw, and whether to look along
        them. Sites that then coincide add up their weights. A state is by default seen
        along its periods, and in a finite thin wire it is drawn against the position.
        ``section=False`` shows the lattice instead.
    ``shape``, ``termination``, ``outline``
        For a `Model`, the sample to draw. A `Solution` and a boundary state take
        ``shape``.
    ``log``
        For states, densities and values: show them on a logarithmic scale.
    ``state``
        For an `Overlay`, `BoundaryModes`, or a `Spectrum` with vectors: the index of
        one state.
    ``weights``
        For a `Spectrum` with vectors, and a `Solution`: ``"right"``, ``"left"`` or
        ``"biorthogonal"``. Without ``state``, a spectrum's mean over its states.
    ``point``
        For `Bands`, and a `LocalDensity` or a spectral function over a range:
        the index of one point.
    ``wave_number``
        For bands, spectral functions and densities over one momentum: True draws it in
        inverse units of length, and not as the phase per period that was passed.
    ``part``
        For complex `Bands`: ``"real"``, ``"imag"`` or ``"plane"``. All by default.
    ``energy``
        For a `LocalDensity`, a `Response` or a spectral function: draw the map nearest
        to this energy. For a surface map: the energy of the contour, or None.
    ``band``
        For a surface map: the index of one band.
    ``period``, ``time``
        For a scattering state, the period whose cross-section to draw. For an
        `Evolution`, the time at which to draw the state.
    ``show``
        For a surface map: ``"both"``, ``"energy"``, ``"r"`` or ``"3d"``. For a
        scattering state: ``"density"``, ``"current"``, ``"hinges"`` or ``"absorbed"``.
        For a conductance: ``"curves"`` or ``"map"``. For a `Response`: ``"intensity"``
        or ``"amplitude"``. For an `Evolution`: ``"position"`` or ``"norm"``.

    In bands, the points with ``|r| = 1`` are interpolated between the swept values. A
    fourth or further dimension is drawn as a short oblique step. Above 40,000 hoppings,
    only the sites of a lattice are drawn.

    Examples
    --------
    >>> [state] = kb.models.breathing_kagome().solve()
    >>> figure = kb.plot(state, log=True, cmap="viridis", file="corner.png")
    >>> figure.axes[0].get_title()
    '$E$ = 0,  $|r|$ = (0.25, 0.25)'
    """
    draw = _find(thing)
    _check_options(draw, thing, options)
    path = None if file is None else as_picture_path(file)
    with Canvas(ax, figsize, dpi, xlim, ylim, managed=file is None) as canvas:
        # The tail of a state underflows, whatever the user has told NumPy to raise.
        with using_colormap(cmap), np.errstate(under="ignore"):
            draw(thing, canvas, **options)
        canvas.apply_limits()
        if title is not None:
            canvas.retitle(title)
        if path is not None:
            resolution = canvas.dpi or _FILE_DPI
            canvas.figure.savefig(path, dpi=resolution, bbox_inches="tight")
    return canvas.figure


def draws(*kinds: type, lists: bool = False) -> Callable[[_Draw], _Draw]:
    """Register ``draw(thing, canvas, *, option=default, ...)`` with `plot`.

    The function gets its axes from the `Canvas`. With ``lists``, it draws lists
    and tuples of such things rather than single ones.
    """

    def register(draw: _Draw) -> _Draw:
        (_LISTS if lists else _SINGLE).update(dict.fromkeys(kinds, draw))
        return draw

    return register


def as_picture_path(file: str | os.PathLike[str]) -> Path:
    """Expand ``~``, and refuse a file that a figure cannot be saved to, untouched."""
    if not isinstance(file, str | bytes | os.PathLike):
        raise TypeError(
            f"file must be a name or a path, not {type(file).__name__}. To write to a "
            "stream, call savefig on the figure that plot returns."
        )
    path = Path(os.path.expanduser(os.fsdecode(file)))
    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a directory. Give a file name.")
    if path.suffix[1:].lower() not in formats:
        raise ValueError(
            f"The name {str(path)!r} does not end in a known picture format. "
            f"Use one of: {listing(formats)}."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {str(path)!r}: there is no directory {str(path.parent)!r}. "
            "Create it first."
        )
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {str(path)!r}: permission denied.")
    return path


def _find(thing: object) -> Callable[..., None]:
    """Return the function that draws a thing, or a list of such things."""
    for kind in type(thing).__mro__:
        if kind in _SINGLE:
            return _SINGLE[kind]
    if isinstance(thing, list | tuple):
        if not thing:
            raise ValueError("The list is empty, so there is nothing to draw.")
        for kind, draw in _LISTS.items():
            if all(isinstance(item, kind) for item in thing):
                return draw
    if isinstance(thing, np.ndarray):
        raise TypeError(
            "plot() cannot draw a bare array, which knows neither its sites nor its "
            "energies. For numbers on a lattice, use plot(syst, values=array). For an "
            "eigenvector, use plot(spectrum, state=0). For a conductance, draw the "
            "result of kb.transport.conductance_curve."
        )
    raise TypeError(
        f"plot() cannot draw {_describe(thing)}. It draws: "
        f"{listing(sorted(kind.__name__ for kind in _SINGLE))}; and lists of: "
        f"{listing(sorted(kind.__name__ for kind in _LISTS))}."
    )


def _check_options(
    draw: Callable[..., None], thing: object, options: Iterable[str]
) -> None:
    """Refuse an option that the picture does not have, and list those that it has."""
    parameters = inspect.signature(draw).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    known += _SHARED_OPTIONS
    for name in options:
        if name not in known:
            raise ParameterError(
                f"plot() has no option {name!r} for {_describe(thing)}."
                f"{did_you_mean(name, known)} It takes: {listing(known)}."
            )


def _describe(thing: object) -> str:
    if isinstance(thing, list | tuple):
        return f"a list of {listing(sorted({type(item).__name__ for item in thing}))}"
    return f"an object of type {type(thing).__name__}"


class Canvas:
    """Where one call of `plot` draws. Ask it once, for `axes` or for `panels`.

    Attributes
    ----------
    given
        The axes that the user passed, if any. A picture of several panels should
        draw only its main one if there is exactly one.
    dpi, xlim, ylim
        As the user gave them, or None.
    x_panels, y_panels
        The panels that ``xlim`` and ``ylim`` are for: all, unless a picture says so.
    """

    def __init__(
        self,
        ax: Axes | Sequence[Axes] | np.ndarray | None,
        figsize: Size | None,
        dpi: float | None,
        xlim: Limits | None,
        ylim: Limits | None,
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
        self.dpi = None if dpi is None else as_positive("dpi", dpi)
        self.xlim, self.ylim = _as_limits("xlim", xlim), _as_limits("ylim", ylim)
        self.x_panels = self.y_panels = slice(None)
        # A managed figure is one that pyplot knows of, and shows in a window.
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
            if self.dpi:
                self._check_pixels(self.figure.get_size_inches())
                self.figure.set_dpi(self.dpi)
            return self._used
        remedy = "Draw a few states or one band at a time."
        check_limit(
            "The picture", len(dims), _MAX_AXES, "panels", remedy, seconds_each=0.3
        )
        columns = min(columns or len(dims), len(dims))
        rows = math.ceil(len(dims) / columns)
        figure = self._new(self._figsize or (size[0] * columns, size[1] * rows))
        for i, dim in enumerate(dims, 1):
            # Artists lie in the order that they are given, also in three dimensions.
            solid = {"projection": "3d", "computed_zorder": False} if dim == 3 else {}
            self._used.append(figure.add_subplot(rows, columns, i, **solid))
        return self._used

    def apply_limits(self) -> None:
        """Set the ranges of the axes that the user has asked for."""
        requests = (self.xlim, self.x_panels), (self.ylim, self.y_panels)
        for name, (limits, panels) in zip("xy", requests, strict=True):
            for ax in self._used[panels] if limits else []:
                _set_limits(ax, name, limits)

    def retitle(self, title: str) -> None:
        """Give the whole picture a title."""
        if len(self._used) == 1 or self.given:
            self._used[0].set_title(title)
        else:
            self.figure.suptitle(title)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        # A call that fails must not leave an empty window behind.
        if error and self._used and self._managed and not self.given:
            from matplotlib import pyplot

            pyplot.close(self.figure)

    def _new(self, size: Size) -> Figure:
        self._check_pixels(size)
        # This layout also keeps apart the labels of panels that have a fixed aspect.
        settings: dict[str, Any] = {"figsize": size, "dpi": self.dpi}
        if not self._managed:
            return _Figure(layout="compressed", **settings)
        # Importing pyplot is left to the last moment, and the backend to the user.
        from matplotlib import pyplot

        return pyplot.figure(layout="compressed", FigureClass=_Figure, **settings)

    def _check_pixels(self, size: Size | np.ndarray) -> None:
        if self.dpi:
            pixels = round(size[0] * size[1] * min(self.dpi, 1e100) ** 2)
            remedy = "For print, dpi=300 or 600 is enough."
            check_limit("dpi", pixels, _MAX_PIXELS, "pixels", remedy, bytes_each=4)


def _as_limits(name: str, limits: Any) -> Limits | None:
    if limits is None:
        return None
    if np.shape(np.array(limits, object)) != (2,):
        raise ValueError(
            f"{name} must be the two ends of the axis, such as (-1, 1), not {limits!r}."
        )
    low, high = (None if end is None else as_real(name, end).item() for end in limits)
    if low is not None and low == high:
        raise ValueError(f"The two ends of {name} are both {low:g}. They must differ.")
    return low, high


def _set_limits(ax: Axes, name: str, limits: Limits | None) -> None:
    """Set the range of the axis ``"x"`` or ``"y"``. A solid keeps its proportions."""
    extent = getattr(ax, f"get_{name}lim")
    before = np.ptp(extent())
    ax.set(**{f"{name}lim": limits})
    # Matplotlib would leave the label of a place that is cut off floating outside.
    low, high = sorted(extent())
    on_axis = ax.transData, getattr(ax, f"get_{name}axis_transform")()
    for text in ax.texts:
        place = text.get_position()["xy".index(name)]
        if any(text.get_transform() is t for t in on_axis) and not low <= place <= high:
            text.set_visible(False)
    if isinstance(ax, Axes3D):
        box = np.array(ax.get_box_aspect())
        box["xy".index(name)] *= np.ptp(extent()) / before
        ax.set_box_aspect(box)


def _as_size(figsize: object) -> Size:
    size = as_real("figsize", figsize)
    if size.shape != (2,) or size.min() <= 0:
        raise ValueError(
            f"figsize must be a width and a height in inches, not {figsize!r}."
        )
    width, height = size.tolist()
    remedy = "Give it in inches, not in pixels."
    area, most = width * height, _MAX_SQUARE_INCHES
    check_limit("figsize", area, most, "square inches", remedy, bytes_each=1e5)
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
