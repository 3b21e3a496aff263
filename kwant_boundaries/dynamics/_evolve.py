"""Integrate the Schrödinger equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._checks import (
    ParameterError,
    as_k,
    as_numbers,
    as_params,
    as_positive,
    as_real,
    check_limit,
    did_you_mean,
    listing,
    suggests_keywords,
)
from .._numerics import leak_into_walls
from .._types import KwantSystem, Momentum, Params, Source
from ..exact import ExactState
from ..systems import (
    Layout,
    System,
    is_source,
    parameters_of,
    read_graph,
    source_vector,
)
from ._driven import Drive, Driven
from ._integrate import Integrator

# More steps than this take many hours, and point to a mistake in the units.
_MAX_STEPS = 100_000_000
_MAX_AMPLITUDES = 250_000_000
# Above this number of steps, it pays to look for hard walls.
_MANY_STEPS = 10_000


@suggests_keywords
def evolve(
    syst: KwantSystem,
    state: ExactState | Source | ArrayLike,
    *,
    times: ArrayLike,
    drive: Drive | None = None,
    k: Momentum | None = None,
    params: Params | None = None,
    hbar: float = 1.0,
    tolerance: float = 1e-8,
    max_step: float | None = None,
    check_hermiticity: bool = True,
) -> Evolution:
    """Solve the Schrödinger equation ``iħ dψ/dt = H(t) ψ``.

    Parameters
    ----------
    syst
        A builder or a finalized system, finite or periodic. Leads are ignored.
    state
        The state at the first time: an `ExactState`, or a vector in the order of
        Kwant's orbitals. To start from a site, give that site, ``(site, orbital)``,
        or a dict from sites to their amplitudes. A site alone stands for the
        normalized sum of its orbitals.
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
    check_hermiticity
        False allows loss and gain, as in Kwant. The ``norms`` then follow them.

    Warns
    -----
    RuntimeWarning
        If the ``norm_drift`` of the result is more than 1e-4.

    Notes
    -----
    SciPy's DOP853 method integrates with the sparse Hamiltonian, of which only the
    driven terms are evaluated again. The state is never renormalized, so the drift
    of its norm shows the accumulated error. With loss or gain, the integration is
    repeated in finer steps instead, until two runs agree to 1000 times ``tolerance``.

    Hard walls, on-site energies over 10⁴ times all else, are treated in perturbation
    theory if they would take many steps. The error is the hopping over the height on
    the walls, and its square elsewhere.
    """
    times = _as_times(times)
    hbar, tolerance = as_positive("hbar", hbar), as_positive("tolerance", tolerance)
    drive = _as_drive(drive, syst)
    start = {name: func(times[0]) for name, func in drive.items()}
    system = System(
        syst, {**as_params(params), **start}, check_hermiticity=check_hermiticity
    )
    check_limit(
        "times",
        len(times) * system.size,
        _MAX_AMPLITUDES,
        "stored amplitudes",
        "Keep fewer times; the accuracy does not depend on them.",
        bytes_each=64,
    )
    hamiltonian = Driven(system, drive, as_k(k, system.periodic))
    vector = _as_vector(state, system)
    norm = linalg.norm(vector)
    psi = vector / norm
    step, walls = _plan(hamiltonian, psi, times, hbar, max_step)
    psi[walls] = 0

    integrator, offset = (
        Integrator(hamiltonian, psi, walls, times, hbar),
        hamiltonian.offset,
    )
    # A drive may switch the loss on at any time.
    is_hermitian = check_hermiticity or (
        not drive and system.hamiltonian().is_hermitian
    )
    run = integrator.unitary if is_hermitian else integrator.general
    vectors, growth, error = run(tolerance, step)
    vectors = vectors * np.exp(-1j * offset * (times - times[0]) / hbar)[:, None]
    energies = np.empty(len(times), complex)
    for i, time in enumerate(times):
        matrix = hamiltonian.at(time)
        vectors[i] = leak_into_walls(matrix, vectors[i], walls)
        energies[i] = np.vdot(vectors[i], matrix @ vectors[i])
    norms = np.linalg.norm(vectors, axis=1)
    try:
        places = system.layout.positions
    except (AttributeError, NotImplementedError):  # Sites need not have positions.
        places = np.zeros((len(system.sites), 0))
    positions = system.layout.weights(vectors.T).T @ places
    return Evolution(
        times=times,
        vectors=norm * np.exp(growth)[:, None] * vectors,
        positions=positions / norms[:, None] ** 2,
        energies=offset + (energies.real if is_hermitian else energies) / norms**2,
        norm_drift=error,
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
        Its mean energy, which is complex with loss or gain.
    norm_drift
        The largest relative change of its norm, which is the error. With loss or gain,
        the relative difference between the last two runs.
    layout
        The sites that ``vectors`` refer to.
    """

    times: np.ndarray
    vectors: np.ndarray
    positions: np.ndarray
    energies: np.ndarray
    norm_drift: float
    layout: Layout = field(repr=False)

    @property
    def norms(self) -> np.ndarray:
        """The norm at each time. Its square is the weight that is left."""
        return np.hypot.reduce(np.abs(self.vectors), axis=1)

    @property
    def weights(self) -> np.ndarray:
        """The weight ``|ψ|²`` by time and site, summed over the site's orbitals."""
        return self.layout.weights(self.vectors.T).T

    def __repr__(self) -> str:
        first, last = (
            listing(f"{x:.4g}" for x in position)
            for position in self.positions[[0, -1]]
        )
        norm = f"norm drift {self.norm_drift:.1e}"
        if np.iscomplexobj(self.energies):
            start, end = self.norms[[0, -1]]
            norm = f"norm from {start:.6g} to {end:.6g}, error {self.norm_drift:.1e}"
        return (
            f"<Evolution: {len(self.times)} times from {self.times[0]:g} to "
            f"{self.times[-1]:g}; position from ({first}) to ({last}); {norm}>"
        )


