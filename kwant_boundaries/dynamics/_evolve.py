"""The evolution of a state in time: the call, its arguments and its result."""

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
from ..results import Labelled, Labels, Result, components, recorded
from ..systems import (
    Layout,
    System,
    is_source,
    parameters_of,
    read_graph,
    source_vector,
)
from ._integrate import Drive, DrivenHamiltonian, Integrator, plan_steps

# The stored states and their temporary copies take 16 GB at this limit.
_MAX_STORED_AMPLITUDES = 250_000_000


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
    syst : kwant.Builder or finalized system
        A builder or a finalized system, finite or periodic. Leads are ignored.
    state : ExactState, site, dict or array
        The state at the first time: an `ExactState`, or a vector in the order of
        Kwant's orbitals. To start from a site, give that site, ``(site, orbital)``,
        or a dict from sites to their amplitudes. A site alone stands for the
        normalized sum of its orbitals.
    times : float or array
        The times at which to keep the state, rising or falling. A single number
        stands for 101 times from 0 to that number.
    drive : dict, optional
        A function of time for each parameter that changes, such as
        ``{"phase": lambda t: 2 * np.pi * t / T}``.
    k : float or sequence of floats, optional
        The momentum along each of the system's periods.
    params : dict, optional
        The values of the other parameters.
    hbar : float
        ħ in the units of the energies and times, such as 0.6582 for eV and fs.
    tolerance : float
        The error of the normalized state that is allowed in one step.
    max_step : float, optional
        The longest step. By default it is the largest spacing of ``times``, or
        ``2ħ / |H|`` if that is less. Set it if the drive has shorter pulses.
    check_hermiticity : bool
        False allows loss and gain, as in Kwant. The ``norms`` then follow them.

    Returns
    -------
    evolution : Evolution
        The state at each of the times, with its mean position and energy.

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

    Without a drive and without ``max_step``, the matrix exponential takes the place of
    these steps. It comes from a Chebyshev series, or from the dense matrix.

    The integrator sees the drive only at its steps, and the drive must give the same
    value whenever it is called with the same time.

    Hard walls, on-site energies over 10⁴ times all else, are treated in perturbation
    theory if they would take many steps. The error is the hopping over the height on
    the walls, and its square elsewhere. A lower wall, or one that the state can enter,
    shortens the steps: delete its sites instead.

    Examples
    --------
    A particle goes from one site to the other with the probability ``sin²(t)``:

    >>> chain = kwant.lattice.chain(norbs=1)
    >>> syst = kwant.Builder()
    >>> syst[chain(0)] = syst[chain(1)] = 0
    >>> syst[chain.neighbors()] = -1
    >>> run = kb.evolve(syst, chain(0), times=[0, np.pi / 4, np.pi / 2])
    >>> run.weights[:, 1].round(6)
    array([0. , 0.5, 1. ])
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
        _MAX_STORED_AMPLITUDES,
        "stored amplitudes",
        "Keep fewer times; the accuracy does not depend on them.",
        bytes_each=64,
    )
    hamiltonian = DrivenHamiltonian(system, drive, as_k(k, system.periodic))
    vector = _as_vector(state, system)
    norm = linalg.norm(vector)
    psi = vector / norm
    step, walls = plan_steps(hamiltonian, psi, times, hbar, max_step)
    psi[walls] = 0

    integrator = Integrator(hamiltonian, psi, walls, times, hbar)
    # Without the check, a drive may switch the loss on at any time.
    is_hermitian = check_hermiticity or (
        not drive and system.hamiltonian().is_hermitian
    )
    trajectory = None
    if not (drive or len(walls)) and max_step is None:
        if is_hermitian:
            trajectory = integrator.exponential()
        else:
            trajectory = integrator.exponential_with_loss(tolerance)
    if trajectory is None:
        in_steps = integrator.unitary if is_hermitian else integrator.with_loss
        trajectory = in_steps(tolerance, step)
    vectors, growth, error = trajectory

    # Put back what the integration left out: the zero of energy, and the walls.
    offset = hamiltonian.offset
    vectors = vectors * np.exp(-1j * offset * (times - times[0]) / hbar)[:, None]
    energies = np.empty(len(times), complex)
    for i, time in enumerate(times):
        matrix = hamiltonian.at(time)
        vectors[i] = leak_into_walls(matrix, vectors[i], walls)
        energies[i] = np.vdot(vectors[i], matrix @ vectors[i])
    norms = np.linalg.norm(vectors, axis=1)
    positions = system.layout.weights(vectors.T).T @ _positions(system.layout)
    return Evolution(
        times=times,
        vectors=norm * np.exp(growth)[:, None] * vectors,
        positions=positions / norms[:, None] ** 2,
        energies=offset + (energies.real if is_hermitian else energies) / norms**2,
        norm_drift=error,
        layout=system.layout,
        params=recorded(system.params, *drive),
    )


@dataclass(frozen=True, eq=False)
class Evolution(Result, Labelled):
    """A state over time. The first axis of each array runs over ``times``.

    Attributes
    ----------
    times : array
        The times.
    vectors : array
        The state at each time, as rows, in the order of Kwant's orbitals.
    positions : array
        Its mean position in space; within one cell, if the system is periodic.
        There are no columns if the sites have no positions.
    energies : array
        Its mean energy, which is complex with loss or gain.
    norm_drift : float
        The largest relative change of its norm, which is the error. With loss or gain,
        the relative difference between the last two runs.
    layout : Layout
        The sites that ``vectors`` refer to.
    params : dict
        The parameters that were not driven.

    Examples
    --------
    >>> model = kb.models.ssh()
    >>> run = kb.evolve(model.build(3), model.A[0](0), times=10, params=model.params)
    >>> run.weights.shape
    (101, 5)
    >>> float(run.norms[-1].round(6))
    1.0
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

    def _labels(self) -> Labels:
        sites = _positions(self.layout)
        data = {
            "vectors": (("time", "orbital"), self.vectors),
            "weights": (("time", "site"), self.weights),
            "positions": (("time", "direction"), self.positions),
            "energies": (("time",), self.energies),
            "norms": (("time",), self.norms),
        }
        return Labels(data, {"time": self.times, "site": components(sites)})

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


def _positions(layout: Layout) -> np.ndarray:
    """Return the positions of the sites, with no columns if they have none."""
    try:
        return layout.positions
    except (AttributeError, NotImplementedError):
        return np.zeros((len(layout.sites), 0))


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
