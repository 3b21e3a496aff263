"""The local density of states."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real
from .._numerics import Report, Singular
from .._types import KwantSystem, Momentum, Params, Probes
from ..sweeps import SweepOptions, check_options
from ._readings import Readings
from ._task import KEYWORDS, Measurement

# For more orbitals or channels than this, the whole diagonal of G is quicker.
_FEW = 24
# A larger error, relative to the peak of a map, gets a warning.
_MAX_ERROR = 1e-6


def ldos(
    syst: KwantSystem,
    energy: ArrayLike,
    *,
    broadening: float | None = None,
    sites: Probes | None = None,
    k: Momentum | None = None,
    params: Params | None = None,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> LocalDensity:
    """Return the local density of states, as a map or as spectra at chosen sites.

    Parameters
    ----------
    syst
        A builder or a finalized system: closed, with leads, or periodic.
    energy
        A number or an array.
    broadening
        The half width η at half height of each level. A system without leads or loss
        needs one. In a device it acts on the scattering region, and not on the leads.
    sites
        Where to look: a list of sites or of their indices, a mask, site families, or
        a predicate on sites. By default everywhere.
    k
        The momentum along each of the system's periods.
    params
        The values of the parameters of the system and its leads.
    check_hermiticity
        False allows loss and gain, as in Kwant. With gain the density may be negative.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Returns
    -------
    density
        Its ``values`` have the axes of ``energy``, and then one for the sites.

    Raises
    ------
    SingularEnergyError
        If ``energy`` is one number, at a flat band of a lead, or at a level that is
        narrower than rounding. In an array such points become NaN, with one warning.

    Notes
    -----
    The density is ``-Im Tr G / π`` over the orbitals of a site, with
    ``G = 1 / (E + iη - H - Σ)``, in states per unit of energy. Without broadening
    it is that of the scattering states, as from `kwant.ldos`, which leaves out the
    states that no lead reaches. With loss, it leaves out those that never decay.

    A map comes from selected inversion, which needs no dense matrix of the whole
    system. At its extremes and some random sites it is compared with the sum rule
    that a source puts in what is absorbed or leaves by the leads.
    """
    check_options(options, others=KEYWORDS)
    energies = as_real("energy", energy)
    task = _Density(syst, broadening, sites, k, params, check_hermiticity)
    table = task.over(energies, options, len(task.indices) + 1, float)
    if (table[..., -1] > _MAX_ERROR).any():
        warnings.warn(
            f"Rounding leaves an error of about {np.nanmax(table[..., -1]):.0e} of the "
            "map's largest value. Raise the broadening, or choose a few sites.",
            RuntimeWarning,
            stacklevel=2,
        )
    values = table[..., :-1].copy()
    return LocalDensity(energies, values, task.broadening, task.indices, task.layout)


@dataclass(frozen=True, eq=False, repr=False)
class LocalDensity(Readings):
    """A local density of states. ``density[site]`` is that of one site.

    Attributes
    ----------
    energies
        The energies, in the shape in which they were given.
    values
        The states per unit of energy, by energy and site, summed over its orbitals.
    broadening
        The half width of the levels, apart from what leads and loss give them.
    indices
        The index of each of the ``sites`` in the finalized system.
    layout
        All sites of the system.
    """


class _Density(Measurement):
    """Returns the density on each site, followed by the relative error."""

    def measure(self, energy: float, report: Report) -> np.ndarray:
        error = 0.0
        if not self.broadening and self.hamiltonian.is_hermitian:
            density = self._from_leads(energy, report)
        elif len(self.orbitals) <= _FEW:
            density = self.green(energy).density_on(self.orbitals, report)
        else:
            density, error = self.green(energy).density(report)
            density = density[self.orbitals]
        return np.r_[self.by_site(density), error]

    def _from_leads(self, energy: float, report: Report) -> np.ndarray:
        """Add up the scattering states, unless G gives the same in less time."""
        assert self.scatterer
        with suppress(Singular):
            contacts = [lead.contact(energy) for lead in self.scatterer.leads]
            channels = sum(len(contact.direct) for contact in contacts)
            at_edge = any(modes.at_edge for c in contacts for modes in c.sectors)
            if not at_edge and len(self.orbitals) < min(channels, _FEW):
                return self.green(energy).density_on(self.orbitals, report)
            if not at_edge and channels > _FEW:
                return self.green(energy).density(report)[0][self.orbitals]
        leads = range(len(self.scatterer.leads))
        waves = self.scatterer.solve(energy, leads, waves=True).waves
        assert waves is not None
        return np.sum(np.abs(waves) ** 2, axis=1)[self.orbitals] / (2 * np.pi)