def _plan(
    hamiltonian: Driven,
    psi: np.ndarray,
    times: np.ndarray,
    hbar: float,
    max_step: float | None,
) -> tuple[float, np.ndarray]:
    """Center the Hamiltonian, and choose the longest step and the hard walls."""
    duration, spacing = np.ptp(times), np.abs(np.diff(times)).max()
    longest = spacing if max_step is None else as_positive("max_step", max_step)

    def check(name: str, steps: float, remedy: str) -> None:
        seconds = 2e-4 + 5e-8 * hamiltonian.matrix.nnz
        check_limit(name, steps, _MAX_STEPS, "steps", remedy, seconds_each=seconds)

    def probes(count: float) -> np.ndarray:
        """Return times from first to last, in step with no periodic drive."""
        inner = np.arange(count if hamiltonian.drive else 0) * np.sqrt(0.5) % 1
        return times[0] + (times[-1] - times[0]) * np.r_[0, np.sort(inner[1:]), 1]

    def centered_widths(walls: np.ndarray) -> list[float]:
        hamiltonian.center(times[0], walls)
        return [hamiltonian.width(time, walls) for time in probes(8)]

    check("max_step", duration / longest, "Raise it, or shorten the evolution.")
    for time in probes(4):
        hamiltonian.check_repeatable(time)
    walls = np.zeros(0, int)
    widths = centered_widths(walls)
    if duration * np.mean(widths) / hbar > _MANY_STEPS:
        count = np.clip(2 * duration / longest, 100, _MANY_STEPS)
        walls = hamiltonian.walls(psi, probes(count), hbar)
        widths = centered_widths(walls)
    check(
        "times",
        duration * np.mean(widths) / hbar,
        f"The levels span up to {2 * max(widths):.2g}. Check that times, hbar and the "
        "Hamiltonian are in the same units, and delete the sites of any hard wall.",
    )
    if max_step is None and widths[0]:
        # A state at rest would otherwise let the steps grow past a later pulse.
        longest = min(longest, 2 * hbar / widths[0])
    return longest, walls


def _as_times(times: ArrayLike) -> np.ndarray:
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


def _as_drive(drive: object, syst: KwantSystem) -> Drive:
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


def _as_vector(state: ExactState | Source | ArrayLike, system: System) -> np.ndarray:
    if is_source(state):
        return source_vector(system, state, "state")
    layout = getattr(state, "layout", None)
    if layout is not None and list(layout.sites) != list(system.sites):
        raise ValueError(
            "The state belongs to a system with other sites. Find it in this one, or "
            "pass a vector in the order of this system's orbitals."
        )
    vector = as_numbers("state", getattr(state, "vector", state))
    if vector.dtype.kind not in "iufc" or vector.shape != (system.size,):
        raise ValueError(
            f"state must be a site, one ExactState, or a vector of {system.size} "
            f"numbers, one per orbital. It is a {type(state).__name__} of shape "
            f"{vector.shape}."
        )
    if not np.isfinite(vector).all() or not vector.any():
        raise ValueError("state must be finite, and not zero everywhere.")
    return vector.astype(complex)
