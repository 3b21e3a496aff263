"""The hinge channels of a model, from its closed form alone."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._checks import suggests_keywords
from .._numerics import BAND_EDGE, FLAT_BAND, Singular, clusters, singular_phases
from .._types import Params
from ..lattices import Model, Solution, bulk_of, check_model, format_r
from ..systems import Hamiltonian
from ._basis import wrapped
from ._errors import at_energy
from ._scatterer import as_energy

# The two roots that merge at a band edge are known to the square root of rounding.
_MERGED = 1e-6


@suggests_keywords
def hinge_channels(
    model: Model, energy: float, *, params: Params | None = None
) -> list[HingeChannel]:
    """Solve ``ε(k) = energy`` for the exact bands, with no sample built.

    Parameters
    ----------
    model
        A model with one periodic direction.
    energy
        The energy of the channels.
    params
        Values that override ``model.params``.

    Returns
    -------
    channels
        Those that move either way, sorted by ``k``.

    Raises
    ------
    SingularEnergyError
        If an exact band is flat at this energy, or has an edge there.
    """
    check_model(model, "For the channels of a device, call kb.channels.")
    if model.periodic != 1:
        raise ValueError(
            "Channels need a model with one periodic direction, but this one has "
            f"{model.periodic}."
        )
    energy, bulk = as_energy(energy), bulk_of(model, params)
    h = bulk.hamiltonian
    h = h.part(
        (np.maximum(h.rows, h.cols) < bulk.size_A) & ~h.shifts[:, :-1].any(axis=1)
    )
    h_A = Hamiltonian(bulk.size_A, h.rows, h.cols, h.shifts[:, -1:], h.data)
    unit = h_A.part(h_A.shifts[:, 0] != 0).scale or h_A.scale or bulk.hamiltonian.scale
    rounding = 1e-12 * unit + 1e-15 * h_A.scale
    model.solve(1.0, params)  # Say so if there is no exact state at any energy.

    found = []
    with at_energy(energy):
        for k in _roots(h_A, energy, unit, rounding).tolist():
            slope = h_A.derivative(0).dense(np.array([k]))
            for solution in model.solve(k, params):
                velocity = float((solution.phi.conj() @ slope @ solution.phi).real)
                miss = energy - solution.energy
                if abs(miss) > rounding + _MERGED * abs(velocity):
                    continue
                if abs(velocity) < _MERGED * unit:
                    raise Singular(f"the motif {BAND_EDGE}")
                found.append(HingeChannel(k + miss / velocity, velocity, solution))
    return sorted(found, key=lambda channel: (round(channel.k, 9), channel.velocity))


@dataclass(frozen=True, eq=False)
class HingeChannel:
    """An exact propagating mode in closed form.

    Attributes
    ----------
    k, velocity
        The momentum along the hinge in (-π, π], and ``dε/dk``.
    solution
        The `Solution` at this momentum.
    """

    k: float
    velocity: float
    solution: Solution = field(repr=False)

    @property
    def r(self) -> tuple[complex, ...]:
        """The ratio between neighbouring motifs, per open direction."""
        return self.solution.r

    @property
    def boundary(self) -> tuple[str, ...]:
        """``"first"``, ``"last"`` or ``"extended"``, per open direction."""
        return self.solution.boundary

    def __repr__(self) -> str:
        return (
            f"HingeChannel(k={self.k:.5g}, velocity={self.velocity:.5g}, "
            f"r={format_r(self.r)}, boundary={self.boundary})"
        )


def _roots(h_A: Hamiltonian, energy: float, unit: float, rounding: float) -> np.ndarray:
    """Return the distinct real roots of ``det(h_A(k) - energy)``."""
    generic = np.linalg.eigvalsh(h_A.dense(np.array([[0.4], [1.1], [-2.3]])))
    if np.abs(generic - energy).min(axis=1).max() <= rounding:
        raise Singular(f"the motif {FLAT_BAND}")
    n, reach = h_A.size, int(np.abs(h_A.shifts).max(initial=0))
    if not reach:
        return np.zeros(0)
    # The determinant is that of a matrix polynomial in exp(ik).
    terms = np.zeros((2 * reach + 1, n, n), complex)
    np.add.at(terms, (h_A.shifts[:, 0] + reach, h_A.rows, h_A.cols), h_A.data / unit)
    terms[reach] -= energy / unit * np.eye(n)
    momenta = np.sort(wrapped(singular_phases(terms, _MERGED)))
    groups = clusters(momenta, _MERGED) if len(momenta) else []
    return np.array([momenta[group].mean() for group in groups])
