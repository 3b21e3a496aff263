"""The leads of a device, and what each adds to the equations of the region.

There are two kinds, with the same methods. A `BuilderLead` has sites and a Hamiltonian
that can be read. We find its modes ourselves, and keep them until the energy or the
Hamiltonian changes. Two leads that are the halves of one wire share that work. An
`OpaqueLead` is anything else that Kwant takes for a lead. It is asked for its modes or
its self-energy at each energy.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import kwant
import numpy as np
from scipy import sparse

from .._checks import check_limit
from .._kwant_internals import (
    declares_law,
    is_flat_band_error,
    is_raised_by_lead_modes,
    law_parameters,
)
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
    side_by_side,
)
from .._types import Params
from ..geometry import Period, find_mirrors, wire_period
from ..systems import (
    Hamiltonian,
    System,
    array_digest,
    matrix_digest,
    orbitals_of,
    parameters_of,
    read_graph,
)
from ._blocks import Law, check_block

KwantModes = tuple[kwant.physics.PropagatingModes, kwant.physics.StabilizedModes]
#: A few numbers that change whenever a lead does. Checkpoints store them.
Digest = np.ndarray | list[np.ndarray] | None

_MAX_LEAD_ORBITALS = 10_000
# The limit on a band edge takes several energies this close, relative to the hopping.
# A lead keeps so many further contacts, which the next sample of disorder needs again.
_CLOSE_ENERGIES, _KEPT_CONTACTS = 1e-10, 6
# Relative to each element or to the hopping, two parts of a cell that differ by less
# are copies. Positions enter values such as Peierls phases, with their rounding.
_SAME_PART = 1e-11
# A self-energy comes out of an eigensolver, so it has more rounding than an element of
# a Hamiltonian, by this factor.
_SOLVER_SLACK = 1e4
# At this distance from a band edge, Kwant's absolute tolerances let it find the modes.
# It is no round number, lest it lead to another edge.
_BESIDE_EDGE = 1.37e-4


class Wire:
    """The infinite wire that one or more leads are halves of.

    It keeps the modes of the last energy, for the lead that asks second.
    """

    def __init__(
        self, system: System, hamiltonian: Hamiltonian, law: Law | None
    ) -> None:
        self.size, mirrors = system.size, find_mirrors(system.layout)
        projectors = law.projectors if law else ()
        with blas_threads(self.size):
            self.sectors = sectors(*cell_and_hopping(hamiltonian), mirrors, projectors)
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
                self._edges[low, high] = [
                    edge for each in self.sectors for edge in each.band_edges(low, high)
                ]
        return self._edges[low, high]


class _Half(NamedTuple):
    """A lead as a half of a wire, with the wire's orbital for each of its own."""

    wire: Wire
    backward: bool
    orbitals: np.ndarray


