"""Levels and exact states over a range of momenta or of one parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from .._checks import ParameterError, as_k, as_params, as_real, did_you_mean, listing
from .._interference import ROUNDING
from ..exact._motifs import A_sites
from ..exact._states import ExactState, Finder
from ..lattices._solution import boundary_of
from ..sweeps import sweep
from ..sweeps._options import SweepOptions, check_options
from ..systems import Layout
from ..systems._hamiltonian import Hamiltonian
from ..systems._identity import system_identity
from ..systems._system import System
from ._paths import KPath, distance_along
from ._solver import MAX_ORBITALS, Solver

_KEYWORDS = "k", "params", "A", "near", "count", "locate", "max_orbitals"


def bands(
    syst: Any,
    over: tuple[str, Any],
    *,
    k: Any = None,
    params: Mapping[str, Any] | None = None,
    A: Any = None,
    near: float | None = None,
    count: int | None = None,
    locate: bool = False,
    max_orbitals: int | None = MAX_ORBITALS,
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
        As in `exact_states`. Without A sites, there are no exact bands.
    near, count, locate, max_orbitals
        As in `spectrum`.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Notes
    -----
    The exact bands come from the interference conditions, and the others from
    diagonalization. A point without an exact state is no error; it holds NaN.
    """
    check_options(options, others=_KEYWORDS)
    name, values, ticks = _as_range(over)
    params = dict(as_params(params))
    if name != "k":
        params[name] = values[0].item()
    system = System(syst, params)
    momentum = _fixed_momentum(system, name, values, k)
    solver = Solver(system, near, count, locate, max_orbitals)
    task = _Task(system, name, values, momentum, solver, A)

    results = sweep(task, values.tolist(), **options)
    energies, location, exact, r, center = zip(*results, strict=True)
    return Bands(
        values,
        np.array(energies),
        *map(padded, (exact, r, center)),
        np.array(location) if locate else None,
        name,
        ticks,
        system.layout,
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

    @property
    def axis(self) -> np.ndarray:
        """The abscissa of a plot: the values, or the distance along a path of k."""
        if self.ticks or self.values.size > len(self.values):
            return distance_along(self.values)
        return self.values.ravel()

    @property
    def boundary(self) -> np.ndarray:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``; "" for NaN."""
        return boundaries(self.r)

    def __repr__(self) -> str:
        points, levels = self.energies.shape
        return (
            f"<Bands: {levels} level(s), {self.exact.shape[1]} of them exact, at "
            f"{points} value(s) of {self.name}>"
        )


def boundaries(r: np.ndarray) -> np.ndarray:
    """Name the boundary for each ratio, with an empty string for NaN."""
    names = ["" if np.isnan(z) else boundary_of(z) for z in r.ravel()]
    return np.array(names, "U8").reshape(r.shape)


class _Task:
    """The work at one point."""

    def __init__(
        self,
        system: System,
        name: str,
        values: np.ndarray,
        k: np.ndarray,
        solver: Solver,
        A: Any,
    ) -> None:
        self.system, self.name, self.values, self.k = system, name, values, k
        self.solver, self.is_A = solver, A_sites(system, A)
        self.finder = None if self.is_A is None else Finder(system, A)

    def __call__(self, value: Any) -> tuple[Any, ...]:
        if self.name == "k":
            h, k = self.system.hamiltonian(), np.array(value, float, ndmin=1)
        else:
            h, k = self.system.hamiltonian({self.name: value}), self.k
        levels = self.solver(h, k)
        return levels.energies, levels.location, *self._exact(h, k)

    def checkpoint_identity(self) -> dict[str, Any]:
        swept = [{self.name: v} for v in self.values.tolist() if self.name != "k"]
        return {
            "function": "bands",
            "over": self.name,
            "k": self.k,
            "A": None if self.is_A is None else np.packbits(self.is_A),
            "near": self.solver.near,
            "count": self.solver.count,
            "locate": self.solver.locator is not None,
        } | system_identity(self.system, swept)

    def _exact(self, h: Hamiltonian, k: np.ndarray) -> list[np.ndarray]:
        states: list[ExactState] = self.finder.states(h, k) if self.finder else []
        codim = self.finder.groupings[0].cells.shape[1] if self.finder else 0
        states = _without_copies(states, h.scale)
        r = [(np.nan,) * codim if s.r is None else s.r for s in states]
        shape = len(states), codim
        return [
            np.array([state.energy for state in states], float),
            np.array(r, complex).reshape(shape),
            np.array([state.center for state in states], float).reshape(shape),
        ]


def _without_copies(states: list[ExactState], scale: float) -> list[ExactState]:
    """Keep one of the states that differ only in their place along a free axis.

    Where ``r`` is 0/0, each cell has an exact state of its own. They are one band.
    """
    kept: list[ExactState] = []
    for state in states:
        free = np.isnan(np.array(state.r or (), complex))
        originals = [
            other
            for other in (kept if free.any() else [])
            if other.r is not None
            and abs(other.energy - state.energy) <= ROUNDING * scale
            and np.allclose(other.r, state.r or (), equal_nan=True)
            and np.allclose(np.subtract(other.center, state.center)[~free], 0)
        ]
        # Several states of one cell, such as two spins, are separate bands.
        if not originals or np.allclose(originals[0].center, state.center):
            kept.append(state)
    return kept


def _as_range(over: Any) -> tuple[str, np.ndarray, tuple[tuple[float, str], ...]]:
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
    array = as_real(f"The range of {name}", values)
    if not array.size or array.ndim not in ((1, 2) if name == "k" else (1,)):
        raise ValueError(
            f"The range of {name} must be a sequence of one or more values, but has "
            f"the shape {array.shape}. For a single point, use kb.spectrum."
        )
    # Integers stay integers: the parameter may be a seed or an index.
    return name, np.array(values) if np.asarray(values).dtype.kind == "i" else array, ()


def _fixed_momentum(
    system: System, name: str, values: np.ndarray, k: Any
) -> np.ndarray:
    """Check what is swept, and return the momentum unless it is that."""
    if name != "k":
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
    return np.zeros(0)


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays of unequal length, filling up with NaN."""
    shape = len(rows), max(map(len, rows)), *rows[0].shape[1:]
    result = np.full(shape, np.nan, rows[0].dtype)
    for target, row in zip(result, rows, strict=True):
        target[: len(row)] = row
    return result
