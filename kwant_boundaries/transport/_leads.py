"""The leads of a device, which keep their modes until something changes."""

from __future__ import annotations

import traceback
from collections.abc import Sequence
from typing import Any

import kwant
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import check_limit
from .._numerics import (
    SLOW_MODE,
    Contact,
    Modes,
    NearEdge,
    Singular,
    blas_threads,
    from_modes,
    from_selfenergy,
    sectors,
)
from .._types import Params
from ..geometry import find_mirrors
from ..systems import Hamiltonian, System, parameters_of, read_graph

_MAX_ORBITALS = 10_000
# How many more contacts a lead keeps, and how close in energy, relative to the hopping.
_KEPT, _NEAR = 6, 1e-10


class Wire:
    """The infinite wire that one or more leads are halves of."""

    def __init__(self, system: System, hamiltonian: Hamiltonian) -> None:
        self.size = system.size
        with blas_threads(self.size):
            self.sectors = sectors(*blocks(hamiltonian), find_mirrors(system.layout))
        self.unit = self.sectors[0].unit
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
        self, lead: kwant.system.System, params: Params, number: int, direction: int
    ) -> None:
        self.lead, self.number, self.direction = lead, number, direction
        names = lead.parameters
        if names is None:  # Kwant lists none if a function has a default argument.
            names = parameters_of(read_graph(lead))
        self.system = System(lead, {n: params[n] for n in names if n in params})
        _check_width(number, self.system.size)
        self.parameters = self.system.parameters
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
        self._contacts: dict[float, Contact | Singular] = {}

    @property
    def unit(self) -> float:
        """The size of a typical hopping."""
        assert self._half
        return self._half[0].unit

    def update(self, params: Params, others: Sequence[object]) -> None:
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
            raise type(cause)(f"lead {self.number} {cause}") from None
        return [m._replace(waves=m.waves[orbitals], v=m.v[orbitals]) for m in halves]

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the linear system.

        Those that a band edge calls for are kept together, for the next sample.
        """
        if energy not in self._contacts:
            first = next(iter(self._contacts), energy)
            if len(self._contacts) > _KEPT or abs(energy - first) > _NEAR * self.unit:
                self._contacts = {}
            try:
                with blas_threads(self.size):
                    self._contacts[energy] = from_modes(self.modes(energy), self.size)
            except Singular as cause:
                self._contacts[energy] = type(cause)(*cause.args)
        if isinstance(found := self._contacts[energy], Singular):
            raise type(found)(*found.args)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"hamiltonian": None, "_half": None, "_contacts": {}}


class OpaqueLead:
    """Any other lead, which is asked for its modes or its self-energy."""

    def __init__(
        self, lead: kwant.system.System, params: Params | None, number: int, size: int
    ) -> None:
        self.lead, self.number, self.size = lead, number, size
        self.parameters = getattr(lead, "parameters", None) or ()
        self.fixed = dict(params or {})
        # As from Kwant, a lead gets None if the user gave no parameters.
        self.given = self.params = None if params is None else self.fixed

    def update(self, params: Params, others: Sequence[object]) -> None:
        """Take note of the parameters that override those given at first."""
        self.params = {**self.fixed, **params} if params else self.given

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the linear system."""
        try:
            return self._ask(energy)._replace(checked=False)
        except (RuntimeError, ValueError) as error:
            if not _raised_by_modes(error):
                raise
            kind = Singular if "Flat band" in str(error) else NearEdge
            raise kind(
                f"lead {self.number} has a flat band or a band edge there "
                f"({str(error).rstrip('.')})"
            ) from None

    def _ask(self, energy: float) -> Contact:
        if (found := self._modes(energy)) is None:
            sigma = self.lead.selfenergy(energy, (), params=self.params)
            sigma = np.atleast_2d(np.asarray(sigma, complex))
            self._check_size(len(sigma))
            return from_selfenergy(sigma, self.number)
        modes = _from_kwant(*found)
        if not len(modes.ahead):  # Nothing hops into this lead.
            return from_selfenergy(np.zeros((self.size,) * 2, complex), self.number)
        self._check_size(len(modes.v))
        return from_modes([modes], self.size)

    def _modes(
        self, energy: float
    ) -> tuple[kwant.physics.PropagatingModes, kwant.physics.StabilizedModes] | None:
        """Return the lead's modes, or None if it has a self-energy alone."""
        if kwant.system.is_selfenergy_lead(self.lead):
            return None
        try:
            return self.lead.modes(energy, (), params=self.params)
        except (NotImplementedError, ValueError) as error:
            frozen = isinstance(self.lead, kwant.system.PrecalculatedLead)
            lacking = frozen or isinstance(error, NotImplementedError)
            if not (lacking and hasattr(self.lead, "selfenergy")):
                raise
            return None

    def _check_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"Lead {self.number} couples to {size} orbital(s), but the sites of "
                f"its interface have {self.size}."
            )


def check_widths(leads: Sequence[kwant.system.System]) -> None:
    """Refuse a lead that is too wide, before anything is finalized or evaluated."""
    for number, lead in enumerate(leads):
        if isinstance(lead, kwant.builder.BuilderLead):
            sites = lead.builder.sites()
        elif type(lead) is kwant.builder.InfiniteSystem:
            sites = lead.sites[: lead.cell_size]
        else:
            continue
        _check_width(number, sum(site.family.norbs or 1 for site in sites))


def _check_width(number: int, orbitals: int) -> None:
    check_limit(
        f"Lead {number}",
        orbitals,
        _MAX_ORBITALS,
        "orbitals in a cell",
        "Use a narrower lead, or give its self-energy in a SelfEnergyLead.",
        bytes_each=400,
        seconds_each=1e-8 * orbitals,
        power=2,
    )


def _raised_by_modes(error: Exception) -> bool:
    """Whether an error comes from Kwant's search for modes, whatever its words."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(f.f_globals is vars(kwant.physics.leads) for f, _ in frames)


def _from_kwant(
    moving: kwant.physics.PropagatingModes, stable: kwant.physics.StabilizedModes
) -> Modes:
    v = np.asarray(stable.sqrt_hop)
    slow = np.abs(moving.velocities) < SLOW_MODE * np.abs(v).max(initial=0) ** 2
    return Modes(
        stable.nmodes,
        moving.momenta,
        moving.velocities,
        moving.wave_functions,
        stable.vecslmbdainv,
        stable.vecs,
        v,
        bool(slow.any()),
    )


def blocks(h: Hamiltonian) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the Hamiltonian of a cell, and the hopping from it to the next."""
    shifts = h.shifts[:, 0]
    return h.matrix(h.data * (shifts == 0)), h.matrix(h.data * (shifts == -1))


def orbitals_of(offsets: np.ndarray, sites: ArrayLike) -> np.ndarray:
    """Return the orbitals of the sites with the given indices, in turn."""
    sites = np.asarray(sites, int)
    counts = np.diff(offsets)[sites]
    starts = offsets[sites] - np.cumsum(counts) + counts
    return np.repeat(starts, counts) + np.arange(counts.sum())
