"""The evolution of a state while parameters of the Hamiltonian change."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import integrate, sparse

from ._checks import (
    ParameterError,
    as_k,
    as_params,
    as_real,
    did_you_mean,
    listing,
    suggests_keywords,
)
from .systems import Layout
from .systems._graph import read_graph
from .systems._system import System, parameters_of

__all__ = ["Evolution", "evolve"]

Drive = Mapping[str, Callable[[float], Any]]

# A larger change of the norm gets a warning.
_MAX_DRIFT = 1e-4
# More steps than this would take days, and point to a mistake in the units.
_MAX_STEPS = 1e9


@suggests_keywords
def evolve(
    syst: Any,
    state: Any,
    *,
    times: Any,
    drive: Drive | None = None,
    k: Any = None,
    params: Mapping[str, Any] | None = None,
    hbar: float = 1.0,
    tolerance: float = 1e-8,
    max_step: float | None = None,
) -> Evolution:
    """Solve the Schrödinger equation ``iħ dψ/dt = H(t) ψ``.

    Parameters
    ----------
    syst
        A builder or a finalized system, finite or periodic. Leads are ignored.
    state
        The state at the first time: an `ExactState`, or a vector in the order of
        Kwant's orbitals.
    times
        The times at which to keep the state, rising or falling. A single number
        stands for 101 times from 0 to that number.
    drive
        A function of time for each parameter that changes, such as
        ``{"phase": lambda t: 2 * np.pi * t / T}``.
    k
        The momentum along each of the system's periods.
    params
        The values of the other parameters.
    hbar
        ħ in the units of the energies and times, such as 0.6582 for eV and fs.
    tolerance
        The error of the normalized state that is allowed in one step.
    max_step
        The longest step. By default it is the largest spacing of ``times``, or
        ``2ħ / |H|`` if that is less. Set it if the drive has shorter pulses.

    Warns
    -----
    RuntimeWarning
        If the norm drifts by more than 1e-4. Lower ``tolerance`` then.

    Notes
    -----
    SciPy's DOP853 method integrates with the sparse Hamiltonian, of which only the
    driven terms are evaluated again. The state is never renormalized, so the drift
    of its norm shows the accumulated error.
    """
    times = _as_times(times)
    hbar, tolerance = _positive("hbar", hbar), _positive("tolerance", tolerance)
    drive = _as_drive(drive, syst)
    start = {name: func(times[0]) for name, func in drive.items()}
    system = System(syst, {**as_params(params), **start})
    hamiltonian = _Driven(system, drive, as_k(k, system.periodic))
    vector = _as_vector(state, system)
    norm = np.linalg.norm(vector)

    # The integrator sees neither the units nor the zero of energy.
    span = times[-1] - times[0]
    matrix = hamiltonian.at(times[0]).copy()
    offset = matrix.diagonal().real.mean()
    width = abs(matrix - offset * sparse.identity(system.size)).sum(axis=1).max()
    if max_step is None:
        # A state at rest would otherwise let the steps grow past a later pulse.
        max_step = min(
            np.abs(np.diff(times)).max(), 2 * hbar / width if width else np.inf
        )
    step = _positive("max_step", max_step) / abs(span)
    if (steps := max(1 / step, abs(span) * width / hbar)) > _MAX_STEPS:
        raise ValueError(
            f"This evolution would take about {steps:.0e} steps. Check that times, "
            "hbar and the Hamiltonian are in the same units."
        )

    def derivative(fraction: float, psi: np.ndarray) -> np.ndarray:
        product = hamiltonian.at(times[0] + fraction * span) @ psi
        return (-1j * span / hbar) * (product - offset * psi)

    solution = integrate.solve_ivp(
        derivative,
        (0, 1),
        vector / norm,
        method="DOP853",
        t_eval=(times - times[0]) / span,
        rtol=tolerance,
        atol=tolerance / np.sqrt(system.size),
        max_step=step,
    )
    if not solution.success:
        raise RuntimeError(
            f"The integration failed: {solution.message} Check that the drive stays "
            "finite, or raise tolerance."
        )
    vectors = solution.y.T * np.exp(-1j * offset * (times - times[0]) / hbar)[:, None]
    norms = np.linalg.norm(vectors, axis=1)
    if (drift := float(np.abs(norms - 1).max())) > _MAX_DRIFT:
        warnings.warn(
            f"The norm of the state drifted by {drift:.1e}, so the result is no more "
            f"accurate than that. Lower tolerance, which is {tolerance:g}.",
            RuntimeWarning,
            stacklevel=3,
        )
    pairs = zip(times, vectors, strict=True)
    energies = np.array(
        [np.vdot(psi, hamiltonian.at(t) @ psi).real for t, psi in pairs]
    )
    try:
        places = system.layout.positions
    except AttributeError:  # Families need not have positions.
        places = np.zeros((len(system.sites), 0))
    positions = system.layout.weights(vectors.T).T @ places
    return Evolution(
        times=times,
        vectors=norm * vectors,
        positions=positions / norms[:, None] ** 2,
        energies=energies / norms**2,
        norm_drift=drift,
        layout=system.layout,
    )


@dataclass(frozen=True, eq=False)
class Evolution:
    """A state over time. The first axis of each array runs over ``times``.

    Attributes
    ----------
    times
        The times.
    vectors
        The state at each time, as rows, in the order of Kwant's orbitals.
    positions
        Its mean position in space; within one cell, if the system is periodic.
        There are no columns if the sites have no positions.
    energies
        Its mean energy.
    norm_drift
        The largest relative change of its norm.
    layout
        The sites that ``vectors`` refer to.
    """

    times: np.ndarray
    vectors: np.ndarray
    positions: np.ndarray
    energies: np.ndarray
    norm_drift: float
    layout: Layout = field(repr=False)

    def __repr__(self) -> str:
        first, last = (
            listing(f"{x:.4g}" for x in position)
            for position in self.positions[[0, -1]]
        )
        return (
            f"<Evolution: {len(self.times)} times from {self.times[0]:g} to "
            f"{self.times[-1]:g}; position from ({first}) to ({last}); norm drift "
            f"{self.norm_drift:.1e}>"
        )


class _Driven:
    """The Hamiltonian over time, as one sparse matrix that is refilled in place."""

    def __init__(self, system: System, drive: Drive, k: np.ndarray) -> None:
        self.system, self.drive = system, drive
        first = system.hamiltonian()
        self.order = np.argsort(first.rows, kind="stable")
        self.phases = np.exp(1j * (first.shifts @ k))[self.order]
        starts = np.searchsorted(first.rows[self.order], np.arange(system.size + 1))
        # Repeated entries of a row stay apart; a product with a vector sums them.
        arrays = first.data[self.order] * self.phases, first.cols[self.order], starts
        self.matrix = sparse.csr_array(arrays, shape=(system.size, system.size))

    def at(self, time: float) -> sparse.csr_array:
        """Return the matrix, which the next call overwrites."""
        if self.drive:
            values = {name: func(time) for name, func in self.drive.items()}
            data = self.system.hamiltonian(values).data
            np.multiply(data[self.order], self.phases, out=self.matrix.data)
        return self.matrix


def _as_times(times: Any) -> np.ndarray:
    array = as_real("times", times)
    if not array.ndim:
        array = np.linspace(0, array, 101)
    if (
        array.ndim != 1
        or len(array) < 2
        or not ((np.diff(array) > 0).all() or (np.diff(array) < 0).all())
    ):
        raise ValueError(
            "times must be a nonzero duration, or at least two times in strictly "
            "rising or falling order. The first is that of the given state."
        )
    return array


def _positive(name: str, value: Any) -> float:
    number = as_real(name, value)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def _as_drive(drive: Any, syst: Any) -> Drive:
    if drive is None:
        return {}
    if not isinstance(drive, Mapping) or not all(map(callable, drive.values())):
        raise TypeError(
            "drive must be a dict from parameter names to functions of time, such as "
            "{'phase': lambda t: 0.1 * t}. Constant values belong in params."
        )
    taken = parameters_of(read_graph(syst))
    for name in drive:
        if name not in taken:
            raise ParameterError(
                f"The system has no parameter {name!r} to drive."
                f"{did_you_mean(name, taken)} It takes: {listing(taken)}."
            )
    return drive


def _as_vector(state: Any, system: System) -> np.ndarray:
    layout = getattr(state, "layout", None)
    if layout is not None and list(layout.sites) != list(system.sites):
        raise ValueError(
            "The state belongs to a system with other sites. Find it in this one, or "
            "pass a vector in the order of this system's orbitals."
        )
    vector = np.asarray(getattr(state, "vector", state))
    if vector.dtype.kind not in "iufc" or vector.shape != (system.size,):
        raise ValueError(
            f"state must be one ExactState, or a vector of {system.size} numbers, one "
            f"per orbital. It is a {type(state).__name__} of shape {vector.shape}."
        )
    if not np.isfinite(vector).all() or not vector.any():
        raise ValueError("state must be finite, and not zero everywhere.")
    return vector.astype(complex)
