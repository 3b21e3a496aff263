"""The electrical conductance of a junction with a superconductor.

An electron that is reflected as a hole leaves a Cooper pair behind, and carries twice
its charge. For a normal lead with ``N`` electron channels, the formula of Blonder,
Tinkham and Klapwijk is therefore

    G = N - R_ee + R_he,

in units of e²/h. Most of this module is about finding out which modes are electrons,
since a Bogoliubov-de Gennes Hamiltonian does not say.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import listing
from .._kwant_internals import declares_law
from .._numerics import components
from .._types import Device, Over, Params, Terminal
from .._warnings import AssumptionWarning, warn
from ..sweeps import SweepOptions, check_options
from ._blocks import lead_of
from ._leads import BuilderLead, cell_and_hopping
from ._scan import TOLERANCE, Scan, Transmissions
from ._scatterer import Scatterer

# An overlap of unit vectors, or a term relative to the hopping, that counts as zero.
# Kwant checks a declared symmetry ten times more closely.
_BREAKS_NO_SYMMETRY = 1e-7
# Two conductances that differ by this share are worth a warning about which is meant.
_DIFFERENT = 1e-6


def andreev_conductance(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    lead: Terminal = 0,
    electrons: int | Iterable[int] | None = None,
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return ``dI/dV`` of a normal lead on a superconductor, in units of e²/h.

    Parameters
    ----------
    device, params, temperature, over, tolerance, check_hermiticity, **options
        As in `conductance`.
    energies
        The bias ``eV`` of the normal lead. The superconductor and all other leads are
        grounded. So is whatever absorbs, if the device has loss.
    lead
        The normal lead. Its conservation law must tell electrons from holes, as
        ``conservation_law=-tau_z`` does. A pair ``(lead, block)`` names the block of
        the electrons too.
    electrons
        The block of the electrons, or several. All others are holes. Of two blocks,
        the default is the one that holds the first orbital of every site, and
        failing that, block 0.

    Returns
    -------
    conductance : float or numpy.ndarray
        ``N - R_ee + R_he``, with the axes of `conductance`.

    Warns
    -----
    UserWarning
        If the law looks like a spin rather than the charge. Also if the default is
        block 1, and block 0 would give another result: nothing in a Hamiltonian tells
        holes that come first from electrons that are numbered last.

    Examples
    --------
    A clean contact reflects each electron as a hole:

    >>> chain = kwant.lattice.chain(norbs=2)
    >>> tx, tz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> junction = kwant.Builder()
    >>> junction[chain(0)] = 0 * tz
    >>> for step, gap, law in (-1, 0, -tz), (1, 0.01, None):
    ...     symmetry = kwant.TranslationalSymmetry([step])
    ...     wire = kwant.Builder(symmetry, conservation_law=law)
    ...     wire[chain(0)], wire[chain(0), chain(1)] = gap * tx, -tz
    ...     _ = junction.attach_lead(wire)
    >>> print(kb.transport.andreev_conductance(junction, 0.001).round(3))
    2.0
    """
    check_options(options, andreev_conductance)
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    scatterer = scan.scatterer
    sources, holes = _electrons_and_holes(scatterer, lead, electrons, scan.first_energy)
    number, is_guess = lead_of(sources[0]), electrons is None and not np.ndim(lead)
    # A reading says which blocks are the electrons, and which the holes. If the guess
    # is not Kwant's habit, the opposite one is computed too, to see whether it matters.
    readings = [(sources, holes)]
    if is_guess and sources != [(number, 0)]:
        readings.append((holes, sources))

    # An electron that is not reflected as one becomes a hole, leaves by another lead
    # or is absorbed. So N - R_ee is a sum, which keeps its digits in a tunnel junction.
    others = [i for i in range(len(scatterer.leads)) if i != number]
    pairs = [(out, e) for own, rest in readings for out in rest + others for e in own]
    charges = np.zeros((len(pairs), len(readings)), int)
    for column, (own, rest) in enumerate(readings):
        for row, (out, source) in enumerate(pairs):
            if source in own:
                charges[row, column] = 2 if out in rest else 1
    found = scan.measure(Transmissions(scatterer, pairs, charges), options)
    # What is absorbed comes by source, and is added up within each reading.
    values, errors, absorbed, absorbed_errors = (
        x.reshape(*scan.shape, len(readings), x.shape[-1] // len(readings)).sum(axis=-1)
        for x in found
    )
    values, errors = values + absorbed, errors + absorbed_errors

    margin = _DIFFERENT * abs(values[..., 0]) + errors.sum(axis=-1)
    if signs := _signs_of_spin(scan, sources, is_guess):
        warn(
            f"The conservation law of lead {number} looks like a spin, not the charge: "
            f"{signs}. The result is then not the electrical conductance. Declare the "
            "charge, as in conservation_law=-tau_z. If the law is the charge already, "
            f"confirm it with electrons={np.array(sources)[:, 1].tolist()}.",
            AssumptionWarning,
        )
    elif (np.ptp(values, axis=-1) > margin).any():
        warn(
            f"Block 1 of lead {number} was taken for the electrons, since it holds the "
            "first orbital of each site. If your basis has the holes first, this is "
            "the conductance at the opposite bias. Say which is meant: electrons=1 or "
            "electrons=0.",
            AssumptionWarning,
        )
    parts = (x[..., 0] for x in (values, errors, absorbed))
    return scan.result("Andreev conductance", *parts)


def _electrons_and_holes(
    scatterer: Scatterer,
    lead: Terminal,
    electrons: int | Iterable[int] | None,
    energy: float,
) -> tuple[list[Terminal], list[Terminal]]:
    """Check the user's choice, and return the blocks of each charge as terminals."""
    if not isinstance(lead := scatterer.terminal("lead", lead), int):
        if electrons is not None:
            raise ValueError(
                "Name the electrons' block in lead or in electrons, not both."
            )
        lead, electrons = lead
    normal = scatterer.leads[lead]
    if not isinstance(normal, BuilderLead) or declares_law(normal.lead):
        normal.split()
    if (count := normal.count_blocks(energy)) < 2:
        able = [each.number for each in scatterer.leads if declares_law(each.lead)]
        hint = ""
        if set(able) - {lead}:
            hint = f" Leads that declare one: {listing(able)}; choose with lead=."
        raise ValueError(
            f"Lead {lead} has no conservation law that tells electrons from holes. A "
            "normal lead needs one, such as conservation_law=-tau_z in its builder."
            + hint
        )
    if electrons is None:
        if count > 2:
            raise ValueError(
                f"The conservation law of lead {lead} has {count} blocks. Say which of "
                "them hold the electrons, as in electrons=[0, 1]."
            )
        electrons = _first_block(normal) if isinstance(normal, BuilderLead) else 0
    named = list(electrons) if isinstance(electrons, Iterable) else [electrons]
    chosen = {scatterer.terminal("electrons", (lead, block)) for block in named}
    blocks: list[Terminal] = [(lead, block) for block in range(count)]
    is_electron = [block in chosen for block in blocks]
    if all(is_electron) or not any(is_electron):
        raise ValueError(
            f"electrons must name some of the {count} blocks of lead {lead}, and leave "
            f"the others for the holes, but is {named}."
        )
    if isinstance(normal, BuilderLead):
        _check_particle_hole(normal, is_electron)
    return [b for b in blocks if b in chosen], [b for b in blocks if b not in chosen]


def _first_block(lead: BuilderLead) -> int:
    """Return 1 if that block holds the first orbital of every site, and else 0."""
    assert lead.law
    weights = abs(lead.law.projectors[1]).power(2).sum(axis=1)
    return int(np.allclose(weights[lead.system.layout.offsets[:-1]], 1))


def _check_particle_hole(lead: BuilderLead, is_electron: list[bool]) -> None:
    """Refuse blocks that a declared symmetry does not turn into the holes."""
    assert lead.law
    if (symmetry := lead.law.particle_hole) is None:
        return
    own = [p for p, yes in zip(lead.law.projectors, is_electron, strict=True) if yes]
    overlaps = (abs(p.conj().T @ symmetry @ q.conj()).max() for p in own for q in own)
    is_half = 2 * sum(p.shape[1] for p in own) == lead.system.size
    if not is_half or max(overlaps) > _BREAKS_NO_SYMMETRY:
        raise ValueError(
            f"The particle-hole symmetry of lead {lead.number} does not exchange the "
            f"block(s) {listing(np.flatnonzero(is_electron))} with the others, so "
            "these are not the electrons. Declare the charge as a conservation law, "
            "and name its blocks with electrons=."
        )


def _signs_of_spin(scan: Scan, sources: list[Terminal], is_guess: bool) -> str:
    """Say why the blocks taken for the electrons seem to be one spin, if they do.

    Particle-hole symmetry reverses spin and charge alike, so it cannot tell them apart.
    But the block of one spin holds an electron and a hole, which a normal lead does not
    couple. That leaves two signs. Their hoppings are opposite. And the pairing couples
    them to each other, but not to the other block. Each sign can also occur with the
    true charge, so a choice that the user made is questioned only if both do.
    """
    scatterer = scan.scatterer
    lead = scatterer.leads[lead_of(sources[0])]
    if not isinstance(lead, BuilderLead) or not lead.size:
        return ""
    scatterer.update(scan.changes[0])
    assert lead.law and lead.hamiltonian
    projectors = lead.law.projectors
    basis = sparse.csr_array(sparse.hstack(projectors))
    is_electron = np.repeat(
        [(lead.number, n) in sources for n in range(len(projectors))],
        [p.shape[1] for p in projectors],
    )

    # Find the uncoupled parts of the lead that meet on its first site.
    cell, hop = (basis.conj().T @ h @ basis for h in cell_and_hopping(lead.hamiltonian))
    rows, cols = (abs(cell) + abs(hop) > _BREAKS_NO_SYMMETRY * lead.unit).nonzero()
    part = components(rows, cols, len(is_electron))[1]
    first_site = abs(basis[: lead.system.norbs[0]].toarray())
    on_site = first_site.any(axis=0)
    parts = np.unique(part[on_site & is_electron])
    if len(parts) < 2:
        return ""

    signs = []
    hoppings = np.bincount(part, hop.diagonal().real)[parts] / lead.unit
    if hoppings.min() < -_BREAKS_NO_SYMMETRY and hoppings.max() > _BREAKS_NO_SYMMETRY:
        signs.append(
            "the block taken for the electrons has two bands with opposite hoppings, "
            "as an electron and a hole do"
        )
    # The region is looked at only if each orbital lies in one block. A sweep may well
    # start or end without pairing, so both of its ends must agree.
    weights = np.linalg.norm(first_site[:, is_electron], axis=1)
    if np.allclose(weights, weights.round()) and all(
        _pairs_within(scatterer, lead, weights > 0.5, change)
        for change in (scan.changes[0], scan.changes[-1])
    ):
        signs.append(
            "the device couples bands within the block taken for the electrons, but "
            "nothing turns them into the holes"
        )
    return ", and ".join(signs) if len(signs) >= (1 if is_guess else 2) else ""


def _pairs_within(
    scatterer: Scatterer, normal: BuilderLead, chosen: np.ndarray, params: Params
) -> bool:
    """Whether the whole device joins the ``chosen`` orbitals, and only these.

    ``chosen`` marks orbitals of the first site that the ``normal`` lead touches.
    """
    scatterer.update(params)
    h = scatterer.region.hamiltonian(params)
    bonds, size = [np.c_[h.rows, h.cols][h.data != 0]], h.size
    for lead, interface in zip(scatterer.leads, scatterer.interfaces, strict=True):
        if not isinstance(lead, BuilderLead):
            return False  # It may be the superconductor.
        assert lead.hamiltonian
        # One cell stands for the whole lead. Its first orbitals are the interface.
        h = lead.hamiltonian
        bonds.append(size + np.c_[h.rows, h.cols][h.data != 0])
        bonds.append(np.c_[interface, size + np.arange(len(interface))])
        size += h.size
    rows, cols = np.concatenate(bonds).T
    part = components(rows, cols, size)[1]
    own = part[scatterer.interfaces[normal.number][: len(chosen)]]
    return len(set(own[chosen])) == 1 and own[chosen][0] not in own[~chosen]
