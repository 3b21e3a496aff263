"""Lay the hinge channels of a model over the modes that Kwant finds in a lead.

The two sides are independent. One knows only the model. The other is
`kwant.physics.modes` of the lead as it is now. Each channel is compared with the modes
nearest to it: in momentum, in velocity, and in its wave function.

A channel on A sites is exact in any lead. Any other is a state of the half-infinite
lattice, whose tail the lead cuts off. What that may change is estimated from the tail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import kwant
import numpy as np
from scipy import linalg

from .._checks import as_params, suggests_keywords
from .._types import Device, Params
from ..lattices import Bulk, Model, Placement, bulk_of, check_model
from ..results import Result, recorded
from ..systems import System, translated
from ._basis import Propagating, separate, wrapped
from ._hinge_channels import HingeChannel, hinge_channels
from ._leads import BuilderLead, cell_and_hopping
from ._scatterer import Scatterer, Scattering, as_energy

# Momenta, velocities and weights that agree this well are the same. Near a band edge,
# a mode is known to the square root of the rounding error only.
_AGREEMENT = 1e-7
# The factor on estimates of the finite size, and the most that these may excuse.
_SAFETY_FACTOR, _MOST_EXCUSED = 2, 0.3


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
    """Compare the closed-form `hinge_channels` of a model with the modes of a lead.

    Parameters
    ----------
    device, energy, lead, check_hermiticity
        As in `channels`.
    model
        The model that the lead was cut from.
    params
        Values that override ``model.params``, and any others of the device.

    Returns
    -------
    overlay : ChannelOverlay
        Both sides, their differences, and whether they agree.

    Raises
    ------
    NotSolvableError
        If the model has no closed form.

    Notes
    -----
    The lead's modes are those of `kwant.physics.modes`, or where that fails, those of
    `channels`. Both directions of motion are compared, with momenta along the hinge.

    Without A sites, a channel is exact on the half-infinite lattice only. It may then
    differ from the lead's mode by what its tail at the far boundary allows, but by no
    more than 0.3. So the overlay fails in a lead that is too thin for a channel. It
    also fails inside the tiny gap that tunnelling between hinges opens, where the lead
    has no mode.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(12, length=2)
    >>> kb.transport.channel_overlay(device, 0.2, model=model).ok
    True
    """
    check_model(model)
    energy, params = as_energy(energy), model.params | dict(as_params(params))
    scatterer = Scatterer(device, params, check_hermiticity)
    half = scatterer.lead_with_sites(scatterer.lead_number("lead", lead))
    channels = hinge_channels(model, energy, params=params, closed_form=True)
    bulk = bulk_of(model, params)
    placement = Placement(model.template, bulk, half.system)
    periods = _periods_in_cell(model, placement, half.system, lead)

    # The closed form refers to the model's period, whatever the cell of the lead.
    found = _kwant_modes(half, scatterer.solve(energy, []))
    period = half.period(abs(periods))
    modes = separate(scatterer, half, period, model.A or None, None, found)
    sign = half.direction * np.sign(periods)
    momenta, velocities = wrapped(sign * modes.momenta), sign * modes.velocities

    fidelity, tolerance = np.zeros((2, len(channels)))
    k_error, velocity_error = np.full((2, len(channels)), np.inf)
    ok = bool(channels) or modes.exact is None or not modes.exact.any()
    for i, channel in enumerate(channels):
        shift = 0.0
        if not model.A:
            shape = placement.motifs.shape
            shift, tolerance[i] = _finite_size(channel, channels, bulk, shape)
        if len(momenta):
            k_errors = np.abs(wrapped(momenta - channel.k))
            distance = k_errors + np.abs(velocities / channel.velocity - 1)
            best = distance.argmin()
            k_error[i] = k_errors[best]
            velocity_error[i] = abs(velocities[best] - channel.velocity)
            # The channel may be a mixture of all modes that are about as near.
            is_near = distance < distance[best] + shift + tolerance[i] + _AGREEMENT
            space = linalg.orth(modes.vectors[:, is_near])
            fidelity[i] = (
                np.linalg.norm(_vector(channel, placement).conj() @ space) ** 2
            )
        errors = k_error[i], velocity_error[i] / abs(channel.velocity), 1 - fidelity[i]
        allowed = np.array([shift, tolerance[i], tolerance[i] ** 2]) + _AGREEMENT
        ok &= bool((errors < allowed).all())
    return ChannelOverlay(
        energy=energy,
        channels=channels,
        momenta=momenta,
        velocities=velocities,
        fidelity=fidelity,
        k_error=k_error,
        velocity_error=velocity_error,
        ok=ok,
        tolerance=tolerance,
        params=recorded(params),
    )


@dataclass(frozen=True, eq=False)
class ChannelOverlay(Result):
    """Closed-form channels beside the modes of a lead.

    Attributes
    ----------
    energy : float
        The energy of both.
    channels : list of HingeChannel
        The closed-form channels.
    momenta, velocities : numpy.ndarray
        Those of all of Kwant's propagating modes.
    fidelity : numpy.ndarray
        The weight of each closed-form channel in the modes that are nearest to it
        in momentum and velocity.
    k_error, velocity_error : numpy.ndarray
        The distance of each channel from those modes.
    ok : bool
        Whether every channel is a mode of the lead. If there are no channels,
        whether the lead has no exact mode either.
    tolerance : numpy.ndarray
        The amplitude by which the finite size may change each channel: 0 with A sites.
        It limits the relative error of the velocity, and its square ``1 - fidelity``.
    params : dict
        The parameters of the model and the device.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(12, length=2)
    >>> kb.transport.channel_overlay(device, 0.2, model=model).fidelity.round(8)
    array([1., 1.])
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


