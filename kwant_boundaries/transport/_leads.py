"""The leads of a device, which keep their modes until something changes."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import kwant
import numpy as np
from scipy import sparse

from ..systems._hamiltonian import Hamiltonian
from ..systems._system import System
from ._contacts import Contact, from_modes, from_selfenergy
from ._errors import BAND_EDGE, Singular
from ._modes import Modes
from ._sectors import sectors
from ._threads import blas_threads

# Relative to the hopping, how far from a band edge its limits are taken.
_BESIDE = 1e-9


class Wire:
    """The infinite wire that one or more leads are halves of."""

    def __init__(self, system: System, hamiltonian: Hamiltonian) -> None:
        self.size = system.size
        with blas_threads(self.size):
            self.sectors = sectors(*blocks(hamiltonian), system.layout)
        self._cache: tuple[float, list[tuple[Modes, Modes]]] | None = None

    def modes(self, energy: float, backward: bool) -> list[Modes]:
        """Return the modes of one half, by sector."""
        if self._cache is None or self._cache[0] != energy:
            with blas_threads(self.size):
                self._cache = energy, [each.modes(energy) for each in self.sectors]
        return [pair[backward] for pair in self._cache[1]]


class BuilderLead:
    """A lead whose sites and Hamiltonian can be read.

    ``direction`` is 1 if it points along the hinge, and -1 if against it.
    """

    def __init__(
        self, lead: Any, params: Mapping[str, Any], number: int, direction: int
    ) -> None:
        self.number, self.direction = number, direction
        names = lead.parameters or ()
        self.system = System(lead, {n: params[n] for n in names if n in params})
        offsets, sites = self.system.layout.offsets, self.system.sites
        self.size = int(offsets[len(lead.sites) - lead.cell_size])
        # Sorted sites are in the same order in any copy of a wire.
        by_site = sorted(range(len(sites)), key=sites.__getitem__)
        self.order = orbitals_of(offsets, by_site)
        self.forget()

    def forget(self) -> None:
        """Drop all that was computed."""
        self.hamiltonian: Hamiltonian | None = None
        self._half: tuple[Wire, bool, np.ndarray] | None = None
        self._contact: tuple[float, Contact] | None = None

    def update(self, params: Mapping[str, Any], others: Sequence[Any]) -> None:
        """Evaluate the lead, and share the wire of an equal one among ``others``."""
        h = self.system.hamiltonian(params)
        if self.hamiltonian and np.array_equal(h.data, self.hamiltonian.data):
            return
        self.forget()
        self.hamiltonian = h
        for other in others:
            if isinstance(other, BuilderLead) and not self._half:
                self._half = self._half_of(other)
        if not self._half:
            self._half = Wire(self.system, h), False, np.arange(h.size)

    def _half_of(self, other: BuilderLead) -> tuple[Wire, bool, np.ndarray] | None:
        """Return the wire, its direction and its orbital for each of ours, if equal."""
        assert self.hamiltonian and other.hamiltonian and other._half
        if len(self.order) != len(other.order):
            return None
        match = other.order[np.argsort(self.order)]
        cell, hop = blocks(self.hamiltonian)
        its_cell, its_hop = (h[match][:, match] for h in blocks(other.hamiltonian))
        wire, backward, orbitals = other._half
        for turned, candidate in enumerate([its_hop, its_hop.conj().T]):
            if not (cell != its_cell).nnz and not (hop != candidate).nnz:
                return wire, backward != bool(turned), orbitals[match]
        return None

    def modes(self, energy: float) -> list[Modes]:
        """Return the modes by sector, on the orbitals of this lead."""
        assert self._half
        wire, backward, orbitals = self._half
        try:
            halves = wire.modes(energy, backward)
        except Singular as cause:
            if str(cause) == BAND_EDGE and (modes := self._with_edge_closed(energy)):
                return [modes]
            raise Singular(f"lead {self.number} {cause}") from None
        return [m._replace(waves=m.waves[orbitals], v=m.v[orbitals]) for m in halves]

    def _with_edge_closed(self, energy: float) -> Modes | None:
        """Return Kwant's modes at a band edge, if the band there counts as closed.

        They give the limit from the side on which that band has no mode. Kwant may
        also fail, or return false modes, so its velocities must be that limit's.
        """
        assert self.hamiltonian and self._half
        wire, backward, _ = self._half
        cell, hop = (h.toarray() for h in blocks(self.hamiltonian))
        unit = 4.0 ** np.round(np.log2(np.abs(hop).max()) / 2)
        cell[np.diag_indices_from(cell)] -= energy
        try:
            with warnings.catch_warnings(action="ignore"):
                found = kwant.physics.modes(cell / unit, hop[:, : self.size] / unit)
        except (RuntimeError, ValueError):
            return None
        modes = _from_kwant(*found)
        for side in (-_BESIDE, _BESIDE):
            with suppress(Singular):
                beside = wire.modes(energy + side * unit, backward)
                limit = np.sort(np.concatenate([m.velocities for m in beside])) / unit
                if limit.shape == modes.velocities.shape and np.allclose(
                    np.sort(modes.velocities), limit, rtol=1e-4, atol=0
                ):
                    return modes._replace(
                        velocities=modes.velocities * unit,
                        waves=modes.waves / np.sqrt(unit),
                        v=modes.v * np.sqrt(unit),
                        at_edge=True,
                    )
        return None

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the linear system."""
        if self._contact is None or self._contact[0] != energy:
            with blas_threads(self.size):
                self._contact = energy, from_modes(self.modes(energy), self.size)
        return self._contact[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(["hamiltonian", "_half", "_contact"])


class OpaqueLead:
    """Any other lead, which is asked for its modes or its self-energy."""

    def __init__(
        self, lead: Any, params: Mapping[str, Any], number: int, size: int
    ) -> None:
        self.lead, self.number, self.size = lead, number, size
        self.fixed = self.params = dict(params)

    def update(self, params: Mapping[str, Any], others: Sequence[Any]) -> None:
        """Take note of the parameters that override those given at first."""
        self.params = {**self.fixed, **params}

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the linear system."""
        try:
            if kwant.system.is_selfenergy_lead(self.lead):
                sigma = self.lead.selfenergy(energy, (), params=self.params)
                sigma = np.atleast_2d(np.asarray(sigma, complex))
                self._check_size(len(sigma))
                return from_selfenergy(sigma, self.number)
            moving, stable = self.lead.modes(energy, (), params=self.params)
        except RuntimeError as error:
            if not any(w in str(error) for w in ("velocity", "Flat band", "modes")):
                raise
            raise Singular(
                f"lead {self.number} has a flat band or a band edge there "
                f"({str(error).rstrip('.')})"
            ) from None
        modes = _from_kwant(moving, stable)
        self._check_size(len(modes.v))
        return from_modes([modes], self.size)

    def _check_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"Lead {self.number} couples to {size} orbital(s), but the sites of "
                f"its interface have {self.size}."
            )


def _from_kwant(moving: Any, stable: Any) -> Modes:
    return Modes(
        stable.nmodes,
        moving.momenta,
        moving.velocities,
        moving.wave_functions,
        stable.vecslmbdainv,
        stable.vecs,
        np.asarray(stable.sqrt_hop),
    )


def blocks(h: Hamiltonian) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the Hamiltonian of a cell, and the hopping from it to the next."""
    shifts = h.shifts[:, 0]
    return h.matrix(h.data * (shifts == 0)), h.matrix(h.data * (shifts == -1))


def orbitals_of(offsets: np.ndarray, sites: Any) -> np.ndarray:
    """Return the orbitals of the sites with the given indices, in turn."""
    sites = np.asarray(sites, int)
    counts = np.diff(offsets)[sites]
    starts = offsets[sites] - np.cumsum(counts) + counts
    return np.repeat(starts, counts) + np.arange(counts.sum())
