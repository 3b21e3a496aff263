"""Levels and exact states over a range of momenta or of one parameter."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import (
    ParameterError,
    as_k,
    as_params,
    as_real,
    check_limit,
    did_you_mean,
    listing,
)
from .._interference import ROUNDING
from .._numerics import SMALL_MATRIX
from .._types import Energy, KwantSystem, Momentum, Params, Sites
from ..lattices import Model, check_model
from ..sweeps import SweepOptions, as_points, check_count, check_options, sweep
from ..systems import Layout, System
from ._closed_form import ClosedForm
from ._lossy import warn
from ._paths import KPath, distance_along, true_ticks
from ._solver import MAX_ORBITALS, Solver
from ._task import BandTask

_KEYWORDS = (
    *("k", "params", "A", "model", "near", "count", "vectors", "locate"),
    *("max_orbitals", "check_hermiticity"),
)
_BEYOND_THIS_CALL = "workers", "executor", "checkpoint"
_MAX_LEVELS = 10**9


def bands(
    syst: KwantSystem,
    over: tuple[str, ArrayLike | KPath] | KPath,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    A: Sites | None = None,
    model: Model | None = None,
    near: Energy | None = None,
    count: int | None = None,
    vectors: bool = False,
    locate: bool = False,
    max_orbitals: int | None = MAX_ORBITALS,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> Bands:
    """Compute the levels and the exact states over momenta or a parameter.

    Parameters
    ----------
    syst
        A builder or a finalized system, finite or periodic. Leads are ignored.
    over
        A pair ``(name, values)``. The name is ``"k"`` or one of the system's
        parameters. With several periodic directions, the values of ``"k"`` have a
        row per point. They may also be a `k_path`.
    k
        The fixed momentum of a periodic system, if a parameter is swept.
    params
        The values of the other parameters.
    A
        As in `exact_states`. Without A sites or ``model``, there are no exact bands.
    model
        The model that ``syst`` is a sample of, which is checked at each point. The
        exact bands are then its closed form, and its ``params`` are the defaults.
    near, count, vectors, locate, max_orbitals, check_hermiticity
        As in `spectrum`. A ``model`` made with ``check_hermiticity=False`` implies it.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Notes
    -----
    The exact bands come from the interference conditions, and the others from
    diagonalization. A point without an exact state is no error; it holds NaN.
    A ``model`` without a product form anywhere raises `NotSolvableError`.
    """
    check_options(options, others=_KEYWORDS)
    name, values, ticks = _as_range(over)
    params = dict(as_params(params))
    if name != "k" or not _is_periodic(syst):
        params[name] = values.item(0)
    if model is not None:
        check_model(model)
        check_hermiticity = check_hermiticity and model.check_hermiticity
    defaults = {} if model is None else model.params
    system = System(syst, defaults | params, check_hermiticity=check_hermiticity)
    momentum = _fixed_momentum(system, name, values, k)
    solver = Solver(system, near, count, locate, max_orbitals)
    remedy = "Take fewer values, or fewer levels with near= and count=."
    levels = len(values) * solver.count
    check_limit("over", levels, _MAX_LEVELS, "levels in all", remedy, bytes_each=16)
    amplitudes = levels * system.size * bool(vectors) * (1 if check_hermiticity else 3)
    check_limit("over", amplitudes, _MAX_LEVELS, "amplitudes", remedy, bytes_each=32)
    task = BandTask(system, name, momentum, solver, A, bool(vectors))
    points, branches = values.tolist(), None
    if model is not None:
        branches = ClosedForm(model, system, params).over(list(map(task.point, points)))

    is_local = all(options.get(key) is None for key in _BEYOND_THIS_CALL)
    is_plain = check_hermiticity and near is None and not (locate or vectors)
    if is_local and is_plain and system.size > SMALL_MATRIX:
        results = task.overlapping(points, options.get("progress"))
    else:
        results = sweep(task, points, **options)
    if locate:
        results = _with_sides(results, task, points, options)
    energies, location, *others = zip(*results, strict=True)
    exact, r, center, *r_left = branches or others[:3]
    further = {}
    if vectors or not check_hermiticity:
        further = _stacked(others[-1], name, points)
    if r_left:
        further["r_left"] = padded(r_left[0])
    return Bands(
        values,
        np.array(energies),
        padded(exact),
        padded(r),
        padded(center),
        np.array(location) if locate else None,
        name,
        true_ticks(ticks, values, system.layout.periods),
        system.layout,
        np.array(others[3]) if locate else None,
        **further,
    )


@dataclass(frozen=True, eq=False)
class Bands:
    """Levels over a range of values. Every array has one row per point.

    Attributes
    ----------
    values
        The swept values.
    energies
        The numerical levels, points by states. Each row is sorted.
    exact
        The energies of the exact states, points by states. Each row is sorted, and
        padded with NaN where the point has fewer states than others. Where ``r`` is
        0/0, every cell has its own copy of a state, and only the first is listed.
        On whole cells, a ``model`` gives the modes of `boundary_modes`.
    r, center
        The `ExactState.r` and `ExactState.center` of each entry of ``exact``, with
        a last axis for the open directions. ``r`` is NaN where a state has none.
    location
        With ``locate=True``, the `Spectrum.location` of each entry of ``energies``.
        Otherwise None.
    name
        The name of the swept parameter, or ``"k"``.
    ticks
        For a `k_path`, the position on ``axis`` and the label of each stop.
    layout
        The sites of the system.
    side
        With ``locate=True``, the `Spectrum.side` of each entry of ``energies``, with a
        last axis for the open directions. Otherwise None.
    vectors, errors, left_vectors, biorthogonal
        Those of the `Spectrum` at each point, or None where it has none.
    r_left
        For a ``model`` without A sites and with ``check_hermiticity=False``, the
        `Solution.r_left` of each entry of ``exact``. Otherwise None.
    """

    values: np.ndarray
    energies: np.ndarray
    exact: np.ndarray
    r: np.ndarray
    center: np.ndarray
    location: np.ndarray | None
    name: str
    ticks: tuple[tuple[float, str], ...]
    layout: Layout
    side: np.ndarray | None = None
    vectors: np.ndarray | None = None
    errors: np.ndarray | None = None
    left_vectors: np.ndarray | None = None
    biorthogonal: np.ndarray | None = None
    r_left: np.ndarray | None = None

    @property
    def axis(self) -> np.ndarray:
        """The abscissa of a plot: the values, or the Cartesian length of a k path."""
        if self.ticks or self.values.size > len(self.values):
            return distance_along(self.values, self.layout.periods)
        values = self.values.ravel()
        return values.astype(float) if values.dtype == object else values

    @property
    def decay(self) -> np.ndarray:
        """``|r|``, or its geometric mean with ``|r_left|`` if there is one."""
        if self.r_left is None:
            return np.abs(self.r)
        return np.sqrt(np.abs(self.r) * np.abs(self.r_left))

    @property
    def boundary(self) -> np.ndarray:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``; "" for NaN."""
        return boundaries(self.decay)

    def __repr__(self) -> str:
        points, levels = self.energies.shape
        return (
            f"<Bands: {levels} level(s), {self.exact.shape[1]} of them exact, at "
            f"{points} value(s) of {self.name}>"
        )