def _kwant_modes(lead: BuilderLead, scattering: Scattering) -> Propagating:
    """Return the propagating modes of a lead, at the energy that was solved."""
    assert lead.hamiltonian
    cell, hop = (h.toarray() for h in cell_and_hopping(lead.hamiltonian))
    # Kwant may fail on a band edge, beside which the scattering was solved. Its
    # tolerances are absolute, so it gets hoppings of order one.
    cell = cell - scattering.energy * np.eye(len(cell))
    try:
        found = kwant.physics.modes(cell / lead.unit, hop / lead.unit)[0]
    except RuntimeError:  # Rounding has taken a mode off the unit circle.
        sectors = scattering.contacts[lead.number].sectors
        return Propagating(
            np.hstack([each.momenta for each in sectors]),
            np.hstack([each.velocities for each in sectors]),
            np.hstack([each.waves for each in sectors]),
        )
    return Propagating(
        found.momenta, found.velocities * lead.unit, found.wave_functions
    )


def _periods_in_cell(
    model: Model, placement: Placement, wire: System, number: int
) -> int:
    """Count the model's periods in a cell of a lead, with the sign of its direction."""
    if not placement.motifs.size:
        raise ValueError(
            f"Lead {number} does not have the {'A sites' if model.A else 'sites'} of "
            "this model. Pass the model that it was cut from."
        )
    site = wire.sites[wire.site_of(np.argmax(placement.orbital >= 0))]
    cell_of = model.template.symmetry.which
    step = np.subtract(cell_of(translated(wire.symmetry, [1], site)), cell_of(site))
    if np.any(step[:-1]):
        raise ValueError(
            f"Lead {number} does not run along the periodic direction of this "
            "model, which is the last period of its template."
        )
    return int(step[-1])


def _vector(channel: HingeChannel, placement: Placement) -> np.ndarray:
    """Write a channel out on the orbitals of the lead."""
    solution = channel.solution
    assert solution
    envelope = solution.amplitudes(placement.motifs.shape)
    amplitudes = np.multiply.outer(envelope, solution.phi)
    vector = placement.vector(amplitudes, np.array([channel.k]))
    return vector / (np.linalg.norm(vector) or 1)


def _finite_size(
    channel: HingeChannel,
    channels: Sequence[HingeChannel],
    bulk: Bulk,
    shape: tuple[int, ...],
) -> tuple[float, float]:
    """Return by how much the far boundaries may change the momentum and the vector.

    They reflect the tail of the state, which changes it by the size of that tail. They
    also couple it to the modes that live there. By perturbation theory, that shifts the
    momentum by the coupling over the velocity, and mixes in another mode by this shift
    over their distance in momentum.
    """
    solution, blocks = channel.solution, bulk.blocks(np.array([channel.k]))
    assert solution
    tail = coupling = 0.0
    for axis, (size, roots) in enumerate(zip(shape, solution.roots, strict=True)):
        # The profile along this direction, on a line that goes on beyond the lead.
        line = np.where(np.arange(len(shape)) == axis, 2 * size + len(roots), 1)
        profile = np.abs(solution.amplitudes(tuple(line.tolist()))).ravel()
        profile = profile if solution.boundary[axis] == "first" else profile[::-1]
        hopping = sum(np.linalg.norm(h, 2) for d, h in blocks.items() if d[axis] > 0)
        reach = max(step[axis] for step in blocks)
        tail += float(np.linalg.norm(profile[max(size - reach + 1, 0) :]))
        coupling += hopping * profile[:reach].max() * profile[size:].max()
    shift = _SAFETY_FACTOR * coupling / abs(channel.velocity)

    # The bulk modes are about the inverse decay length away. A channel with the same
    # momentum and velocity does no harm, since the fidelity counts both together.
    spacings = [1 - abs(roots[0]) for roots in solution.roots]
    for other in channels:
        spacing = abs(wrapped(np.array(other.k - channel.k)).item())
        if abs(other.velocity / channel.velocity - 1) > _AGREEMENT:
            spacing += _AGREEMENT
        spacings.append(spacing)
    spacing = min(x for x in spacings if x >= _AGREEMENT / 2)
    tolerance = min(_SAFETY_FACTOR * tail + shift / spacing, _MOST_EXCUSED)
    return float(min(shift, _MOST_EXCUSED)), float(tolerance)
