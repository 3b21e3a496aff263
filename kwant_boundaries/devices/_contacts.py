"""Metallic contacts and probes."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import kwant
import numpy as np
from kwant.builder import BuilderLead, Site

from .._checks import as_count, as_real, listing, suggests_keywords, whole
from .._types import KwantValue, Sites
from ..geometry import Depth, Region, Sample, Side, Span, is_probe
from ..lattices import Linear, compact
from ..systems import declares_particle_hole, is_wire
from ._editing import check_name, detach, positions, sample_sites
from ._metal import Metal
from ._orbitals import count_orbitals
from ._regions import as_sample

# A number, or the name of a parameter.
Energy = float | str


@suggests_keywords
def add_contacts(
    device: kwant.Builder,
    *,
    coupling: Energy,
    metal_hopping: Energy,
    metal_energy: Energy = 0.0,
    on: Sites | None = None,
    depth: int = 1,
    along: int | None = None,
) -> None:
    """Attach a metallic contact to each end of a bare device, as leads 0 and 1.

    Parameters
    ----------
    device
        A finite builder without leads, as from ``model.device(shape, length,
        leads=False)``, which is changed in place. Any probes that it has become
        leads 2, 3, ...
    coupling, metal_hopping, metal_energy
        Each is a number or the name of a parameter, old or new. See the notes.
    on
        The sites to contact: site families, their names, or a predicate on sites.
        All sites of both ends by default.
    depth
        The number of periods that each contact covers.
    along
        The index of the direction that runs from one contact to the other, as among
        the words of a side. By default it is that of a model's wire, or else the
        longest direction, or the last if none is the longest.

    Notes
    -----
    The metal has one half-infinite chain for each orbital that it touches, with the
    on-site energy ``metal_energy`` and the hopping ``-metal_hopping``. The hopping
    ``-coupling`` joins the orbital to the first site of its chain, which becomes
    part of the scattering region.

    The metal conducts within ``2 * metal_hopping`` of ``metal_energy``. In the middle
    of that band it adds the self-energy ``-1j * coupling**2 / metal_hopping`` to each
    orbital. The chains enclose no flux, so a magnetic field does not affect them.
    """
    sites = sample_sites(device, on)
    energies = _Energies(coupling, metal_hopping, metal_energy).checked(device)
    _check_finite(device)
    if not all(is_probe(site) for lead in device.leads for site in lead.interface):
        raise ValueError(
            "The device has leads already. Contacts take their place, so start from "
            "a builder without, such as model.device(shape, length, leads=False)."
        )
    sample = as_sample(device)
    periods, axis = sample.periods_along(_between_contacts(sample, along))
    pairs = zip(sample.sites, periods.tolist(), strict=True)
    rows = dict(compress(pairs, sample.on_lattice))
    depth = as_count("depth", depth)
    first, last = min(rows.values()), max(rows.values())
    if 2 * depth > last - first + 1:
        raise ValueError(
            f"Two contacts of depth {depth} would overlap on a device of length "
            f"{last - first + 1}. Make it longer."
        )
    spans = range(first, first + depth), range(last + 1 - depth, last + 1)
    ends = [[site for site in sites if rows.get(site) in span] for span in spans]
    if not all(ends):
        raise ValueError("on must select sites at both ends of the device.")
    groups = [_by_orbitals(device, end) for end in ends]

    step = depth * axis
    detach(device)
    device.leads[:0] = [
        _attach_metal(device, groups[n], sign * step, f"contact {n}", energies)
        for n, sign in enumerate((-1, 1))
    ]


@suggests_keywords
def add_probe(
    device: kwant.Builder,
    side: Side | None = None,
    *,
    coupling: Energy,
    metal_hopping: Energy,
    metal_energy: Energy = 0.0,
    span: Span = None,
    depth: Depth = 1,
    on: Sites | None = None,
) -> None:
    """Attach a metallic probe to a hinge, face or edge, as the last lead.

    Parameters
    ----------
    device
        A finite builder, which is changed in place.
    side, span, depth
        The place of the probe, as in `region`.
    coupling, metal_hopping, metal_energy
        The metal, as in `add_contacts`.
    on
        Site families, their names, or a predicate on sites. With ``side`` it narrows
        the choice. Alone it places a probe on any builder.
    """
    everything, sites = sample_sites(device), sample_sites(device, on)
    energies = _Energies(coupling, metal_hopping, metal_energy).checked(device)
    _check_finite(device)
    axis = np.zeros(0)
    if side is not None:
        sample = as_sample(device)
        place = Region(sample, side, span, depth)
        axis, inside = place.axis, set(compress(sample.sites, place.inside))
        sites = [site for site in sites if site in inside]
    elif on is None or span is not None or np.any(depth != 1):
        raise ValueError(
            "Place the probe either with side, such as ('first', 'last'), and its "
            "span and depth, or with on alone."
        )
    if not sites:
        raise ValueError(
            "The probe would touch no site. Widen its span or depth, or change on."
        )
    groups, step = _by_orbitals(device, sites), _outward(sites, everything, axis)
    detach(device)
    names = {site.family.name for site in device.sites()}
    name = next(n for i in range(len(names) + 1) if (n := f"probe {i}") not in names)
    device.leads.append(_attach_metal(device, groups, step, name, energies))


class _Energies(NamedTuple):
    coupling: Energy
    metal_hopping: Energy
    metal_energy: Energy

    def checked(self, device: kwant.Builder) -> _Energies:
        for name, energy in self._asdict().items():
            if isinstance(energy, str):
                check_name(name, energy)
            elif as_real(name, energy).ndim:
                raise ValueError(
                    f"{name} must be a number or the name of a parameter, not "
                    f"{energy!r}."
                )
        if not self.metal_hopping:
            raise ValueError("metal_hopping must not be zero, or nothing conducts.")
        if self.metal_energy and declares_particle_hole(device):
            raise ValueError(
                "The device or a lead declares a particle-hole symmetry, which "
                "metal_energy would break: it shifts electrons and holes alike. Leave "
                "it at 0, or attach a lead of your own."
            )
        return self


def _attach_metal(
    device: kwant.Builder,
    groups: dict[int, list[Site]],
    step: np.ndarray,
    name: str,
    energies: _Energies,
) -> BuilderLead:
    """Add the first site of each chain to the device, and return the rest."""
    lead, interface = kwant.Builder(kwant.TranslationalSymmetry(step)), []
    # The phases along a chain are a choice of gauge. Imaginary hoppings have the
    # particle-hole symmetry of the sites that they start from, whatever that is.
    phase = 1j if declares_particle_hole(device) else -1
    for norbs, sites in groups.items():
        metal, identity = Metal(positions(sites), step, name, norbs), np.eye(norbs)
        heads = [metal(i) for i in range(len(sites))]
        onward = [(metal(i + len(sites)), metal(i)) for i in range(len(sites))]
        lead[heads] = device[heads] = _value(energies.metal_energy, identity, 1)
        bond = phase * identity
        lead[onward] = _value(energies.metal_hopping, bond, 2)
        device[zip(heads, sites, strict=True)] = _value(energies.coupling, bond, 2)
        interface += heads
    return BuilderLead(lead, interface)


def _value(energy: Energy, matrix: np.ndarray, arity: int) -> KwantValue:
    if isinstance(energy, str):
        return Linear(arity, **{energy: compact(matrix)})
    return compact(as_real("energy", energy) * matrix)


def _by_orbitals(device: kwant.Builder, sites: list[Site]) -> dict[int, list[Site]]:
    groups: dict[int, list[Site]] = {}
    for site in sorted(sites):
        groups.setdefault(count_orbitals(device, site), []).append(site)
    return groups


def _outward(sites: list[Site], everything: list[Site], axis: np.ndarray) -> np.ndarray:
    """Return a period for a probe. Only pictures depend on it."""
    away = positions(sites).mean(axis=0) - positions(everything).mean(axis=0)
    vectors = np.array(getattr(sites[0].family, "prim_vecs", np.eye(len(away))))
    if is_wire(sites[0].family):
        axis = vectors[-1]
    if len(axis):
        away -= axis * (away @ axis) / (axis @ axis)
    spacing, distance = np.linalg.norm(vectors[0]), np.linalg.norm(away)
    return away * spacing / distance if distance > 1e-6 * spacing else vectors[0]


def _between_contacts(sample: Sample, along: int | None) -> int:
    """Return the direction at whose ends the contacts go."""
    choices = range(len(sample.vectors)) if sample.along is None else [sample.along]
    if not choices:
        raise ValueError(
            "Only sites from kwant.lattice have known ends. For others, call "
            "add_probe with a predicate for each end."
        )
    column = sample.lengthwise() if along is None else whole(along)
    if column is None or column not in choices:
        raise ValueError(
            "along must be the index of a direction in which the device can run: "
            f"{listing(choices)}. It is {along!r}."
        )
    return column


def _check_finite(device: kwant.Builder) -> None:
    if device.symmetry.num_directions:
        raise ValueError(
            "Leads attach only to a finite builder, but this one is periodic. Use "
            "model.device or kb.attach_leads first."
        )