def boundaries(r: np.ndarray) -> np.ndarray:
    """Name the boundary for each ratio, with an empty string for NaN."""
    size = np.abs(r)
    cases = [np.isnan(r), np.abs(size - 1) <= ROUNDING, size < 1]
    return np.select(cases, ["", "extended", "first"], "last")


def _stacked(
    rows: Sequence[dict[str, Any]], name: str, points: list[Any]
) -> dict[str, np.ndarray]:
    """Stack the further fields of all points, and warn once of their doubts."""
    if doubtful := [i for i, row in enumerate(rows) if row["doubts"]]:
        worst = max(doubtful, key=lambda i: rows[i]["errors"].max())
        where = f"At {len(doubtful)} point(s), such as {name} = {points[worst]}: "
        warn(rows[worst]["doubts"], where)
    return {
        field: np.array([row[field] for row in rows])
        for field, value in rows[0].items()
        if isinstance(value, np.ndarray)
    }


def _with_sides(
    results: Sequence[Any], task: BandTask, points: list[Any], options: SweepOptions
) -> list[Any]:
    """Compute again the points that a checkpoint holds without their sides."""
    lacking = [i for i, result in enumerate(results) if len(result) < 6]
    if not lacking:
        return list(results)
    options = options | {"checkpoint": None}
    fresh = sweep(task, [points[i] for i in lacking], **options)
    again = dict(zip(lacking, fresh, strict=True))
    return [again.get(i, result) for i, result in enumerate(results)]


