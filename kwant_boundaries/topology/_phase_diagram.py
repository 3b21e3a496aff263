"""An invariant, or any other number, on a grid of one or two parameters."""

from __future__ import annotations

import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import DTypeLike

from .._checks import ParameterError, as_numbers, counted, listing
from .._types import Over
from .._warnings import IncompleteWarning, warn
from ..results import Labelled, Labels, Result, recorded, snapshot
from ..sweeps import (
    NOTE,
    PointError,
    SweepOptions,
    as_points,
    check_count,
    check_options,
    sweep,
)
from ._errors import ClosedGapError, ConvergenceError

# The summary of a diagram counts the points of each value if there are this few.
_MAX_LISTED = 6
# These warnings are about the program, and cast no doubt on a value.
_HARMLESS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


def phase_diagram(
    func: Callable[..., Any],
    first: Over,
    second: Over | None = None,
    **options: Unpack[SweepOptions],
) -> PhaseDiagram:
    """Compute a function of one or two parameters on a grid of their values.

    No invariant is defined on a phase boundary, where the gap closes. The value there
    is NaN, and the sweep goes on.

    Parameters
    ----------
    func : callable
        It is called with the parameters as keywords, as in ``func(a=0.5, b=2)``, and
        returns a real number, such as a Chern number. It may also return an array,
        such as a polarization, whose shape is the same at all points.
    first, second : (str, sequence)
        The name of a parameter, and its values. ``second`` may be left out.
    **options
        ``workers``, ``executor``, ``checkpoint``, ``progress`` and ``verify``, as in
        `sweep`. A finer or a larger grid reuses the points in a checkpoint.

    Returns
    -------
    diagram : PhaseDiagram
        Its ``values[i, j]`` belongs to value ``i`` of the first parameter and value
        ``j`` of the second. It is NaN where ``func`` raised `ClosedGapError`. Its
        ``warnings`` tell at which points ``func`` warned, and the picture marks those.

    Warns
    -----
    RuntimeWarning
        If ``func`` raised `ConvergenceError`, which gives NaN too, or if the gap is
        closed at every point. Any other error ends the sweep.

    Examples
    --------
    >>> def chern(u):
    ...     return abs(kb.topology.chern_number(kb.models.qwz(), params={"u": u}))
    >>> kb.phase_diagram(chern, ("u", [1, 2, 3])).values
    array([ 1., nan,  0.])
    """
    check_options(options, phase_diagram)
    given = [first] if second is None else [first, second]
    ranges = dict(map(_as_range, given))
    if len(ranges) < len(given):
        raise ValueError(f"The parameter {first[0]!r} is given twice. Name two.")
    _check_function(func, list(ranges))
    shape = tuple(len(values) for values in ranges.values())
    check_count("The grid", int(np.prod(shape, dtype=object)))
    points = [
        dict(zip(ranges, row, strict=True))
        for row in itertools.product(*ranges.values())
    ]

    task: Any = functools.partial(_value_at, func)
    if hasattr(func, "checkpoint_identity"):
        task.checkpoint_identity = func.checkpoint_identity
    try:
        with _each_warning_once():
            results = sweep(task, points, **options)
    except PointError as error:
        # Some messages say nothing without their type: a KeyError has only the key.
        cause, kind = error.__cause__, type(error.__cause__).__name__
        error.args = (f"At {_describe(error.point)}: {cause} ({kind})",)
        raise

    doubts = {}
    for i, index in enumerate(np.ndindex(shape)):
        if isinstance(results[i], dict) and NOTE in results[i]:
            doubts[index], results[i] = results[i][NOTE], results[i]["value"]
    undefined = {
        index: _Undefined(**result)
        for index, result in zip(np.ndindex(shape), results, strict=True)
        if isinstance(result, dict)
    }
    doubts |= {i: each.reason for i, each in undefined.items() if not each.is_gapless}
    _warn_of(undefined, ranges, len(points))
    fixed = func.keywords if isinstance(func, functools.partial) else {}
    name = getattr(getattr(func, "func", func), "__name__", "")
    return PhaseDiagram(
        names=tuple(ranges),
        axes=tuple(map(np.array, snapshot([*ranges.values()]))),
        values=_on_grid(results, points, shape),
        quantity=name if name.isidentifier() else "",
        reasons={index: each.reason for index, each in undefined.items()},
        warnings=doubts,
        params=recorded(fixed, *ranges),
    )


