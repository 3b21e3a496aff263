"""A device, read once and then solved at any energy and parameters.

`Scatterer` stands between the user's Kwant system and the arrays of
`_numerics.scattering`. It checks the terminals that a user names, evaluates the region
and the leads, and gives the failures of the solver the words that a user needs.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import kwant
import numpy as np
from kwant.builder import InfiniteSystem
from scipy import sparse

from .._checks import as_params, as_real, listing
from .._kwant_internals import declares_law
from .._numerics import (
    Contact,
    Lasing,
    LinearSystem,
    NearEdge,
    Singular,
    absorber_of,
    edge_offsets,
    growing_mode,
    limit_at_edge,
    typical_hopping,
)
from .._progress import fraction_bar
from .._types import Device, Params, Terminal
from .._warnings import AssumptionWarning, IncompleteWarning, ValidityWarning, warn
from ..geometry import direction
from ..sweeps import check_options
from ..systems import (
    Hamiltonian,
    System,
    interface_sites,
    matrix_digest,
    orbitals_of,
    site_name,
)
from ._blocks import as_lead_number, as_terminal, belongs, lead_of
from ._leads import BuilderLead, OpaqueLead, check_widths

# A device of fewer orbitals is solved before a progress bar would appear.
_QUICK_DEVICE = 500
# The share of the time that the modes of the leads usually take.
_SHARE_OF_LEADS = 0.4
# The number of energies that a warning lists.
LISTED = 8


class SingularEnergyError(RuntimeError, ValueError):
    """Scattering is not defined at this energy, as at a flat band of a lead.

    Kwant raises `RuntimeError` for these. A function that is given several energies
    returns NaN at such a one instead, and warns.

    Examples
    --------
    >>> model = kb.models.kagome_chern()
    >>> try:
    ...     kb.conductance(model.device(3, length=2), 0, params=model.params)
    ... except kb.transport.SingularEnergyError as error:
    ...     print(error)
    Transport is not defined at the energy 0.0: lead 0 has a flat band there, ...
    """


class LasingThresholdError(SingularEnergyError):
    """The scattering matrix has a pole, so no integral over this energy converges."""


class Scattering(NamedTuple):
    """The outcome for the modes that come in through some leads, one in each column.

    Attributes
    ----------
    amplitudes
        The rows of the scattering matrix, for each outgoing lead.
    waves
        The wave functions in the region, if they were computed.
    origins
        The lead that each column comes in through.
    energy
        The energy that was solved. On a band edge, it is one just beside it.
    contacts
        The leads at that energy, whose modes the amplitudes refer to.
    absorber
        ``Γ = i (H - H†)``, or None if the region is Hermitian.
    """

    amplitudes: list[np.ndarray]
    waves: np.ndarray | None
    origins: np.ndarray
    energy: float
    contacts: list[Contact]
    absorber: sparse.csr_array | None = None

    def submatrix(self, out: Terminal, source: Terminal) -> np.ndarray:
        """Return the amplitudes to go from one terminal to another."""
        i, j = lead_of(out), lead_of(source)
        matrix = self.amplitudes[i][:, self.origins == j]
        if not isinstance(out, int):
            matrix = matrix[belongs(self.contacts[i].blocks, out)]
        if not isinstance(source, int):
            matrix = matrix[:, belongs(self.contacts[j].blocks, source)]
        return matrix

    def transmission(self, out: Terminal, source: Terminal) -> float:
        """Return the total probability to go from one terminal to another."""
        return float(np.sum(np.abs(self.submatrix(out, source)) ** 2))

    def waves_from(self, source: Terminal) -> np.ndarray:
        """Return the wave functions of the modes of one terminal."""
        assert self.waves is not None
        lead = lead_of(source)
        columns = np.flatnonzero(self.origins == lead)
        return self.waves[:, columns[belongs(self.contacts[lead].blocks, source)]]

    def absorbed(self, waves: np.ndarray) -> np.ndarray:
        """Return the current that each of some waves loses, by orbital."""
        if self.absorber is None:
            return np.zeros(waves.shape)
        return (waves.conj() * (self.absorber @ waves)).real


class Scatterer:
    """A scattering region with its leads. Only the region may have loss or gain.

    The arguments are those of `System`.

    Attributes
    ----------
    region, leads
        The two parts of the device.
    interfaces
        The orbitals of the region that each lead touches.
    parameters, hides_parameters
        The names of the parameters, and whether a lead may take further ones.
    hamiltonian
        That of the region, as it was last solved.
    """

    def __init__(
        self,
        device: Device,
        params: Params | None,
        check_hermiticity: bool = True,
        swept: Sequence[str] = (),
    ) -> None:
        given, params = params, as_params(params)
        leads = _finalized_leads(device)
        self.region = System(
            device,
            params,
            with_leads=True,
            check_hermiticity=check_hermiticity,
            swept=swept,
        )
        self.interfaces = [
            orbitals_of(self.region.layout.offsets, sites)
            for sites in interface_sites(device, self.region)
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
        self.hamiltonian: Hamiltonian | None = None
        self._linear: LinearSystem | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"hamiltonian": None, "_linear": None}

    @property
    def is_quick(self) -> bool:
        """Whether one energy takes too little time for a progress bar."""
        return self.region.size < _QUICK_DEVICE

    def unit(self, h: Hamiltonian) -> float:
        """Return the typical hopping of the leads, or failing that, of the region."""
        units = [lead.unit for lead in self.leads if isinstance(lead, BuilderLead)]
        return min(units) if units else typical_hopping(h.matrix(h.data))

    # The terminals that a user names. Each check takes the name of the argument.

    def lead_number(self, name: str, value: object) -> int:
        """Check the choice of a lead."""
        return as_lead_number(name, value, len(self.leads))

    def terminal(self, name: str, value: object) -> Terminal:
        """Check the choice of a lead or a block, and prepare the lead for it."""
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
            warn(
                f"No lead declares a conservation law, so {terminal} stands for all "
                f"orbitals of lead {lead.number}. To tell them apart, give its builder "
                "a conservation_law.",
                AssumptionWarning,
            )
        return lead.number

    def lead_pair(
        self, name: str, value: Sequence[Terminal]
    ) -> tuple[Terminal, Terminal]:
        """Check the choice of two terminals."""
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
                    warn(text, ValidityWarning)

    def lead_with_sites(self, number: int) -> BuilderLead:
        """Return a lead whose modes can be placed on sites, or refuse."""
        lead = self.leads[number]
        if not isinstance(lead, BuilderLead):
            raise ValueError(
                f"Lead {number} is a {type(lead.lead).__name__}, which has no sites to "
                "place channels on. Use a lead made from a builder, not precalculated."
            )
        return lead

    # Solving

    def check_energies(self, energies: np.ndarray) -> None:
        """Refuse several energies if a lead is right at only one."""
        for lead in self.leads:
            is_frozen = isinstance(lead.lead, kwant.system.PrecalculatedLead)
            if is_frozen and len(np.unique(energies)) > 1:
                raise ValueError(
                    f"Lead {lead.number} was precalculated at one energy, so it would "
                    "be wrong at the others. Pass the device as it was before "
                    "precalculate."
                )

    def digest(self, h: Hamiltonian | None, energy: float) -> list[object]:
        """Digest ``h``, and the leads as they were last evaluated, for a checkpoint."""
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
        report: Callable[[float], object] = lambda fraction: None,
        *,
        waves: bool = False,
    ) -> Scattering:
        """Scatter the modes of the leads ``sources``, with ``params`` overriding.

        ``report`` is told how much is done, and ``waves`` asks for the wave functions.
        On a band edge, the result is the limit from beside it.
        """
        h = self.hamiltonian = self.region.hamiltonian(params)
        self.update(params or {})

        def count(offset: float) -> int:
            return sum(lead.contact(energy + offset).channels for lead in self.leads)

        def solve(offset: float) -> Scattering:
            return self._scatter(h, energy + offset, sources, waves, report)

        def transmissions(result: Scattering) -> np.ndarray:
            # The reflection is left out, since a mode that has just opened adds to it.
            ends = self.terminals(result.energy)
            pairs = itertools.product(ends, [e for e in ends if lead_of(e) in sources])
            return np.array([result.transmission(i, j) * (i != j) for i, j in pairs])

        with at_energy(energy):
            try:
                return solve(0.0)
            except NearEdge as cause:
                steps = edge_offsets(energy, self.unit(h))
                return limit_at_edge(solve, count, transmissions, steps, cause)

    def solve_once(
        self,
        energy: float,
        source: Terminal,
        progress: bool | None,
        waves: bool = False,
    ) -> Scattering:
        """Solve for a public function of one energy: with its bar, and its warning."""
        check_options({"progress": progress})
        with fraction_bar(progress, is_short=self.is_quick) as report:
            found = self.solve(energy, [lead_of(source)], None, report, waves=waves)
        if found.absorber is not None:
            assert self.hamiltonian
            matrix = self.hamiltonian.matrix(self.hamiltonian.data)
            warn_of_lasing(matrix, np.array(energy), self)
        return found

    def _scatter(
        self,
        h: Hamiltonian,
        energy: float,
        sources: Sequence[int],
        waves: bool,
        report: Callable[[float], object],
    ) -> Scattering:
        def report_region(fraction: float) -> None:
            report(_SHARE_OF_LEADS + (1 - _SHARE_OF_LEADS) * fraction)

        contacts = [lead.contact(energy) for lead in self.leads]
        report_region(0)
        # The layout changes only where a lead needs unknowns of its own.
        sizes = [len(contact.matrix) for contact in contacts]
        if self._linear is None or self._linear.sizes != sizes:
            self._linear = LinearSystem(h.size, h.rows, h.cols, self.interfaces, sizes)
        absorber = None if h.is_hermitian else absorber_of(h.matrix(h.data))
        columns, psi = self._linear.scatter(
            h.data, energy, contacts, sources, waves, absorber, report_region
        )
        counts = np.array([contact.channels for contact in contacts])
        origins = np.repeat(sources, counts[list(sources)])
        amplitudes = np.split(columns, np.cumsum(counts)[:-1])
        return Scattering(amplitudes, psi, origins, energy, contacts, absorber)

    def self_energy(self, energy: float) -> sparse.csr_array:
        """Return Σ of all leads on the orbitals of the region, or raise `Singular`."""
        total = sparse.csr_array((self.region.size,) * 2, dtype=complex)
        for lead, orbitals in zip(self.leads, self.interfaces, strict=True):
            size = len(orbitals)
            try:
                sigma = lead.contact(energy).self_energy(size)
            except Singular:
                beside = edge_offsets(energy, self.unit(self.region.hamiltonian()))[-1]
                sigma = lead.contact(energy + float(beside)).self_energy(size)
            indices = orbitals.repeat(size), np.tile(orbitals, size)
            total += sparse.csr_array((sigma.ravel(), indices), total.shape)
        return total


# Reading the user's arguments


def _finalized_leads(device: Device) -> list[kwant.system.System]:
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


def as_energy(energy: object) -> float:
    """Return the one energy that the user gave."""
    value = as_real("energy", energy)
    if value.ndim:
        raise ValueError(f"energy must be a single number, not {energy!r}.")
    return float(value)


# Errors and warnings


@contextmanager
def at_energy(energy: float) -> Iterator[None]:
    """Turn `Singular` into an error that names the energy."""
    try:
        yield
    except Singular as cause:
        kind = (
            LasingThresholdError if isinstance(cause, Lasing) else SingularEnergyError
        )
        raise kind(
            f"Transport is not defined at the energy {float(energy)!r}: {cause}. "
            "Choose an energy beside it."
        ) from None


def report_singular(reasons: Mapping[float, str], single: bool) -> None:
    """Raise for a ``single`` result, or else warn once of all the singular energies."""
    if not reasons:
        return
    first, *rest = reasons
    if single:
        raise SingularEnergyError(reasons[first])
    text = f"{reasons[first]} The result there is NaN."
    if rest:
        more = f" and {len(rest) - LISTED} more" if len(rest) > LISTED else ""
        text += f" It is NaN too at {listing(rest[:LISTED])}{more}."
    warn(text, IncompleteWarning)


def refuse_loss(system: System, h: Hamiltonian, reason: str) -> None:
    """Name a site with loss or gain, if there is one, and say why it cannot be."""
    if not h.is_hermitian:
        orbital = abs(absorber_of(h.matrix(h.data))).sum(axis=1).argmax()
        site = site_name(system.sites[system.site_of(orbital)])
        raise ValueError(f"The on-site value of {site} is not Hermitian. {reason}")


def warn_of_lasing(
    hamiltonian: sparse.csr_array,
    energies: np.ndarray,
    scatterer: Scatterer | None,
    broadening: float = 0.0,
    *,
    changes: Params | None = None,
) -> bool:
    """Warn if gain makes a mode grow in time, and tell whether it does.

    Parameters
    ----------
    hamiltonian, scatterer
        The matrix of the region, and its evaluated leads if it has any.
    energies, broadening
        Those of the stationary result.
    changes
        The values of the swept parameters, for the message.
    """
    self_energy = scatterer.self_energy if scatterer else None
    mode = growing_mode(hamiltonian, self_energy, energies, broadening)
    if mode is None:
        return False
    values = listing(f"{name}={value!r}" for name, value in (changes or {}).items())
    warn(
        f"{f'At {values}, the' if changes else 'The'} gain is beyond the threshold of "
        f"lasing: a mode near the energy {mode.real:.3g} grows in time. The result "
        "solves the stationary equations, but that solution is unstable, so an "
        "experiment would not show it. Lower the gain, or add loss.",
        ValidityWarning,
    )
    return True
