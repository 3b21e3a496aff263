"""The electrical conductance of a junction with a superconductor."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import listing
from .._types import Device, Over, Params, Terminal
from ..sweeps import SweepOptions, check_options
from ._blocks import declares_law, lead_of
from ._leads import BuilderLead
from ._scan import KEYWORDS, TOLERANCE, Scan
from ._scatterer import Scatterer
from ._sweeping import Transmissions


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
    """Return ``N - R_ee + R_he`` of a normal lead, in units of e²/h.

    This is ``dI/dV`` at the bias ``eV = energy``, with the superconductor and all
    other leads grounded. So is whatever absorbs, if the device has loss.

    Parameters
    ----------
    device, energies, params, temperature, over, tolerance, check_hermiticity, **options
        As in `conductance`.
    lead
        The normal lead. Its conservation law must tell electrons from holes, as
        ``conservation_law=-tau_z`` does. A pair ``(lead, block)`` names the block of
        the electrons too.
    electrons
        The block of the electrons, or several. All others are holes. Of two blocks,
        the default is the one that holds the first orbital of every site, and
        failing that, block 0.

    Warns
    -----
    UserWarning
        If that default is block 1, and block 0 would give another result. Nothing in
        a Hamiltonian tells holes that come first from electrons that are numbered last.
    """
    check_options(options, others=[*KEYWORDS, "lead", "electrons"])
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    scatterer = scan.scatterer
    sources, holes = _electrons_and_holes(scatterer, lead, electrons, scan.first_energy)
    number, readings = lead_of(sources[0]), [(sources, holes)]
    if electrons is None and not np.ndim(lead) and sources != [(number, 0)]:
        readings.append((holes, sources))
    others = [i for i in range(len(scatterer.leads)) if i != number]
    # An electron that is not reflected as one becomes a hole, leaves by another lead
    # or is absorbed. So N - R_ee is a sum, which keeps its digits in a tunnel junction.
    pairs = [(out, e) for own, rest in readings for out in rest + others for e in own]
    charges = np.array(
        [
            [(e in own) * (1 + (out in rest)) for own, rest in readings]
            for out, e in pairs
        ]
    )
    found = scan.measure(Transmissions(scatterer, pairs, charges), options)
    values, errors, absorbed, uncertain = (
        x.reshape(*scan.shape, len(readings), x.shape[-1] // len(readings)).sum(axis=-1)
        for x in found
    )
    values, errors = values + absorbed, errors + uncertain
    if (np.ptp(values, axis=-1) > 1e-6 * abs(values[..., 0]) + errors.sum(-1)).any():
        warnings.warn(
            f"Block 1 of lead {number} was taken for the electrons, since it holds the "
            "first orbital of each site. If your basis has the holes first, this is "
            "the conductance at the opposite bias. Say which is meant: electrons=1 or "
            "electrons=0.",
            stacklevel=2,
        )
    parts = (x[..., 0] for x in (values, errors, absorbed))
    return scan.result("Andreev conductance", *parts)


def _electrons_and_holes(
    scatterer: Scatterer,
    lead: Terminal,
    electrons: int | Iterable[int] | None,
    energy: float,
) -> tuple[list[Terminal], list[Terminal]]:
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
        hint = f" Leads that declare one: {listing(able)}; choose with lead=."
        raise ValueError(
            f"Lead {lead} has no conservation law that tells electrons from holes. A "
            "normal lead needs one, such as conservation_law=-tau_z in its builder."
            + hint
            * bool(set(able) - {lead})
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
    is_electron = [(lead, block) in chosen for block in range(count)]
    if all(is_electron) or not any(is_electron):
        raise ValueError(
            f"electrons must name some of the {count} blocks of lead {lead}, and leave "
            f"the others for the holes, but is {named}."
        )
    if isinstance(normal, BuilderLead):
        _check_partners(normal, is_electron)
    blocks: list[Terminal] = [(lead, block) for block in range(count)]
    return [b for b in blocks if b in chosen], [b for b in blocks if b not in chosen]


def _first_block(lead: BuilderLead) -> int:
    """Return 1 if that block holds the first orbital of every site, and else 0."""
    assert lead.law
    weights = abs(lead.law.projectors[1]).power(2).sum(axis=1)
    return int(np.allclose(weights[lead.system.layout.offsets[:-1]], 1))


def _check_partners(lead: BuilderLead, is_electron: list[bool]) -> None:
    """Refuse blocks that a declared symmetry does not turn into the holes."""
    assert lead.law
    if (symmetry := lead.law.particle_hole) is None:
        return
    own = [p for p, yes in zip(lead.law.projectors, is_electron, strict=True) if yes]
    stays = any(
        abs(p.conj().T @ symmetry @ q.conj()).max() > 1e-7 for p in own for q in own
    )
    if stays or 2 * sum(p.shape[1] for p in own) != lead.system.size:
        raise ValueError(
            f"The particle-hole symmetry of lead {lead.number} does not exchange the "
            f"block(s) {listing(np.flatnonzero(is_electron))} with the others, so "
            "these are not the electrons. Declare the charge as a conservation law, "
            "and name its blocks with electrons=."
        )