@dataclass(frozen=True, eq=False)
class PhaseDiagram(Result, Labelled):
    """A quantity on a grid of parameters. NumPy reads it as its ``values``.

    Attributes
    ----------
    names : tuple of str
        The names of the one or two parameters.
    axes : tuple of arrays
        The values of each parameter.
    values : array
        The quantity, with an axis for each parameter, and then any axes of its own.
        It is NaN where the gap is closed, or where the result has not converged.
    quantity : str
        The name of the function, which is empty for a lambda.
    reasons : dict
        For the index ``(i, j)`` or ``(i,)`` of each such point, the message of the
        error. A NaN that the function returns itself has none.
    warnings : dict
        For the index of each point at which the function warned or did not converge,
        the messages. They are recorded whatever the warning filters say.
    params : dict
        The fixed keywords, if the function is a `functools.partial`.

    Examples
    --------
    >>> diagram = kb.phase_diagram(lambda a, b: a > b, ("a", [0, 1, 2]), ("b", [0, 1]))
    >>> diagram
    <PhaseDiagram: 3 values of a × 2 values of b; 0 at 3 points, 1 at 3 points>
    >>> diagram.values[:, 0]
    array([0., 1., 1.])
    """

    names: tuple[str, ...]
    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    quantity: str = ""
    reasons: dict[tuple[int, ...], str] = field(default_factory=dict)
    warnings: dict[tuple[int, ...], str] = field(default_factory=dict)

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        return np.array(self.values, dtype)

    def _labels(self) -> Labels:
        own = [f"component_{i}" for i in range(self.values.ndim - len(self.names))]
        data = {self.quantity or "value": ((*self.names, *own), self.values)}
        axes = dict(zip(self.names, self.axes, strict=True))
        if not self.warnings:
            return Labels(data, axes)
        warned = np.zeros(self.values.shape[: len(axes)], bool)
        warned[tuple(np.transpose(list(self.warnings)))] = True
        return Labels(data, axes, {"warned": (self.names, warned)})

    def __repr__(self) -> str:
        pairs = zip(self.names, self.axes, strict=True)
        grid = " × ".join(
            f"{counted(len(axis), 'value')} of {name}" for name, axis in pairs
        )
        if self.quantity:
            grid = f"{self.quantity} at {grid}"
        known = self.values[~np.isnan(self.values)]
        distinct, counts = np.unique(known.round(6) + 0.0, return_counts=True)
        if len(distinct) <= _MAX_LISTED and self.values.ndim == len(self.names):
            found = zip(distinct, counts, strict=True)
            parts = [f"{x:g} at {counted(count, 'point')}" for x, count in found]
        else:
            parts = (
                [f"from {known.min():.6g} to {known.max():.6g}"] if known.size else []
            )
        is_nan = np.isnan(self.values).any(
            axis=tuple(range(len(self.axes), self.values.ndim))
        )
        for what, count in (
            ("undefined", is_nan.sum()),
            ("warnings", len(self.warnings)),
        ):
            if count:
                parts.append(f"{what} at {counted(count, 'point')}")
        return f"<PhaseDiagram: {grid}; {listing(parts)}>"


class _Undefined(NamedTuple):
    """Why a point has no value. A checkpoint stores it as a dict."""

    reason: str
    is_gapless: bool


def _value_at(func: Callable[..., Any], point: dict[str, Any]) -> object:
    """Return the value at a point with any warnings, or why there is none."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = _as_value(func(**point))
    except (ClosedGapError, ConvergenceError) as error:
        return _Undefined(str(error), isinstance(error, ClosedGapError))._asdict()
    finally:  # Now the user's own filters decide.
        for each in caught:
            warnings.warn_explicit(
                each.message, each.category, each.filename, each.lineno
            )
    texts = [str(x.message) for x in caught if not issubclass(x.category, _HARMLESS)]
    return {"value": value, NOTE: "\n".join(dict.fromkeys(texts))} if texts else value


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Show no warning twice. Python forgets what it has shown whenever we record."""
    show, seen = warnings.showwarning, set()

    def show_once(message: Warning | str, *where: Any, **options: Any) -> None:
        if (key := (str(message), *where[:3])) not in seen:
            seen.add(key)
            show(message, *where, **options)

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        yield


