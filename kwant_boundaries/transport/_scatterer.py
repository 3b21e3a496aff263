"""A device, read once and then solved at any energy and parameters."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import kwant
import numpy as np
from kwant.builder import FiniteSystem, InfiniteSystem

from .._checks import as_params, as_real
from ..systems._identity import system_identity
from ..systems._system import System
from ..systems._values import parameter_names
from ._contacts import Contact
from ._errors import Singular, at_energy
from ._leads import BuilderLead, OpaqueLead, orbitals_of
from ._linear import Pattern
from ._section import direction

# How far from unitary a scattering matrix may be.
_UNITARITY = 1e-7


class Scattering(NamedTuple):
    """The outcome for the modes that come in through some leads, one per column."""

    amplitudes: list[np.ndarray]  # By outgoing lead.
    waves: np.ndarray
    lead_of: np.ndarray

    def transmission(self, lead_out: int, lead_in: int) -> float:
        """Return the total probability to go from one lead to another."""
        block = self.amplitudes[lead_out][:, self.lead_of == lead_in]
        return float(np.sum(np.abs(block) ** 2))


class Scatterer:
    """A scattering region with its leads."""

    def __init__(self, device: Any, params: Mapping[str, Any] | None) -> None:
        params = as_params(params)
        leads = finalized_leads(device)
        # A parameter of the leads alone is no slip of the pen.
        known = {n for lead in leads for n in getattr(lead, "parameters", None) or ()}
        spare = known - _own_parameters(device)
        self.region = System(device, {n: params[n] for n in params if n not in spare})
        self.leads = [read_lead(leads, i, params) for i in range(len(leads))]
        self.interfaces = [
            orbitals_of(self.region.layout.offsets, sites)
            for sites in _interfaces(device, self.region)
        ]
        self.parameters = known | set(self.region.parameters)
        self._cache: tuple[list[int], Pattern, list[np.ndarray]] | None = None

    def lead_number(self, name: str, value: Any) -> int:
        """Check the user's choice of a lead."""
        return lead_number(name, value, len(self.leads))

    def lead_pair(self, name: str, value: Any) -> tuple[int, int]:
        """Check the user's choice of two leads."""
        if not np.iterable(value) or len(value := tuple(value)) != 2:
            raise ValueError(f"{name} must be a pair of lead numbers, not {value!r}.")
        return self.lead_number(name, value[0]), self.lead_number(name, value[1])

    def identity(self, swept: Sequence[Mapping[str, Any]] = ()) -> dict[str, Any]:
        """Return what a checkpoint records."""
        leads = [
            system_identity(lead.system, swept)
            if isinstance(lead, BuilderLead)
            else [lead.lead, lead.fixed]
            for lead in self.leads
        ]
        own = system_identity(self.region, swept)
        return own | {"leads": leads, "interfaces": self.interfaces}

    def update(self, params: Mapping[str, Any]) -> None:
        """Evaluate the leads, with ``params`` overriding those given at first."""
        for i, lead in enumerate(self.leads):
            lead.update(params, self.leads[:i])

    def solve(
        self,
        energy: float,
        sources: Sequence[int],
        params: Mapping[str, Any] | None = None,
        *,
        waves: bool = False,
    ) -> Scattering:
        """Scatter the modes of the leads ``sources``, with ``params`` overriding.

        ``waves`` asks for wave functions free of bound states at this energy.
        """
        h = self.region.hamiltonian(params)
        self.update(params or {})
        with at_energy(energy):
            contacts = [lead.contact(energy) for lead in self.leads]
            pattern, places = self._pattern(h.rows, h.cols, contacts)
            lead_of = np.repeat(sources, [len(contacts[i].direct) for i in sources])
            rhs = np.zeros((pattern.shape[0], len(lead_of)), complex)
            for i in sources:
                rhs[np.ix_(places[i], lead_of == i)] = contacts[i].source
            entries = [np.full(h.size, -energy), h.data]
            entries += [contact.matrix.ravel() for contact in contacts]

            for x in _solutions(pattern, np.concatenate(entries), rhs, h.size, waves):
                out = [c.readout @ x[p] for c, p in zip(contacts, places, strict=True)]
                for i in sources:
                    out[i][:, lead_of == i] += contacts[i].direct
                if _is_isometry(np.vstack(out)):
                    return Scattering(out, x[: h.size], lead_of)
            raise Singular(
                "the scattering matrix is not unitary, as happens within rounding of "
                "a flat band or a band edge of a lead"
            )

    def _pattern(
        self, rows: np.ndarray, cols: np.ndarray, contacts: list[Contact]
    ) -> tuple[Pattern, list[np.ndarray]]:
        """Lay out the linear system, and say where each contact's unknowns are."""
        sizes = [len(contact.matrix) for contact in contacts]
        if self._cache is None or self._cache[0] != sizes:
            total, places = self.region.size, []
            diagonal = np.arange(total)
            for i, (size, own) in enumerate(zip(sizes, self.interfaces, strict=True)):
                if size < len(own):
                    raise ValueError(
                        f"Lead {i} couples to {size} orbitals, but its interface has "
                        f"{len(own)}."
                    )
                places.append(np.r_[own, total : (total := total + size - len(own))])
            rows = np.concatenate([diagonal, rows, *(p.repeat(len(p)) for p in places)])
            cols = np.concatenate(
                [diagonal, cols, *(np.tile(p, len(p)) for p in places)]
            )
            self._cache = sizes, Pattern(rows, cols, total), places
        return self._cache[1:]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": None}


