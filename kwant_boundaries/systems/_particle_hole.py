"""The particle-hole symmetry that a system or its leads declare."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import kwant
import numpy as np
from kwant.builder import BuilderLead, FiniteSystem, InfiniteSystem, Site
from numpy.typing import ArrayLike

from .._types import KwantSystem, KwantValue
from ._values import tried

GIVE_THE_CHARGE = (
    "Give add_disorder and add_gate the charge of the orbitals, such as "
    "matrix=np.diag([1, -1]). If no orbital is a hole, set particle_hole to None, in "
    "the leads too."
)
# Kwant's own tolerance for a declared symmetry.
_SYMMETRY = 1e-8


def declares_particle_hole(syst: KwantSystem) -> bool:
    """Whether a system or one of its leads does, finalized or not."""
    return any(_declarations(syst))


def breaks_particle_hole(
    syst: KwantSystem, sites: Sequence[Site], matrix: ArrayLike
) -> Site | None:
    """Return one of ``sites`` on which the energy ``matrix`` would break it."""
    energy = np.asarray(matrix)
    for declared, own in _declarations(syst):
        families = {site.family for site in own}
        chosen = [site for site in sites if site.family in families]
        if not callable(declared):
            chosen = list({site.family: site for site in chosen}.values())
        for site in chosen:
            value = (
                declared.get(site.family) if isinstance(declared, Mapping) else declared
            )
            p = tried(value, site)
            if p is None or p.shape != energy.shape:
                continue
            excess = p @ energy.conj() @ p.conj().T + energy
            if np.abs(excess).max() > _SYMMETRY * np.abs(energy).max():
                return site
    return None


def _declarations(syst: KwantSystem) -> Iterator[tuple[KwantValue, Sequence[Site]]]:
    """Yield the system's own symmetry, or else those of its leads, with the sites."""
    if isinstance(syst, BuilderLead):
        syst = syst.builder
    if isinstance(syst, kwant.Builder) and syst.particle_hole is not None:
        yield syst.particle_hole, syst.sites()
    elif isinstance(syst, FiniteSystem | InfiniteSystem) and syst._symmetries[1]:
        # Kwant's operator wraps a function or a dict, so that it takes an index.
        value = syst._symmetries[1].onsite
        yield getattr(value, "onsite", value), syst.sites
    else:
        for lead in getattr(syst, "leads", ()):
            yield from _declarations(lead)