def _as_value(result: Any) -> np.ndarray | float:
    """Return plain numbers, so that what else a result holds is not sent or stored."""
    # A mirror Chern number, for one, has its numbers in an attribute.
    has_values = isinstance(getattr(result, "values", None), np.ndarray)
    values = as_numbers("The result", result.values if has_values else result)
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real
    if values.dtype.kind not in "biuf":
        is_complex = values.dtype.kind == "c"
        raise TypeError(
            "The function must return a real number or an array of them, not "
            f"{'complex numbers' if is_complex else type(result).__name__}. Return the "
            "part that you want to draw, or use kb.sweep for any other result."
        )
    return np.array(values, float) if values.ndim else float(values)


def _on_grid(
    results: list[Any], points: list[dict[str, Any]], shape: tuple[int, ...]
) -> np.ndarray:
    """Arrange the results on the grid, with NaN for the undefined ones."""
    defined = [i for i, result in enumerate(results) if not isinstance(result, dict)]
    own = np.shape(results[defined[0]]) if defined else ()
    values = np.full((len(results), *own), np.nan)
    for i in defined:
        if np.shape(results[i]) != own:
            raise ValueError(
                f"The function returns the shape {own} at "
                f"{_describe(points[defined[0]])}, but {np.shape(results[i])} at "
                f"{_describe(points[i])}. Return one shape, or use kb.sweep."
            )
        values[i] = results[i]
    return values.reshape(*shape, *own)


def _warn_of(
    undefined: dict[tuple[int, ...], _Undefined],
    ranges: dict[str, list[Any]],
    total: int,
) -> None:
    """Warn of each NaN that need not be a phase boundary."""
    unsettled = [index for index, each in undefined.items() if not each.is_gapless]
    if unsettled:
        index = unsettled[0]
        text = f"The result has not converged at {counted(len(unsettled), 'point')}"
    elif len(undefined) == total:
        index, text = next(iter(undefined)), "The gap is closed at every point"
    else:
        return
    point = {name: ranges[name][i] for name, i in zip(ranges, index, strict=True)}
    warn(
        f"{text}, and the diagram has NaN there. At {_describe(point)}: "
        f"{undefined[index].reason}",
        IncompleteWarning,
    )


def _as_range(over: Any) -> tuple[str, list[Any]]:
    """Return the name and the values of one parameter."""
    is_pair = isinstance(over, tuple | list) and len(over) == 2
    if not (is_pair and isinstance(over[0], str)):
        raise TypeError(
            "Give each parameter as a pair of its name and its values, as in "
            'phase_diagram(func, ("m", [0, 1, 2]), ("t", [0.5, 1])).'
        )
    name, values = over
    if isinstance(values, str | Mapping | set) or not np.iterable(values):
        raise TypeError(
            f"The values of {name} must be a list or an array, such as "
            f"np.linspace(0, 1, 11), not {values!r}."
        )
    listed = as_points(f"The range of {name}", values)
    if not listed:
        raise ValueError(f"The range of {name} is empty. Give at least one value.")
    if any(np.iterable(each) and not isinstance(each, str) for each in listed):
        raise ValueError(
            f"Each value of {name} must be one number or one word, to have its place "
            "on an axis. Sweep an index, and look up the value in the function."
        )
    return name, [x.item() if isinstance(x, np.generic) else x for x in listed]


def _check_function(func: object, names: list[str]) -> None:
    """Refuse a function that does not take these keywords, before any worker starts."""
    call = f"func({listing(f'{name}=...' for name in names)})"
    if not callable(func):
        raise TypeError(
            f"The first argument must be a function, which is called as {call}, not a "
            f"{type(func).__name__}."
        )
    try:
        signature = inspect.signature(func, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ParameterError(
            f"The function is called as {call}, but its arguments are "
            f"{listing(signature.parameters)}: {error}. Give the parameters the names "
            "of its arguments, and defaults to all others."
        ) from None


def _describe(point: Mapping[str, object]) -> str:
    return listing(f"{name}={value!r}" for name, value in point.items())
