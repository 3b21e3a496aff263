"""The one entry point for pictures, and the register of what it can draw."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._checks import ParameterError, did_you_mean, listing
from ._canvas import Canvas

_Draw = TypeVar("_Draw", bound=Callable[..., None])
_SINGLE: dict[type, Callable[..., None]] = {}
_LISTS: dict[type, Callable[..., None]] = {}


def plot(
    thing: object,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    *,
    file: str | os.PathLike[str] | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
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
    **options
        These depend on the thing: see below. A wrong one is answered with the list.

    Returns
    -------
    figure
        A notebook shows it once. In a script, call ``matplotlib.pyplot.show()``.

    Notes
    -----
    The options for lattices and spectra are:

    ``values``, ``label``
        For a system or a `Layout`: a number for each site or orbital, in the order
        of the finalized system, or a function of a site; and their name. Signs and
        complex phases are shown by colour. The real values of a site's orbitals add
        up, and complex ones are a wave function, whose weight is drawn.
    ``cells``, ``section``
        For systems and states: how many periods to draw, and whether to look along
        them. Sites that then coincide add up their weights.
    ``shape``, ``termination``, ``outline``
        For a `Model`, the sample to draw. A `Solution` takes ``shape``.
    ``log``
        For states and values: show them on a logarithmic scale.
    ``state``
        For an `Overlay`, `BoundaryModes`, or a `Spectrum` with vectors: the index of
        one state.
    ``weights``
        For a `Spectrum` with vectors, and a `Solution`: ``"right"``, ``"left"`` or
        ``"biorthogonal"``. Without ``state``, a spectrum's mean over its states.
    ``point``
        For `Bands`: the index of one point, which is drawn as a `Spectrum`.
    ``part``
        For complex `Bands`: ``"real"``, ``"imag"`` or ``"plane"``. All by default.
    ``ylim``
        For `Bands`, `BoundaryModes` and a `Spectrum`: the range of energies.
    ``show``, ``band``, ``energy``
        For a surface map: ``"both"``, ``"energy"``, ``"r"`` or ``"3d"``; the index of
        one band; and the energy of the contour, or None.
    ``energy``, ``show``
        For a `LocalDensity` or a `Response`: draw the map nearest to this energy
        instead of the spectra. For the latter: ``"intensity"`` or ``"amplitude"``.

    In bands, the points with ``|r| = 1`` are interpolated between the swept values.
    """
    draw = _find(thing)
    _check_options(draw, thing, options)
    path = None if file is None else as_picture_path(file)
    with Canvas(ax, figsize, managed=file is None) as canvas:
        with np.errstate(under="ignore"):
            draw(thing, canvas, **options)
        if title is not None:
            canvas.retitle(title)
        if path is not None:
            canvas.figure.savefig(path, dpi=150, bbox_inches="tight")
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
            "energies. Pass it with its system, as in plot(syst, values=array), or the "
            "result that holds it, as in plot(spectrum, state=0), or for a conductance "
            "that of kb.transport.conductance_curve."
        )
    raise TypeError(
        f"plot() cannot draw {_describe(thing)}. It draws: "
        f"{listing(sorted(kind.__name__ for kind in _SINGLE))}; and lists of: "
        f"{listing(sorted(kind.__name__ for kind in _LISTS))}."
    )


def _check_options(
    draw: Callable[..., None], thing: object, options: Iterable[str]
) -> None:
    parameters = inspect.signature(draw).parameters.values()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    known += ["ax", "file", "title", "figsize"]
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
