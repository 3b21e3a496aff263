"""Turn a wire into a scattering region with two leads."""

from __future__ import annotations

from typing import Any

import kwant

from .._checks import as_count, suggests_keywords


@suggests_keywords
def attach_leads(wire: kwant.Builder, length: int) -> kwant.Builder:
    """Make a two-terminal device from a builder with one periodic direction.

    Parameters
    ----------
    wire
        The periodic builder. It is copied, not changed.
    length
        The number of periods in the scattering region.

    Returns
    -------
    device
        A builder with lead 0 before the first period and lead 1 after the last.
    """
    device = segment(wire, length)
    for symmetry in (wire.symmetry.reversed(), wire.symmetry):
        lead = kwant.Builder(symmetry)
        lead.update(wire)
        for name in ("conservation_law", "time_reversal", "particle_hole", "chiral"):
            setattr(lead, name, getattr(wire, name))
        device.attach_lead(lead)
    return device


def segment(wire: Any, length: int) -> kwant.Builder:
    """Return ``length`` periods of a wire, without leads."""
    if not isinstance(wire, kwant.Builder):
        raise TypeError(
            f"The wire must be a kwant.Builder, not {type(wire).__name__}. Pass it "
            "before it is finalized."
        )
    symmetry = wire.symmetry
    if symmetry.num_directions != 1:
        raise ValueError(
            "A wire needs exactly one periodic direction, but this system has "
            f"{symmetry.num_directions}."
        )
    length = as_count("length", length)
    sites = list(wire.sites())
    rows = [{site: symmetry.act((n,), site) for site in sites} for n in range(length)]
    syst = kwant.Builder()
    for site, value in wire.site_value_pairs():
        syst[(row[site] for row in rows)] = value
    reach = 0
    for (tail, head), value in wire.hopping_value_pairs():
        (step,), head = symmetry.which(head), symmetry.to_fd(head)
        starts = range(max(0, -step), min(length, length - step))
        syst[((rows[n][tail], rows[n + step][head]) for n in starts)] = value
        reach = max(reach, abs(step))
    if not reach:
        raise ValueError("No hopping joins the periods of the wire, so none can flow.")
    if length < reach:
        raise ValueError(
            f"The wire has hoppings over {reach} periods, so length must be at "
            f"least {reach}."
        )
    return syst
