"""Turn a wire into a scattering region with two leads."""

from __future__ import annotations

import functools
from typing import Any

import kwant

from .._checks import as_count, suggests_keywords
from ..systems._values import Renamed, parameter_names

_SYMMETRIES = ("conservation_law", "time_reversal", "particle_hole", "chiral")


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
        A builder with lead 0 before the first period and lead 1 after the last. The
        wire's period points from lead 0 to lead 1.

    Notes
    -----
    The leads inherit the wire's conservation law, discrete symmetries and magnetic
    field. Disorder and gates from `kwant_boundaries.devices` stay out of them.

    As with `kwant.Builder.fill`, value functions get the actual sites of the
    scattering region, and those of the unit cell in both leads. A function that
    varies along the wire thus makes a scatterer.

    If hoppings reach over ``n`` periods, a cell of the leads has ``n`` periods, and
    Kwant pads the scattering region to a multiple of ``n``.
    """
    device = segment(wire, length)
    reach = _reach(wire)
    forward = _enlarged(wire.symmetry, reach)
    for symmetry in (forward.reversed(), forward):
        lead = kwant.Builder(symmetry, **{n: getattr(wire, n) for n in _SYMMETRIES})
        _fill_lead(lead, wire, reach)
        device.attach_lead(lead)
    return device


def segment(wire: Any, length: int) -> kwant.Builder:
    """Return ``length`` periods of a wire, without leads."""
    if not isinstance(wire, kwant.Builder):
        raise TypeError(
            f"The wire must be a kwant.Builder, not {type(wire).__name__}. Pass a "
            "periodic builder, such as model.build(shape), before it is finalized."
        )
    symmetry = wire.symmetry
    if symmetry.num_directions != 1:
        raise ValueError(
            "A wire needs exactly one periodic direction, but this system has "
            f"{symmetry.num_directions}."
        )
    length, reach = as_count("length", length), _reach(wire)
    if not reach:
        raise ValueError("No hopping joins the periods of the wire, so none can flow.")
    if length < reach:
        raise ValueError(
            f"The wire has hoppings over {reach} periods, so length must be at "
            f"least {reach}."
        )
    # Start where a cell of the leads starts.
    first = 1 - reach if symmetry.is_reversed else 0
    rows = [
        {site: symmetry.act((n,), site) for site in wire.sites()}
        for n in range(first, first + length)
    ]
    syst = kwant.Builder()
    for site, value in wire.site_value_pairs():
        syst[(row[site] for row in rows)] = value
    for (tail, head), value in wire.hopping_value_pairs():
        (step,), head = symmetry.which(head), symmetry.to_fd(head)
        starts = range(max(0, -step), min(length, length - step))
        syst[((rows[n][tail], rows[n + step][head]) for n in starts)] = value
    return syst


def _reach(wire: kwant.Builder) -> int:
    """Return the most periods that a hopping spans."""
    steps = (abs(wire.symmetry.which(head)[0]) for _, head in wire.hoppings())
    return max(steps, default=0)


def _enlarged(symmetry: Any, factor: int) -> Any:
    """Return the symmetry whose cell consists of ``factor`` whole cells.

    Kwant's ``subgroup`` would cut the new cell at a slant of its own choice.
    """
    if factor == 1:
        return symmetry
    if symmetry.is_reversed:
        return _enlarged(symmetry.reversed(), factor).reversed()
    enlarged = symmetry.subgroup((factor,))
    for family, (period, dual, volume) in symmetry.site_family_data.items():
        enlarged.site_family_data[family] = period * factor, dual, volume * factor
    return enlarged


def _fill_lead(lead: kwant.Builder, wire: kwant.Builder, periods: int) -> None:
    """Copy ``periods`` cells of a wire into a lead."""
    values: dict[int, Any] = {}

    def clean(value: Any) -> Any:
        if id(value) not in values:
            values[id(value)] = _in_lead(value)
        return values[id(value)]

    shifts = [functools.partial(wire.symmetry.act, (n,)) for n in range(periods)]
    for site, value in wire.site_value_pairs():
        lead[(shift(site) for shift in shifts)] = clean(value)
    for hopping, value in wire.hopping_value_pairs():
        lead[(shift(*hopping) for shift in shifts)] = clean(value)


def _in_lead(value: Any) -> Any:
    """Return a value without the edits that belong to a scattering region."""
    if hasattr(value, "in_lead"):
        return value.in_lead()
    # Builder.substituted wraps a value, and keeps the order of its parameters.
    edited = getattr(value, "func", None)
    if edited is None or not hasattr(edited, "in_lead"):
        return value
    arity, clean = edited.arity, edited.in_lead()
    if not callable(clean):
        return clean
    new = dict(zip(edited.names, parameter_names(value, arity), strict=True))
    return Renamed(clean, arity, [new[n] for n in parameter_names(clean, arity)])
