"""Turn a wire into a scattering region with two leads.

The scattering region is a `segment`: some periods of the wire, written out site by
site. The leads are the wire itself, pointing backward and forward. Kwant lets a lead
hop only between adjacent cells, so if the wire has hoppings over ``n`` periods, a cell
of its leads holds ``n`` periods.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import BuilderLead, NoSymmetry, Site, Symmetry

from .._checks import as_count, suggests_keywords
from .._kwant_internals import (
    add_unchecked_sites,
    copy_sites_and_hoppings,
    is_in_first_cell,
    is_reversed,
    set_unit_cell,
    unit_cells,
)
from .._types import KwantValue
from ..geometry import frame_of, set_frame
from ..systems import Edited, flattened, in_lead, is_foreign, remember_leads, translated
from ._sample import MAX_SITES, check_sites
from ._templates import Hopping, add_hoppings, folded, once_each, symmetries_of


@suggests_keywords
def attach_leads(
    wire: kwant.Builder, length: int, *, max_sites: int | None = MAX_SITES
) -> kwant.Builder:
    """Make a two-terminal device from a builder with one periodic direction.

    Parameters
    ----------
    wire : kwant.Builder
        The periodic builder. It is copied, not changed.
    length : int
        The number of periods in the scattering region.
    max_sites : int or None
        Refuse a larger scattering region. None lifts the limit.

    Returns
    -------
    device : kwant.Builder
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
    Kwant pads the scattering region to a multiple of ``n``. The momenta of
    `channels` still refer to one period of the wire.

    Examples
    --------
    >>> lat = kwant.lattice.square(norbs=1)
    >>> wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    >>> wire[(lat(0, y) for y in range(3))] = 0
    >>> wire[lat.neighbors()] = -1
    >>> device = kb.attach_leads(wire, length=5)
    >>> len(device.sites()), len(device.leads)
    (15, 2)
    """
    device = segment(wire, length, max_sites)
    add_leads(device, wire)
    return device


# The scattering region


def segment(wire: kwant.Builder, length: int, max_sites: int | None) -> kwant.Builder:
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
    check_sites("length", length * len(wire.sites()), max_sites)
    if not reach:
        raise ValueError(
            "No hopping joins one period of the wire to another, so no current can "
            "flow along it."
        )
    if length < reach:
        raise ValueError(
            f"The wire has hoppings over {reach} periods, so length must be at "
            f"least {reach}."
        )
    # Start where a cell of the leads starts. Only Kwant's own symmetry counts backward.
    is_kwants = type(symmetry) is kwant.TranslationalSymmetry
    first = 1 - reach if is_kwants and is_reversed(symmetry) else 0
    images = {
        site: [translated(symmetry, [n], site) for n in range(first, first + length)]
        for site in wire.sites()
    }

    def hoppings() -> Iterator[Hopping]:
        for (tail, head), value in wire.hopping_value_pairs():
            (step,), head = symmetry.which(head), symmetry.to_fd(head)
            tails, heads = images[tail][max(0, -step) :], images[head][max(0, step) :]
            for ends in zip(tails, heads, strict=False):
                yield ends, value

    syst = kwant.Builder(**symmetries_of(wire))
    set_frame(syst.symmetry, frame_of(symmetry))
    for site, value in wire.site_value_pairs():
        add_unchecked_sites(syst, ((image, value) for image in images[site]))
    add_hoppings(syst, hoppings())
    return syst


def _reach(wire: kwant.Builder) -> int:
    """Return the most periods that a hopping spans."""
    steps = (abs(wire.symmetry.which(head)[0]) for _, head in wire.hoppings())
    return max(steps, default=0)


# The leads


def add_leads(device: kwant.Builder, wire: kwant.Builder) -> None:
    """Attach the two halves of a wire to a `segment` of it."""
    reach, frame = _reach(wire), frame_of(wire.symmetry)
    backward, forward = leads = [
        kwant.Builder(symmetry, **symmetries_of(wire))
        for symmetry in _lead_symmetries(wire.symmetry, reach)
    ]
    for lead in leads:
        set_frame(lead.symmetry, frame)
    _fill_lead(backward, wire, reach)
    # As in Builder.reversed, one cell serves both directions.
    copy_sites_and_hoppings(backward, forward)
    for lead in leads:
        if reach > 1:
            device.attach_lead(lead)
        else:  # Whole cells need no padding, which takes Kwant long to find out.
            device.leads.append(BuilderLead(lead, _interface(device, lead), []))
    remember_leads(device)


def _fill_lead(lead: kwant.Builder, wire: kwant.Builder, periods: int) -> None:
    """Copy ``periods`` cells of a wire into a lead, without its disorder and gates."""

    @once_each
    def clean(value: KwantValue, arity: int) -> KwantValue:
        value = in_lead(value, arity)
        if periods == 1 or not is_foreign(value):
            return value
        # A user's function must be the same in all periods of the larger cell. A field
        # is periodic already, and stays on top for later edits to find.
        if isinstance(edited := flattened(value, arity), Edited):
            base = folded(edited.base, arity, wire.symmetry)
            return Edited(arity, base, edited.edits)
        return folded(value, arity, wire.symmetry)

    act, steps = wire.symmetry.act, [ta.array([n]) for n in range(1, periods)]
    for site, value in wire.site_value_pairs():
        lead[[site, *(act(step, site) for step in steps)]] = clean(value, 1)
    hoppings = (
        (image, clean(value, 2))
        for ends, value in wire.hopping_value_pairs()
        for image in [ends, *(act(step, *ends) for step in steps)]
    )
    add_hoppings(lead, hoppings)


def _interface(device: kwant.Builder, lead: kwant.Builder) -> set[Site]:
    """Return the sites of a segment's last cell that hop into the lead."""
    symmetry, hopping_ahead = lead.symmetry, set()
    for tail, head in lead.hoppings():
        if not is_in_first_cell(lead, head):
            is_forward = symmetry.which(head)[0] > 0
            hopping_ahead.add(tail if is_forward else symmetry.to_fd(head))
    site = next(iter(hopping_ahead))
    last = next(
        n
        for n in itertools.count()
        if translated(symmetry, [n + 1], site) not in device
    )
    return {translated(symmetry, [last], site) for site in hopping_ahead}