def _as_range(over: object) -> tuple[str, np.ndarray, tuple[tuple[float, str], ...]]:
    if isinstance(over, KPath):
        over = "k", over
    if not (
        isinstance(over, tuple | list) and len(over) == 2 and isinstance(over[0], str)
    ):
        raise TypeError(
            "The second argument must be a pair (name, values), such as "
            '("k", np.linspace(-np.pi, np.pi, 101)) or ("t1", [0.1, 0.2]).'
        )
    name, values = over
    if isinstance(values, KPath) and name == "k":
        return name, values.k, values.ticks
    if isinstance(values, Iterator | range):
        values = as_points(f"The range of {name}", values)
    elif isinstance(values, list | tuple) or getattr(values, "shape", None):
        check_count(f"The range of {name}", len(values))
    array = as_real(f"The range of {name}", values)
    if not array.size or array.ndim not in ((1, 2) if name == "k" else (1,)):
        raise ValueError(
            f"The range of {name} must be a sequence of one or more values, but has "
            f"the shape {array.shape}. For a single point, use kb.spectrum."
        )
    # Integers stay integers: the parameter may be a seed or an index.
    given = np.array(values, object)
    if all(isinstance(value, numbers.Integral) for value in given.flat):
        array = np.array(integers := [int(value) for value in given.flat])
        if array.dtype.kind == "f":  # They fit no one integer type.
            array = np.array(integers, object)
    return name, array.reshape(given.shape), ()


def _is_periodic(syst: KwantSystem) -> bool:
    return bool(getattr(getattr(syst, "symmetry", None), "num_directions", 0))


def _fixed_momentum(
    system: System, name: str, values: np.ndarray, k: Momentum | None
) -> np.ndarray | None:
    """Check what is swept, and return the momentum unless it is that."""
    # In a finite system, k can only be a parameter like any other.
    if name != "k" or (not system.periodic and name in system.parameters):
        if name not in system.parameters:
            raise ParameterError(
                f"The system has no parameter {name!r} to sweep."
                f"{did_you_mean(name, [*system.parameters, 'k'])} It takes: "
                f"{listing(system.parameters)}."
            )
        return as_k(k, system.periodic)
    if not system.periodic:
        raise ValueError(
            "The system is finite, so it has no k to sweep. Sweep one of its "
            f"parameters ({listing(system.parameters)}), or use kb.spectrum."
        )
    if k is not None:
        raise ValueError("k is swept, so it cannot be fixed as well. Leave k= out.")
    if values.size != len(values) * system.periodic:
        raise ValueError(
            f"The system has {system.periodic} periodic direction(s), so the range "
            f"of k must have the shape (points, {system.periodic}), not "
            f"{values.shape}. kb.k_path makes such a range."
        )
    return None


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays of unequal length, filling up with NaN."""
    shape = len(rows), max(map(len, rows)), *rows[0].shape[1:]
    result = np.full(shape, np.nan, rows[0].dtype)
    for target, row in zip(result, rows, strict=True):
        target[: len(row)] = row
    return result
