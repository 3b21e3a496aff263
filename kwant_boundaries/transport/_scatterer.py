"""A device, read once and then solved at any energy and parameters."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import kwant
import numpy as np
from kwant.builder import InfiniteSystem
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import as_params, as_real
from .._numerics import (
    Contact,
    LinearSystem,
    NearEdge,
    absorber_of,
    edge_offsets,
    limit_at_edge,
    typical_hopping,
)
from .._types import Device, Params, Terminal
from ..geometry import direction
from ..sweeps import check_options, fraction_bar
from ..systems import Hamiltonian, System, matrix_digest
from ._blocks import as_terminal, belongs, declares_law, lead_number, lead_of
from ._errors import at_energy
from ._leads import BuilderLead, check_widths, orbitals_of
from ._opaque import OpaqueLead

# A device of so few orbitals is solved before a progress bar would appear.
_QUICK = 500
# The share of the time that the modes of the leads usually take.
_LEADS = 0.4


class Scattering(NamedTuple):
    """The outcome for the modes that come in through some leads, one per column."""

    amplitudes: list[np.ndarray]  # By outgoing lead.
    waves: np.ndarray | None
    lead_of: np.ndarray
    energy: float  # On a band edge, one just beside it.
    contacts: list[Contact]
    absorber: sparse.csr_array | None = None  # Unless the region is Hermitian.

    def submatrix(self, out: Terminal, source: Terminal) -> np.ndarray:
        """Return the amplitudes to go from one lead, or block, to another."""
        i, j = lead_of(out), lead_of(source)
        matrix = self.amplitudes[i][:, self.lead_of == j]
        if not isinstance(out, int):
            matrix = matrix[belongs(self.contacts[i].blocks, out)]
        if not isinstance(source, int):
            matrix = matrix[:, belongs(self.contacts[j].blocks, source)]
        return matrix

    def transmission(self, out: Terminal, source: Terminal) -> float:
        """Return the total probability for that."""
        return float(np.sum(np.abs(self.submatrix(out, source)) ** 2))

    def waves_from(self, source: Terminal) -> np.ndarray:
        """Return the wave functions of the modes of one lead, or block."""
        assert self.waves is not None
        own = np.flatnonzero(self.lead_of == lead_of(source))
        return self.waves[
            :, own[belongs(self.contacts[lead_of(source)].blocks, source)]
        ]

    def absorbed(self, waves: np.ndarray) -> np.ndarray:
        """Return the current that each of some waves loses, by orbital."""
        if self.absorber is None:
            return np.zeros(waves.shape)
        return (waves.conj() * (self.absorber @ waves)).real


class Scatterer:
    """A scattering region with its leads. Only the region may have loss or gain."""

    def __init__(
        self, device: Device, params: Params | None, check_hermiticity: bool = True
    ) -> None:
        given, params = params, as_params(params)
        leads = finalized_leads(device)
        self.region = System(
            device, params, with_leads=True, check_hermiticity=check_hermiticity
        )
        self.interfaces = [
            orbitals_of(self.region.layout.offsets, sites)
            for sites in _interfaces(device, self.region)
        ]
        self.leads = [
            BuilderLead(lead, params, i, direction(leads, i))
            if type(lead) is InfiniteSystem
            else OpaqueLead(lead, given, i, len(self.interfaces[i]))
            for i, lead in enumerate(leads)
        ]
        self.parameters = set(self.region.parameters).union(
            *(lead.parameters for lead in self.leads)
        )
        # A lead of the user's own class need not tell what it takes.
        self.hides_parameters = any(
            isinstance(each, OpaqueLead)
            and getattr(each.lead, "parameters", None) is None
            for each in self.leads
        )
        self.hamiltonian: Hamiltonian | None = None  # The last one that was solved.
        self._cache: LinearSystem | None = None
        self._bar: Callable[[float], object] | None = None

    @contextmanager
    def showing(self, progress: bool | None) -> Iterator[None]:
        """Show how far one call of `solve` has come, as sweeps do."""
        check_options({"progress": progress})
        with fraction_bar(progress, is_short=self.region.size < _QUICK) as self._bar:
            yield
        self._bar = None

    def _report(self, fraction: float) -> None:
        """Take note that the leads are solved, and this much of the region."""
        if self._bar:
            self._bar(_LEADS + (1 - _LEADS) * fraction)

    def lead_number(self, name: str, value: object) -> int:
        """Check the user's choice of a lead."""
        return lead_number(name, value, len(self.leads))

    def terminal(self, name: str, value: object) -> Terminal:
        """Check the user's choice of a lead or a block, and prepare the lead for it."""
        terminal = as_terminal(name, value, len(self.leads))
        if isinstance(terminal, int):
            return terminal
        lead, block = self.leads[terminal[0]], terminal[1]
        if block or not isinstance(lead, BuilderLead) or declares_law(lead.lead):
            lead.split(block)
            return terminal
        # As in Kwant, a lead without a law is one block. The law may be forgotten.
        has_laws = any(declares_law(each.lead) for each in self.leads)
        if not has_laws and lead.system.norbs.max() > 1:
            warnings.warn(
                f"No lead declares a conservation law, so {terminal} stands for all "
                f"orbitals of lead {lead.number}. To tell them apart, give its builder "
                "a conservation_law.",
                stacklevel=4,
            )
        return lead.number

    def lead_pair(
        self, name: str, value: Sequence[Terminal]
    ) -> tuple[Terminal, Terminal]:
        """Check the user's choice of two of these."""
        if not np.iterable(value) or len(value := tuple(value)) != 2:
            raise ValueError(
                f"{name} must be a pair of lead numbers, or of (lead, block) pairs, "
                f"not {value!r}."
            )
        return self.terminal(name, value[0]), self.terminal(name, value[1])

    def terminals(self, energy: float) -> list[Terminal]:
        """List the leads, with the blocks in place of those that are split."""
        found: list[Terminal] = []
        for i, lead in enumerate(self.leads):
            found += [(i, block) for block in range(lead.count_blocks(energy))] or [i]
        return found

    def label_modes(self, *terminals: Terminal) -> None:
        """Split these leads if they declare a law. Like Kwant, warn of a bad one."""
        for number in sorted(set(map(lead_of, terminals))):
            lead = self.leads[number]
            if isinstance(lead, BuilderLead) and declares_law(lead.lead):
                try:
                    lead.split()
                except ValueError as error:
                    text = f"{error} The channels are given without blocks."
                    warnings.warn(text, RuntimeWarning, stacklevel=4)

    def check_energies(self, energies: np.ndarray) -> None:
        """Refuse several energies if a lead is right at only one."""
        for lead in self.leads:
            frozen = isinstance(lead.lead, kwant.system.PrecalculatedLead)
            if frozen and len(np.unique(energies)) > 1:
                raise ValueError(
                    f"Lead {lead.number} was precalculated at one energy, so it would "
                    "be wrong at the others. Pass the device as it was before "
                    "precalculate."
                )

    def digest(self, h: Hamiltonian | None, energy: float) -> list[object]:
        """Digest ``h``, and the leads as they were last evaluated."""
        assert h
        leads = [lead.digest(energy) for lead in self.leads]
        return [matrix_digest(self.region, h), *leads]

    def update(self, params: Params) -> None:
        """Evaluate the leads, with ``params`` overriding those given at first."""
        for i, lead in enumerate(self.leads):
            lead.update(params, self.leads[:i])

    def solve(
        self,
        energy: float,
        sources: Sequence[int],
        params: Params | None = None,
        *,
        waves: bool = False,
    ) -> Scattering:
        """Scatter the modes of the leads ``sources``, with ``params`` overriding.

        ``waves`` asks for the wave functions as well.
        """
        h = self.hamiltonian = self.region.hamiltonian(params)
        self.update(params or {})

        def contacts_at(offset: float) -> list[Contact]:
            return [lead.contact(energy + offset) for lead in self.leads]

        def count(offset: float) -> int:
            return sum(len(contact.direct) for contact in contacts_at(offset))

        def solve(offset: float) -> Scattering:
            return self._scatter(
                h, energy + offset, contacts_at(offset), sources, waves
            )

        def transmissions(result: Scattering) -> np.ndarray:
            ends = self.terminals(result.energy)
            pairs = itertools.product(ends, [e for e in ends if lead_of(e) in sources])
            return np.array([result.transmission(i, j) * (i != j) for i, j in pairs])

        with at_energy(energy):
            try:
                return solve(0.0)
            except NearEdge as cause:
                steps = edge_offsets(energy, self.unit(h))
                return limit_at_edge(solve, count, transmissions, steps, cause)

    def _scatter(
        self,
        h: Hamiltonian,
        energy: float,
        contacts: list[Contact],
        sources: Sequence[int],
        waves: bool,
    ) -> Scattering:
        self._report(0)
        sizes = [len(contact.matrix) for contact in contacts]
        if self._cache is None or self._cache.sizes != sizes:
            self._cache = LinearSystem(h.size, h.rows, h.cols, self.interfaces, sizes)
        absorber = None if h.is_hermitian else absorber_of(h.matrix(h.data))
        columns, x = self._cache.scatter(
            h.data, energy, contacts, sources, waves, absorber, self._report
        )
        counts = np.array([len(contact.direct) for contact in contacts])
        origins = np.repeat(sources, counts[list(sources)])
        amplitudes = np.split(columns, np.cumsum(counts)[:-1])
        return Scattering(amplitudes, x, origins, energy, contacts, absorber)

    def unit(self, h: Hamiltonian) -> float:
        """Return the typical hopping of the leads, or failing that, of the region."""
        units = [lead.unit for lead in self.leads if isinstance(lead, BuilderLead)]
        return min(units) if units else typical_hopping(h.matrix(h.data))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"hamiltonian": None, "_cache": None, "_bar": None}


