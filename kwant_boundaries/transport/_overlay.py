"""Lay the closed-form hinge channels over the modes that Kwant finds in a lead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import kwant
import numpy as np
from scipy import linalg

from .._checks import as_params, suggests_keywords
from .._types import Device, Params
from ..lattices import Bulk, Model, bulk_of, check_model
from ..systems import System, translated
from ._basis import readable, separate, wrapped
from ._closed_form import HingeChannel, hinge_channels
from ._leads import BuilderLead, blocks, orbitals_of
from ._periods import own_period
from ._scatterer import Scatterer, Scattering, as_energy

_ROUNDING = 1e-7
# The factor on estimates of the finite size, and the most that these may excuse.
_MARGIN, _MOST = 2, 0.3


@suggests_keywords
def channel_overlay(
    device: Device,
    energy: float,
    *,
    model: Model,
    params: Params | None = None,
    lead: int = 0,
    check_hermiticity: bool = True,
) -> ChannelOverlay:
    """Compare the `hinge_channels` of a model with Kwant's modes of a lead.

    Parameters
    ----------
    device, energy, lead, check_hermiticity
        As in `channels`.
    model
        The model that the lead was cut from.
    params
        Values that override ``model.params``, and any others of the device.

    Notes
    -----
    The two sides are independent: one knows only the model, and the other is
    `kwant.physics.modes` of the lead as it is now, or where that fails the solver of
    `channels`. Both directions of motion are compared, with momenta along the hinge.

    Without A sites, a channel is exact on the half-infinite lattice only. It may then
    differ from the lead's mode by what its tail at the far boundary allows.
    """
    check_model(model)
    energy, params = as_energy(energy), model.params | dict(as_params(params))
    scatterer = Scatterer(device, params, check_hermiticity)
    half = readable(scatterer, scatterer.lead_number("lead", lead))
    wire = half.system
    closed, bulk = hinge_channels(model, energy, params=params), bulk_of(model, params)
    placement = _Placement(model, bulk, wire, lead)
    waves = _modes_of(half, scatterer.solve(energy, []))
    # The closed form refers to the model's period, whatever the cell of the lead.
    period = own_period(half, abs(placement.periods))
    modes = separate(scatterer, half, period, model.A or None, None, waves)
    sign = half.direction * np.sign(placement.periods)
    momenta, velocities = wrapped(sign * modes.momenta), sign * modes.velocities

    fidelity, tolerance = np.zeros((2, len(closed)))
    k_error, velocity_error = np.full((2, len(closed)), np.inf)
    ok = bool(closed) or modes.exact is None or not modes.exact.any()
    for i, channel in enumerate(closed):
        k_errors = np.abs(wrapped(momenta - channel.k))
        v_errors = np.abs(velocities / channel.velocity - 1)
        shift = 0.0
        if not model.A:
            shift, tolerance[i] = _finite_size(channel, closed, bulk, placement.shape)
        if len(momenta):
            best = (distance := k_errors + v_errors).argmin()
            k_error[i] = k_errors[best]
            velocity_error[i] = abs(velocities[best] - channel.velocity)
            near = distance < distance[best] + shift + tolerance[i] + _ROUNDING
            space = linalg.orth(modes.vectors[:, near])
            fidelity[i] = np.linalg.norm(placement.vector(channel).conj() @ space) ** 2
        errors = k_error[i], velocity_error[i] / abs(channel.velocity), 1 - fidelity[i]
        allowed = np.array([shift, tolerance[i], tolerance[i] ** 2]) + _ROUNDING
        ok &= bool((errors < allowed).all())
    comparison = fidelity, k_error, velocity_error, ok, tolerance
    return ChannelOverlay(energy, closed, momenta, velocities, *comparison)


@dataclass(frozen=True, eq=False)
class ChannelOverlay:
    """Closed-form channels beside the modes of a lead.

    Attributes
    ----------
    energy
        The energy of both.
    channels
        The closed-form channels.
    momenta, velocities
        Those of all of Kwant's propagating modes.
    fidelity
        The weight of each closed-form channel in the modes that are nearest to it
        in momentum and velocity.
    k_error, velocity_error
        The distance of each channel from those modes.
    ok
        Whether every channel is a mode of the lead. If there are no channels,
        whether the lead has no exact mode either.
    tolerance
        The amplitude by which the finite size may change each channel: 0 with A sites.
        It limits the relative error of the velocity, and its square ``1 - fidelity``.
    """

    energy: float
    channels: list[HingeChannel]
    momenta: np.ndarray
    velocities: np.ndarray
    fidelity: np.ndarray
    k_error: np.ndarray
    velocity_error: np.ndarray
    ok: bool
    tolerance: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __repr__(self) -> str:
        return (
            f"<ChannelOverlay: {len(self.channels)} exact among {len(self.momenta)} "
            f"modes at energy {self.energy:.6g}, lowest fidelity "
            f"{self.fidelity.min(initial=1):.10g}, ok={self.ok}>"
        )


def _modes_of(
    lead: BuilderLead, scattering: Scattering
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the momenta, velocities and wave functions of the propagating modes."""
    assert lead.hamiltonian
    cell, hop = (h.toarray() for h in blocks(lead.hamiltonian))
    # Kwant may fail on a band edge, beside which the scattering was solved. Its
    # tolerances are absolute, so it gets hoppings of order one.
    cell = cell - scattering.energy * np.eye(len(cell))
    try:
        found = kwant.physics.modes(cell / lead.unit, hop / lead.unit)[0]
    except RuntimeError:  # Rounding has taken a mode off the unit circle.
        sectors = scattering.contacts[lead.number].sectors
        return (
            np.hstack([each.momenta for each in sectors]),
            np.hstack([each.velocities for each in sectors]),
            np.hstack([each.waves for each in sectors]),
        )
    return found.momenta, found.velocities * lead.unit, found.wave_functions