def _lead_symmetries(symmetry: Symmetry, factor: int) -> tuple[Symmetry, Symmetry]:
    """Return the backward and the forward symmetry of ``factor`` whole cells."""
    backward, forward = map(copy.copy, _enlarged(symmetry, factor))
    # This note is for `geometry.wire_period`. Transport refers momenta to the wire,
    # once it has checked the note on the matrices.
    backward._wire_periods = forward._wire_periods = factor
    return backward, forward


def _enlarged(symmetry: Symmetry, factor: int) -> tuple[Symmetry, Symmetry]:
    """Return those two symmetries, of which one may be the wire's own."""
    if type(symmetry) is not kwant.TranslationalSymmetry:
        return _Multiple(symmetry, -factor), _Multiple(symmetry, factor)
    if is_reversed(symmetry):
        return _enlarged(symmetry.reversed(), factor)[::-1]
    if factor == 1:
        return symmetry.reversed(), symmetry
    # Kwant's subgroup would cut the new cell at a slant of its own choice.
    enlarged = symmetry.subgroup((factor,))
    for family, (period, dual, volume) in unit_cells(symmetry).items():
        set_unit_cell(enlarged, family, period * factor, dual, volume * factor)
    return enlarged.reversed(), enlarged


class _Multiple(Symmetry):
    """``factor`` steps of a user's own symmetry, backward if ``factor`` is negative."""

    num_directions = 1

    def __init__(self, base: Symmetry, factor: int) -> None:
        self.base, self.factor = base, factor
        if hasattr(base, "periods"):
            self.periods = ta.array(np.array(base.periods) * factor)

    def which(self, site: Site) -> Any:
        cell = int(self.base.which(site)[0]) // abs(self.factor)
        return ta.array([cell if self.factor > 0 else -cell])

    def act(self, element: Any, a: Site, b: Site | None = None) -> Any:
        return self.base.act(ta.array([element[0] * self.factor]), a, b)

    def reversed(self) -> _Multiple:
        return _Multiple(self.base, -self.factor)

    def subgroup(self, *generators: Any) -> _Multiple:
        [[times]] = generators
        return _Multiple(self.base, self.factor * times)

    def has_subgroup(self, other: Symmetry) -> bool:
        return isinstance(other, NoSymmetry) or (
            isinstance(other, _Multiple)
            and other.base == self.base
            and other.factor % self.factor == 0
        )
