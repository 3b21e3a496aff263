"""Lay the closed-form hinge channels over the modes that Kwant finds in a lead."""

from __future__ import annotations

from dataclasses import dataclass

import kwant
import numpy as np

from .._checks import as_params, suggests_keywords
from .._types import Device, Params
from ..lattices import Model, check_model
from ..systems import System, translated
from ._basis import readable, separate, wrapped
from ._closed_form import HingeChannel, hinge_channels
from ._leads import blocks
from ._periods import own_period
from ._scatterer import Scatterer, as_energy

_TOLERANCE = 1e-7


@suggests_keywords
def channel_overlay(
    device: Device,
    energy: float,
    *,
    model: Model,
    params: Params | None = None,
    lead: int = 0,
) -> ChannelOverlay:
    """Compare the `hinge_channels` of a model with Kwant's modes of a lead.

    Parameters
    ----------
    device, energy, lead
        As in `channels`.
    model
        The model that the lead was cut from.
    params
        Values that override ``model.params``, and any others of the device.

    Notes
    -----
    The two sides are independent: one knows only the model, and the other is
    `kwant.physics.modes` of the lead as it is now. Both directions of motion are
    compared, with momenta along the hinge.
    """
    check_model(model)
    energy, params = as_energy(energy), model.params | dict(as_params(params))
    scatterer = Scatterer(device, params)
    half = readable(scatterer, scatterer.lead_number("lead", lead))
    wire = half.system
    if not set(model.A) <= set(wire.families):
        raise ValueError(f"Lead {lead} does not have the A sites of this model.")
    closed = hinge_channels(model, energy, params=params)
    # Kwant does not notice every flat band, and may fail on a band edge.
    beside = scatterer.solve(energy, []).energy
    assert half.hamiltonian

    # Kwant's tolerances are absolute, so it gets hoppings of order one.
    unit = half.unit
    cell, hop = (h.toarray() for h in blocks(half.hamiltonian))
    found = kwant.physics.modes((cell - beside * np.eye(len(cell))) / unit, hop / unit)[
        0
    ]
    # The closed form refers to the model's period, whatever the cell of the lead.
    site = next(site for site in wire.sites if site.family in model.A)
    count = abs(translated(wire.symmetry, [1], site).tag[-1] - site.tag[-1])
    period = own_period(half, count)
    waves = found.momenta, found.velocities * unit, found.wave_functions
    modes = separate(scatterer, half, period, model.A, None, waves)
    any_exact = modes.exact is not None and modes.exact.any()

    fidelity, k_error, velocity_error = np.full((3, len(closed)), np.inf)
    fidelity[:] = 0
    for i, channel in enumerate(closed if len(modes.momenta) else []):
        overlaps = np.abs(_vector(channel, model, wire).conj() @ modes.vectors) ** 2
        k_errors = np.abs(wrapped(modes.momenta - channel.k))
        v_errors = np.abs(modes.velocities - channel.velocity)
        distance = k_errors + v_errors / abs(channel.velocity)
        best = distance.argmin()
        k_error[i], velocity_error[i] = k_errors[best], v_errors[best]
        fidelity[i] = overlaps[distance < distance[best] + _TOLERANCE].sum()
    speeds = np.abs([channel.velocity for channel in closed])
    errors = np.r_[1 - fidelity, k_error, velocity_error / speeds]
    return ChannelOverlay(
        energy,
        closed,
        modes.momenta,
        modes.velocities,
        fidelity,
        k_error,
        velocity_error,
        bool((errors < _TOLERANCE).all() if closed else not any_exact),
    )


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
    """

    energy: float
    channels: list[HingeChannel]
    momenta: np.ndarray
    velocities: np.ndarray
    fidelity: np.ndarray
    k_error: np.ndarray
    velocity_error: np.ndarray
    ok: bool

    def __repr__(self) -> str:
        return (
            f"<ChannelOverlay: {len(self.channels)} exact among {len(self.momenta)} "
            f"modes at energy {self.energy:.6g}, lowest fidelity "
            f"{self.fidelity.min(initial=1):.10g}, ok={self.ok}>"
        )


def _vector(channel: HingeChannel, model: Model, wire: System) -> np.ndarray:
    """Write a channel out on the orbitals of one cell of a lead."""
    solution, offsets = channel.solution, wire.layout.offsets
    sizes = np.cumsum([family.norbs for family in model.A])
    motif = dict(zip(model.A, np.split(solution.phi, sizes[:-1]), strict=True))
    on_A = [i for i, site in enumerate(wire.sites) if site.family in motif]
    tags = np.array([wire.sites[i].tag for i in on_A])
    cells = tags[:, :-1] - tags[:, :-1].min(axis=0)
    envelope = solution.amplitudes(tuple(cells.max(axis=0) + 1))[tuple(cells.T)]
    envelope = envelope * np.exp(1j * channel.k * tags[:, -1])
    vector = np.zeros(wire.size, complex)
    for i, amplitude in zip(on_A, envelope, strict=True):
        vector[offsets[i] : offsets[i + 1]] = amplitude * motif[wire.sites[i].family]
    return vector / (np.linalg.norm(vector) or 1)
