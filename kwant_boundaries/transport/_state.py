"""The density and the current of scattering states."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import kwant
import numpy as np
from scipy import sparse

from .._checks import listing, suggests_keywords, whole
from .._types import Device, Params, Sites, Terminal
from ..devices import Metal
from ..exact import A_sites
from ..geometry import PARALLEL, Hinges, Sample, Section, cosine, ends_of
from ..systems import Hamiltonian, Layout
from ._basis import ModeBasis, mode_basis
from ._blocks import lead_of
from ._channels import Channel
from ._leads import BuilderLead
from ._periods import own_period
from ._scatterer import Scatterer, as_energy


@suggests_keywords
def scattering_state(
    device: Device,
    energy: float,
    *,
    params: Params | None = None,
    lead: Terminal = 0,
    channel: Channel | int | None = None,
    A: Sites | None = None,
    hinges: Hinges = None,
    check_hermiticity: bool = True,
    progress: bool | None = None,
) -> ScatteringState:
    """Follow what comes in through a lead across the scattering region.

    Parameters
    ----------
    device, energy, params, lead, A, hinges, check_hermiticity, progress
        As in `channels`.
    channel
        One of the list that `channels` returns for this lead and energy, or its
        index. By default the densities and currents of all channels are added up.

    Notes
    -----
    Each channel brings in unit current, so currents are in units of the incoming
    flux of one channel, and densities in inverse energy. A bound state that happens
    to lie at this energy is no part of the result.
    """
    energy = as_energy(energy)
    scatterer = Scatterer(device, params, check_hermiticity)
    lead, region = scatterer.terminal("lead", lead), scatterer.region
    scatterer.label_modes(lead)
    with scatterer.showing(progress):
        scattering = scatterer.solve(energy, [number := lead_of(lead)], waves=True)
    sample = _sample(scatterer, A)
    section, axis = Section(sample, hinges), sample.axis
    periods = sample.period - sample.period.min()
    assert scatterer.hamiltonian
    vectors = scattering.waves_from(lead)
    if channel is not None or isinstance(scatterer.leads[number], BuilderLead):
        basis = mode_basis(scatterer, scattering, lead, A, None)
        vectors = vectors @ basis.rotation[:, _chosen(channel, basis, lead, energy)]

    density = region.layout.weights(vectors).sum(axis=1)
    bonds = _bonds(device, region.layout)
    site_of = region.site_of(np.arange(region.size))
    current = _currents(scatterer.hamiltonian, vectors, site_of, bonds)
    absorbed = np.bincount(site_of, scattering.absorbed(vectors).sum(axis=1))
    outflow = np.bincount(bonds[:, 0], current, len(periods)) - absorbed
    through = _through_cuts(current, bonds, periods, section.shares)
    through += _through_leads(scatterer, axis, outflow, periods, section.shares)
    return ScatteringState(
        energy,
        vectors,
        density,
        current,
        bonds,
        section.hinges,
        through,
        periods,
        axis,
        region.layout,
        absorbed,
    )


@dataclass(frozen=True, eq=False)
class ScatteringState:
    """The waves that come in through one lead, within the scattering region.

    Attributes
    ----------
    energy
        Their energy.
    vectors
        The wave function of each channel as a column, in Kwant's order of orbitals.
    density
        As from `kwant.operator.Density`, by site.
    current, bonds
        As from `kwant.operator.Current`: ``current[i]`` flows into the site
        ``bonds[i, 0]`` from the site ``bonds[i, 1]``.
    hinges
        The names of the hinges.
    hinge_currents
        ``hinge_currents[n, i]`` flows from period ``n`` to period ``n + 1``, through
        the part of the cross-section that is nearest to ``hinges[i]``.
    period
        The period that each site lies in, counted from 0 along the hinge.
    axis
        The real-space vector of one period.
    layout
        The sites.
    absorbed
        The current that each site absorbs, which is negative with gain.
    """

    energy: float
    vectors: np.ndarray
    density: np.ndarray
    current: np.ndarray
    bonds: np.ndarray
    hinges: tuple[Hashable, ...]
    hinge_currents: np.ndarray
    period: np.ndarray
    axis: np.ndarray
    layout: Layout = field(repr=False)
    absorbed: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def __repr__(self) -> str:
        text = (
            f"<ScatteringState: energy {self.energy:.6g}, {self.vectors.shape[1]} "
            f"channel(s), {len(self.density)} sites"
        )
        text += f", {self.absorbed.sum():.6g} absorbed" * bool(self.absorbed.any())
        for currents in self.hinge_currents[len(self.hinge_currents) // 2 :][:1]:
            pairs = zip(self.hinges, currents, strict=True)
            text += "; current halfway: "
            text += listing(f"{name!r} {value:.3g}" for name, value in pairs)
        return text + ">"


def _bonds(device: Device, layout: Layout) -> np.ndarray:
    """Return each hopping in both directions, in the order of the finalized system."""
    if not isinstance(device, kwant.Builder):
        return np.array(list(device.graph), int).reshape(-1, 2)
    index = {site: i for i, site in enumerate(layout.sites)}
    pairs = [(i, index[b]) for a, i in index.items() for b in device.neighbors(a)]
    return np.array(pairs, int).reshape(-1, 2)


def _currents(
    h: Hamiltonian, vectors: np.ndarray, site_of: np.ndarray, bonds: np.ndarray
) -> np.ndarray:
    """Return `kwant.operator.Current`, which itself needs ``norbs`` and a hopping."""
    if not len(bonds):
        return np.zeros(0)
    flows = np.zeros(len(h.data))
    for vector in np.ascontiguousarray(vectors.T):
        flows += 2 * (vector[h.rows].conj() * h.data * vector[h.cols]).imag
    by_site = sparse.csr_array((flows, (site_of[h.rows], site_of[h.cols])))
    return np.asarray(by_site[bonds[:, 0], bonds[:, 1]])


def _chosen(
    channel: Channel | int | None, basis: ModeBasis, lead: Terminal, energy: float
) -> slice | list[int]:
    if channel is None:
        return slice(None)
    if isinstance(channel, Channel):
        for i, vector in enumerate(basis.vectors.T):
            motion = basis.momenta[i], basis.velocities[i] / channel.velocity
            if (
                np.allclose(motion, (channel.k, 1), rtol=0, atol=1e-7)
                and vector.shape == channel.vector.shape
                and abs(np.vdot(vector, channel.vector)) > 1 - 1e-9
            ):
                return [i]
        raise ValueError(
            f"This channel does not come in through lead {lead} at the energy "
            f"{energy}. Take one from kb.channels with the same arguments."
        )
    count, index = len(basis.momenta), whole(channel)
    if index is None or not -count <= index < count:
        raise ValueError(
            f"Lead {lead} has {count} channel(s) at the energy {energy}, so channel "
            f"cannot be {channel!r}. Give an index into the result of kb.channels."
        )
    return [index]


def _sample(scatterer: Scatterer, A: Sites | None) -> Sample:
    """Return the scattering region, with the periods that `channels` refers to."""
    region, leads = scatterer.region, [each.lead for each in scatterer.leads]
    ends = ends_of(leads)
    first = scatterer.leads[ends[0].number] if ends else None
    count = own_period(first).count if isinstance(first, BuilderLead) else None
    return Sample(region.layout, region.symmetry, leads, A_sites(region, A), count)


def _through_cuts(
    current: np.ndarray, bonds: np.ndarray, periods: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Add up the bonds across each cut. A bond belongs half to each of its ends."""
    forward = periods[bonds[:, 0]] > periods[bonds[:, 1]]
    heads, tails = bonds[forward].T
    flows = current[forward, None] * (shares[heads] + shares[tails]) / 2
    through = np.zeros((periods.max(), shares.shape[1]))
    spans = periods[heads] - periods[tails]
    for step in range(spans.max(initial=0)):
        np.add.at(through, periods[tails[spans > step]] + step, flows[spans > step])
    return through


def _through_leads(
    scatterer: Scatterer,
    axis: np.ndarray,
    outflow: np.ndarray,
    periods: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Add up what passes each cut on a long hopping into the lead at either end.

    The ``outflow`` of a site is what the region brings to it and it does not absorb.
    That goes on into its lead. If it has a second lead, its part is not known.
    """
    sites = [np.unique(scatterer.region.site_of(each)) for each in scatterer.interfaces]
    outflow = np.where(
        np.bincount(np.concatenate(sites), minlength=len(periods)) > 1, np.nan, outflow
    )
    through = np.zeros((periods.max(), shares.shape[1]))
    for lead, own in zip(scatterer.leads, sites, strict=True):
        if not isinstance(lead, BuilderLead):
            continue
        along = cosine(lead.system.layout.periods[0], axis)
        at_end = (periods.max() if along > 0 else 0) in periods[own]
        metallic = isinstance(lead.system.families[0], Metal)
        if abs(along) > PARALLEL and at_end and not metallic:
            for site in own:
                cuts = slice(periods[site], None) if along > 0 else slice(periods[site])
                through[cuts] += np.sign(along) * outflow[site] * shares[site]
    return through