def _solutions(
    pattern: Pattern, entries: np.ndarray, rhs: np.ndarray, size: int, waves: bool
) -> Iterator[np.ndarray]:
    """Yield solutions, for the caller to check. The diagonal entries come first.

    A bound state at the energy makes the matrix singular, though no lead sees it.
    A slightly absorbing copy then serves as the preconditioner of an iteration,
    which converges to a solution of the unchanged equations.
    """
    if not rhs.size:
        yield rhs
    unit = np.abs(entries[size:]).max()
    entries, rhs = entries / unit, rhs / unit
    for absorbing in (waves, not waves):
        nearby = entries.copy()
        nearby[:size] -= 1e-9j * absorbing
        try:
            solve = pattern.factorize(nearby)
        except RuntimeError as error:
            if "singular" not in str(error).lower():
                raise
            continue
        x = solve(rhs)
        if not absorbing:
            yield x
        matrix = pattern.matrix(entries)
        for _ in range(3):
            x = x + solve(rhs - matrix @ x)
        yield x


def _is_isometry(matrix: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        error = matrix.conj().T @ matrix - np.eye(matrix.shape[1])
    return bool((np.abs(error) < _UNITARITY).all())


def finalized_leads(device: Any) -> list[Any]:
    """Return the leads of a builder or a finalized system, ready to be read."""
    if not isinstance(device, kwant.Builder | FiniteSystem | InfiniteSystem):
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
    if isinstance(device, kwant.Builder):
        return [lead.finalized() for lead in device.leads]
    return list(device.leads)


def read_lead(
    leads: Sequence[Any], number: int, params: Mapping[str, Any]
) -> BuilderLead | OpaqueLead:
    """Read one of the finalized leads."""
    if type(leads[number]) is InfiniteSystem:
        return BuilderLead(leads[number], params, number, direction(leads, number))
    return OpaqueLead(leads[number], params, number)


def _own_parameters(device: Any) -> set[str]:
    if not isinstance(device, kwant.Builder):
        return set(device.parameters or ())
    names: set[str] = set()
    for arity, terms in enumerate(
        [device.site_value_pairs(), device.hopping_value_pairs()], 1
    ):
        for value in {id(value): value for _, value in terms}.values():
            names.update(parameter_names(value, arity))
    return names


def _interfaces(device: Any, region: System) -> list[Any]:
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


def lead_number(name: str, value: Any, count: int) -> int:
    """Check the user's choice among ``count`` leads."""
    try:
        number = operator.index(value)
    except TypeError:
        number = -1
    if not 0 <= number < count:
        raise ValueError(
            f"{name} refers to lead {value!r}, but the device has the leads 0 to "
            f"{count - 1}."
        )
    return number


def as_energy(energy: Any) -> float:
    """Return the one energy that the user gave."""
    value = as_real("energy", energy)
    if value.ndim:
        raise ValueError(f"energy must be a single number, not {energy!r}.")
    return float(value)