def finalized_leads(device: Device) -> list[kwant.system.System]:
    """Return the leads of a builder or a finalized system, ready to be read."""
    if not isinstance(
        device, kwant.Builder | kwant.system.FiniteSystem | InfiniteSystem
    ):
        hint = " Call its device(shape, length)." if hasattr(device, "template") else ""
        raise TypeError(
            "Expected a kwant.Builder with leads, or a finalized one, not "
            f"{type(device).__name__}.{hint}"
        )
    if not getattr(device, "leads", None):
        raise ValueError(
            "The system has no leads. Make a device with model.device(shape, length) "
            "or kb.attach_leads(wire, length)."
        )
    check_widths(device.leads)
    if isinstance(device, kwant.Builder):
        return [lead.finalized() for lead in device.leads]
    return list(device.leads)


def _interfaces(device: Device, region: System) -> list[ArrayLike]:
    if not isinstance(device, kwant.Builder):
        return list(device.lead_interfaces)
    index = {site: i for i, site in enumerate(region.sites)}
    for number, lead in enumerate(device.leads):
        if missing := [site for site in lead.interface if site not in index]:
            raise ValueError(
                f"Lead {number} is attached to {missing[0]}, which is no longer in "
                "the scattering region. Keep the sites next to a lead."
            )
    return [[index[site] for site in lead.interface] for lead in device.leads]


def as_energy(energy: object) -> float:
    """Return the one energy that the user gave."""
    value = as_real("energy", energy)
    if value.ndim:
        raise ValueError(f"energy must be a single number, not {energy!r}.")
    return float(value)