class _Placement:
    """Where the motifs of a model are in one cell of a lead.

    ``shape`` counts the motifs across it, and ``periods`` those along it, with the
    sign of the direction that the lead points in.
    """

    def __init__(self, model: Model, bulk: Bulk, wire: System, number: int) -> None:
        symmetry, motif = model.template.symmetry, bulk.sites[: bulk.size_A or None]
        families = {site.family for site in motif}
        if not families <= set(wire.families):
            raise ValueError(
                f"Lead {number} does not have the {'A ' * bool(model.A)}sites of this "
                "model. Pass the model that it was cut from."
            )
        own = [i for i, site in enumerate(wire.sites) if site.family in families]
        sites, norbs = [wire.sites[i] for i in own], wire.norbs[own]
        cells = np.array([symmetry.which(site) for site in sites])
        step = np.subtract(
            symmetry.which(translated(wire.symmetry, [1], sites[0])), cells[0]
        )
        if np.any(step[:-1]):
            raise ValueError(
                f"Lead {number} does not run along the periodic direction of this "
                "model, which is the last period of its template."
            )
        cells[:, :-1] -= cells[:, :-1].min(axis=0)
        self.shape = tuple((cells[:, :-1].max(axis=0) + 1).tolist())
        self.periods, self._size = int(step[-1]), wire.size
        self._orbitals = orbitals_of(wire.layout.offsets, np.array(own))
        self._cells = np.repeat(cells, norbs, axis=0)
        starts = np.array([motif.index(symmetry.to_fd(site)) for site in sites])
        within = self._orbitals - np.repeat(wire.layout.offsets[own], norbs)
        self._in_motif = np.repeat(starts, norbs) + within

    def vector(self, channel: HingeChannel) -> np.ndarray:
        """Write a channel out on the orbitals of the lead."""
        solution, (*across, along) = channel.solution, self._cells.T
        envelope = solution.amplitudes(self.shape)[tuple(across)]
        phases = np.exp(1j * channel.k * along)
        vector = np.zeros(self._size, complex)
        vector[self._orbitals] = envelope * phases * solution.phi[self._in_motif]
        return vector / (np.linalg.norm(vector) or 1)


def _finite_size(
    channel: HingeChannel,
    channels: Sequence[HingeChannel],
    bulk: Bulk,
    shape: tuple[int, ...],
) -> tuple[float, float]:
    """Return by how much the far boundaries may change the momentum and the vector.

    They reflect the tail of the state. They also couple it to the modes that live
    there, the more strongly the closer these are in momentum.
    """
    solution, blocks = channel.solution, bulk.blocks(np.array([channel.k]))
    tail = coupling = 0.0
    for axis, (size, roots) in enumerate(zip(shape, solution.roots, strict=True)):
        line = np.where(np.arange(len(shape)) == axis, 2 * size + len(roots), 1)
        profile = np.abs(solution.amplitudes(tuple(line.tolist()))).ravel()
        profile = profile if solution.boundary[axis] == "first" else profile[::-1]
        hopping = sum(np.linalg.norm(h, 2) for d, h in blocks.items() if d[axis] > 0)
        reach = max(step[axis] for step in blocks)
        tail += float(np.linalg.norm(profile[max(size - reach + 1, 0) :]))
        coupling += hopping * profile[:reach].max() * profile[size:].max()
    shift = _MARGIN * coupling / abs(channel.velocity)
    spacings = [1 - abs(roots[0]) for roots in solution.roots] + [
        abs(wrapped(np.array(other.k - channel.k)).item())
        + _ROUNDING * (abs(other.velocity / channel.velocity - 1) > _ROUNDING)
        for other in channels
    ]
    spacing = min(x for x in spacings if x >= _ROUNDING / 2)
    tolerance = min(_MARGIN * tail + shift / spacing, _MOST)
    return float(min(shift, _MOST)), float(tolerance)
