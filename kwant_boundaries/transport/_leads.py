"""The leads of a device, which keep their modes until something changes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import kwant
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import check_limit
from .._numerics import (
    Contact,
    Modes,
    Singular,
    band_edges,
    blas_threads,
    from_modes,
    sectors,
    side_by_side,
)
from .._types import Params
from ..geometry import find_mirrors
from ..systems import (
    Hamiltonian,
    System,
    array_digest,
    matrix_digest,
    parameters_of,
    read_graph,
)
from ._blocks import Law, check_block, declares_law, irregular, law_parameters

_MAX_ORBITALS = 10_000
# How many more contacts a lead keeps, and how close in energy, relative to the hopping.
_KEPT, _NEAR = 6, 1e-10


class Wire:
    """The infinite wire that one or more leads are halves of."""

    def __init__(
        self, system: System, hamiltonian: Hamiltonian, law: Law | None
    ) -> None:
        self.size, mirrors = system.size, find_mirrors(system.layout)
        projectors = law.projectors if law else ()
        with blas_threads(self.size):
            self.sectors = sectors(*blocks(hamiltonian), mirrors, projectors)
        self.unit = self.sectors[0].unit
        self._edges: dict[tuple[float, float], list[float]] = {}
        self._cache: tuple[float, list[tuple[Modes, Modes]]] | None = None

    def modes(self, energy: float, backward: bool) -> list[Modes]:
        """Return the modes of one half, by sector."""
        if self._cache is None or self._cache[0] != energy:
            widths = [len(sector.cell) for sector in self.sectors]
            with side_by_side(max(widths), len(widths)) as each:
                self._cache = energy, each(lambda s: s.modes(energy), self.sectors)
        return [pair[backward] for pair in self._cache[1]]

    def edges(self, low: float, high: float) -> list[float]:
        """Return the band edges, at least those from ``low`` to ``high``."""
        if (low, high) not in self._edges:
            with blas_threads(self.size):
                found = [
                    e for each in self.sectors for e in band_edges(each, low, high)
                ]
            self._edges[low, high] = found
        return self._edges[low, high]


class BuilderLead:
    """A lead whose sites and Hamiltonian can be read.

    ``direction`` is 1 if it points along the hinge, and -1 if against it. Its
    modes respect a declared conservation law only once `split` was called.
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
        self.parameters = [*self.system.parameters, *law_parameters(lead)]
        self.fixed = params
        self.law: Law | None = None
        self.last_block = 0  # The highest one that was asked for.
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

    def split(self, block: int = 0) -> None:
        """Keep the blocks of the conservation law apart, and demand this one."""
        if declares_law(self.lead) and not self.law:
            law = Law(self.lead, self.number, self.fixed)
            law.check(*blocks(self._evaluate()))
            self.law = law
            self.forget()
        check_block(self.number, block, self.count_blocks(0.0))
        self.last_block = max(self.last_block, block)

    def count_blocks(self, energy: float) -> int:
        """Return the number of blocks that are kept apart."""
        return len(self.law.projectors) if self.law else 0

    def digest(self, energy: float) -> np.ndarray | list[np.ndarray] | None:
        """Digest the Hamiltonian as it was last evaluated, and the law if it counts."""
        assert self.hamiltonian
        found = matrix_digest(self.system, self.hamiltonian)
        if not self.law:
            return found
        return [found, array_digest(self.law.matrix @ irregular(self.system.size))]

    def update(self, params: Params, others: Sequence[object]) -> None:
        """Evaluate the lead, and share the wire of an equal one among ``others``."""
        h, law = self._evaluate(params), self.law
        if law and law_parameters(self.lead):
            law = Law(self.lead, self.number, {**self.fixed, **params})
        same_law = not law or law is self.law or law.equals(self.law, slice(None))
        if (
            same_law
            and self.hamiltonian
            and np.array_equal(h.data, self.hamiltonian.data)
        ):
            return
        if law:
            law.check(*blocks(h))
            check_block(self.number, self.last_block, len(law.projectors))
        self.forget()
        self.hamiltonian, self.law = h, law
        for other in others:
            if isinstance(other, BuilderLead) and not self._half:
                self._half = self._half_of(other)
        if not self._half:
            self._half = Wire(self.system, h, law), False, np.arange(h.size)

    def _evaluate(self, params: Params | None = None) -> Hamiltonian:
        # The system's own error would advise a keyword that does not help a lead.
        lenient = copy.copy(self.system)
        lenient.check_hermiticity = False
        h = lenient.hamiltonian(params)
        if not h.is_hermitian:
            raise ValueError(
                f"Lead {self.number} is not Hermitian. Leads stay lossless, even with "
                "check_hermiticity=False: put loss or gain in the scattering region."
            )
        return h

    def _half_of(self, other: BuilderLead) -> tuple[Wire, bool, np.ndarray] | None:
        """Return the wire, its direction and its orbital for each of ours, if equal."""
        assert self.hamiltonian and other.hamiltonian and other._half
        if len(self.order) != len(other.order):
            return None
        match = other.order[np.argsort(self.order)]
        if self.law and not self.law.equals(other.law, match):
            return None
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

    def edges(self, low: float, high: float, unit: float) -> list[float]:
        """Return the energies in a range at which the number of channels may change."""
        assert self._half
        return self._half[0].edges(low, high)

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the linear system.

        Those that a band edge calls for are kept together, for the next sample.
        """
        if energy not in self._contacts:
            first = next(iter(self._contacts), energy)
            if len(self._contacts) > _KEPT or abs(energy - first) > _NEAR * self.unit:
                self._contacts = {}
            try:
                self._contacts[energy] = from_modes(self.modes(energy), self.size)
            except Singular as cause:
                self._contacts[energy] = type(cause)(*cause.args)
        if isinstance(found := self._contacts[energy], Singular):
            raise type(found)(*found.args)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"hamiltonian": None, "_half": None, "_contacts": {}}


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