class BuilderLead:
    """A lead whose sites and Hamiltonian can be read.

    Call `update` before asking for its modes. These respect a declared conservation law
    only once `split` was called, since keeping the blocks apart may hide a mirror.

    Attributes
    ----------
    direction
        1 if it points along the hinge, and -1 if against it.
    size
        The number of orbitals of the region that it touches. They are copies of the
        first orbitals of its cell.
    hamiltonian, law
        As they were last evaluated.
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
        self._forget()

    def _forget(self) -> None:
        """Drop all that was computed."""
        self.hamiltonian: Hamiltonian | None = None
        self._half: _Half | None = None
        self._contacts: dict[float, Contact | Singular] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"hamiltonian": None, "_half": None, "_contacts": {}}

    @property
    def unit(self) -> float:
        """The size of a typical hopping."""
        assert self._half
        return self._half.wire.unit

    def split(self, block: int = 0) -> None:
        """Keep the blocks of the conservation law apart, and demand this one."""
        if declares_law(self.lead) and not self.law:
            law = Law(self.lead, self.number, self.fixed)
            law.check(*cell_and_hopping(self._evaluate()))
            self.law = law
            self._forget()
        check_block(self.number, block, self.count_blocks(0.0))
        self.last_block = max(self.last_block, block)

    def count_blocks(self, energy: float) -> int:
        """Return the number of blocks that are kept apart."""
        return len(self.law.projectors) if self.law else 0

    def digest(self, energy: float) -> Digest:
        """Digest the Hamiltonian as it was last evaluated, and the law if it counts."""
        assert self.hamiltonian
        found = matrix_digest(self.system, self.hamiltonian)
        if not self.law:
            return found
        return [found, array_digest(self.law.matrix @ _probe(self.system.size))]

    def update(self, params: Params, others: Sequence[object]) -> None:
        """Evaluate the lead, and share the wire of an equal one among ``others``."""
        h, law = self._evaluate(params), self.law
        if law and law_parameters(self.lead):
            law = Law(self.lead, self.number, {**self.fixed, **params})
        same_law = not law or law is self.law or law.equals(self.law, slice(None))
        same_h = self.hamiltonian and np.array_equal(h.data, self.hamiltonian.data)
        if same_law and same_h:
            return
        if law:
            law.check(*cell_and_hopping(h))
            check_block(self.number, self.last_block, len(law.projectors))
        self._forget()
        self.hamiltonian, self.law = h, law
        for other in others:
            if isinstance(other, BuilderLead) and not self._half:
                self._half = self._shared_half(other)
        if not self._half:
            self._half = _Half(Wire(self.system, h, law), False, np.arange(h.size))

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

    def _shared_half(self, other: BuilderLead) -> _Half | None:
        """Return this lead as a half of another's wire, if their matrices are equal."""
        assert self.hamiltonian and other.hamiltonian and other._half
        if len(self.order) != len(other.order):
            return None
        match = other.order[np.argsort(self.order)]
        if self.law and not self.law.equals(other.law, match):
            return None
        cell, hop = cell_and_hopping(self.hamiltonian)
        its_cell, its_hop = (
            h[match][:, match] for h in cell_and_hopping(other.hamiltonian)
        )
        if (cell != its_cell).nnz:
            return None
        wire, backward, orbitals = other._half
        if not (hop != its_hop).nnz:
            return _Half(wire, backward, orbitals[match])
        if not (hop != its_hop.conj().T).nnz:
            return _Half(wire, not backward, orbitals[match])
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
        return self._half.wire.edges(low, high)

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the equations of the region."""
        if energy not in self._contacts:
            first = next(iter(self._contacts), energy)
            is_far = abs(energy - first) > _CLOSE_ENERGIES * self.unit
            if is_far or len(self._contacts) > _KEPT_CONTACTS:
                self._contacts = {}
            try:
                self._contacts[energy] = from_modes(self.modes(energy), self.size)
            except Singular as cause:
                # A copy has no traceback, which would keep large matrices alive.
                self._contacts[energy] = type(cause)(*cause.args)
        if isinstance(found := self._contacts[energy], Singular):
            raise type(found)(*found.args)
        return found

    def period(self, count: int | None = None) -> Period:
        """Return the period of the wire that the lead was made from.

        For long hoppings, a cell of a lead holds ``count`` periods. If that number is
        not given or noted, it is found, and checked on the Hamiltonian.
        """
        return wire_period(read_graph(self.lead), count, self._is_symmetry)

    def orbital_images(self, period: Period) -> tuple[np.ndarray, np.ndarray]:
        """Return the image of each orbital under a period, and the cell it is in."""
        images, cells = period.images()
        system = self.system
        return orbitals_of(system.layout.offsets, images), cells.repeat(system.norbs)

    def _is_symmetry(self, period: Period) -> bool:
        """Whether a translation leaves the Hamiltonian as it is."""
        assert self.hamiltonian
        h, (images, cells) = self.hamiltonian, self.orbital_images(period)

        def by_cell(
            rows: np.ndarray, cols: np.ndarray, shifts: np.ndarray
        ) -> sparse.csr_array:
            """Put the hoppings to the cells -2 to 2 side by side."""
            indices = rows, (shifts + 2) * h.size + cols
            return sparse.csr_array((h.data, indices), (h.size, 5 * h.size))

        shifts = h.shifts[:, 0]
        before = by_cell(h.rows, h.cols, shifts)
        shifts = shifts + cells[h.cols] - cells[h.rows]
        after = by_cell(images[h.rows], images[h.cols], shifts)
        excess = abs(after - before) - _SAME_PART * abs(before)
        return bool(excess.max() <= _SAME_PART * self.unit)


class OpaqueLead:
    """A lead that shows no sites, only its modes or its self-energy.

    ``size`` is the number of orbitals of the region that it touches.
    """

    def __init__(
        self, lead: kwant.system.System, params: Params | None, number: int, size: int
    ) -> None:
        self.lead, self.number, self.size = lead, number, size
        self.parameters = getattr(lead, "parameters", None) or ()
        self.fixed = dict(params or {})
        # As from Kwant, a lead gets None if the user gave no parameters.
        self.given = self.params = None if params is None else self.fixed
        self.last_block: int | None = None  # The highest one that was asked for.

    def split(self, block: int = 0) -> None:
        """Demand a block, which only the modes at some energy can show."""
        self.last_block = max(self.last_block or 0, block)

    def count_blocks(self, energy: float) -> int:
        """Return the number of blocks that are kept apart."""
        return 0 if self.last_block is None else _count_blocks(self._modes(energy))

    def digest(self, energy: float) -> Digest:
        """Digest the self-energy, and the waves of each block if these count."""
        try:
            if found := self._modes(energy):
                sigma = found[1].selfenergy()
            else:
                sigma = self.lead.selfenergy(energy, (), params=self.params)
        except (RuntimeError, np.linalg.LinAlgError):  # The energy is singular.
            return None
        digest = array_digest(np.asarray(sigma, complex), slack=_SOLVER_SLACK)
        if self.last_block is None or not found:
            return digest
        # Σ (block + 1) |wave><wave| does not depend on the phases of the waves.
        modes = _from_kwant(*found)
        weighted = modes.waves * (np.tile(modes.blocks, 2) + 1)
        overlaps = modes.waves.conj().T @ _probe(len(weighted))
        return [digest, array_digest(weighted @ overlaps, slack=_SOLVER_SLACK)]

    def update(self, params: Params, others: Sequence[object]) -> None:
        """Take note of the parameters that override those given at first."""
        self.params = {**self.fixed, **params} if params else self.given

    def edges(self, low: float, high: float, unit: float) -> list[float]:
        """Stand in for the unknown band edges, lest a wide window miss all bands."""
        return [unit * n / 2 for n in range(-16, 17)]

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the equations of the region."""
        try:
            return self._ask(energy)._replace(checked=False)
        except (RuntimeError, ValueError) as error:
            if not is_raised_by_lead_modes(error):
                raise
            # An edge or a flat band lies at one energy. If the lead fails beside it as
            # well, its matrices are at fault, and the user gets Kwant's own error.
            self._ask(energy + _BESIDE_EDGE * max(abs(energy), 1))
            raise (Singular if is_flat_band_error(error) else NearEdge)(
                f"lead {self.number} has a flat band or a band edge there "
                f"({str(error).rstrip('.')})"
            ) from None

    def _ask(self, energy: float) -> Contact:
        found = self._modes(energy)
        if self.last_block is not None:
            check_block(self.number, self.last_block, _count_blocks(found))
        if found is None:
            sigma = self.lead.selfenergy(energy, (), params=self.params)
            sigma = np.atleast_2d(np.asarray(sigma, complex))
            self._check_size(len(sigma))
            return from_selfenergy(sigma, self.number)
        modes = _from_kwant(*found)
        if not len(modes.ahead):  # Nothing hops into this lead.
            return from_selfenergy(np.zeros((self.size,) * 2, complex), self.number)
        if np.isnan(modes.ahead).any():
            raise ValueError(f"Lead {self.number} has NaN modes. Check its matrices.")
        self._check_size(len(modes.v))
        return from_modes([modes], self.size)

    def _modes(self, energy: float) -> KwantModes | None:
        """Return the lead's modes, or None if it has a self-energy alone."""
        if kwant.system.is_selfenergy_lead(self.lead):
            return None
        try:
            return self.lead.modes(energy, (), params=self.params)
        except (NotImplementedError, ValueError) as error:
            # A lead that was precalculated without its modes raises a ValueError.
            is_frozen = isinstance(self.lead, kwant.system.PrecalculatedLead)
            lacks_modes = is_frozen or isinstance(error, NotImplementedError)
            if not (lacks_modes and hasattr(self.lead, "selfenergy")):
                raise
            return None

    def _check_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"Lead {self.number} couples to {size} orbital(s), but the sites of "
                f"its interface have {self.size}."
            )


def _count_blocks(found: KwantModes | None) -> int:
    """Count the blocks of a law. Kwant gives a lead without a law one block."""
    return len(getattr(found[0], "block_nmodes", ())) if found else 0


def _from_kwant(
    moving: kwant.physics.PropagatingModes, stable: kwant.physics.StabilizedModes
) -> Modes:
    """Return Kwant's two descriptions of the modes as one."""
    v = np.asarray(stable.sqrt_hop)
    is_slow = np.abs(moving.velocities) < SLOW_MODE * np.abs(v).max(initial=0) ** 2
    counts = getattr(moving, "block_nmodes", [stable.nmodes])
    return Modes(
        count=stable.nmodes,
        momenta=moving.momenta,
        velocities=moving.velocities,
        waves=moving.wave_functions,
        behind=stable.vecslmbdainv,
        ahead=stable.vecs,
        v=v,
        blocks=np.repeat(range(len(counts)), counts),
        at_edge=bool(is_slow.any()),
    )


def _probe(size: int) -> np.ndarray:
    """Return the irregular vector on which a digest tries the blocks of a law.

    Stored checkpoints rely on these very numbers.
    """
    return np.exp(1j * np.sqrt(np.arange(size) + 2.0) * 100)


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
        _MAX_LEAD_ORBITALS,
        "orbitals in a cell",
        "Use a narrower lead, or give its self-energy in a SelfEnergyLead.",
        bytes_each=400,
        seconds_each=1e-8 * orbitals,
        power=2,
    )


def cell_and_hopping(h: Hamiltonian) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the Hamiltonian of a cell, and the hopping from it to the next."""
    shifts = h.shifts[:, 0]
    return h.matrix(h.data * (shifts == 0)), h.matrix(h.data * (shifts == -1))
