"""Refuse a Hamiltonian that is not the one that the user meant.

A builder is made in steps, and a later step can undo what an earlier one promised:

- A hopping that is set after a magnetic field lacks its phase (see `_flux`).
- A gate or disorder breaks a particle-hole symmetry P that is declared later. An
  energy with the matrix M on the orbitals of a site keeps it only if P M* P† = -M.
- Kwant's ``attach_lead`` takes a wire with its disorder, which then repeats forever.
- A value function has a default for a parameter, which Kwant then does not pass.

None of these matters while the strength in question is zero. So the conflicts are
collected once, when the system is read, and judged at each set of parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import kwant
import numpy as np
from kwant.builder import BuilderLead, FiniteSystem, InfiniteSystem, Site
from numpy.typing import ArrayLike

from .._checks import ParameterError, listing
from .._kwant_internals import declared_particle_hole
from .._types import KwantSystem, KwantValue, Params
from .._warnings import ValidityWarning, warn
from ._edits import Part, parts
from ._families import Chains, site_name
from ._flux import FluxCheck, has_field
from ._graph import Graph, is_low_level, read_graph
from ._values import defaults_of, parameter_names, tried

GIVE_THE_CHARGE = (
    "Give add_disorder and add_gate the charge of the orbitals, such as "
    "matrix=np.diag([1, -1]). If no orbital is a hole, set particle_hole to None, in "
    "the leads too."
)
# Kwant's own tolerance for a declared symmetry.
_SYMMETRIC = 1e-8


class Conflicts:
    """What may be wrong with a system, depending on the values of its parameters.

    Attributes
    ----------
    other_names
        The names that may be in ``params`` though the system itself does not take
        them: those of its leads, and of arguments that have defaults.
    """

    def __init__(self, syst: KwantSystem, graph: Graph, with_leads: bool) -> None:
        own = [
            part
            for arity, values in enumerate([graph.onsites, graph.hoppings], 1)
            for value in filter(callable, values.distinct)
            for part in parts(value, arity)
        ]
        self._defaults = [
            each for part in own for each in defaults_of(part.base, part.arity).items()
        ]
        self.other_names = {name for name, _ in self._defaults}
        # For each term that breaks a declared symmetry, its strength and the reason.
        self._breakers: list[tuple[str | None, str]] = []
        if declares_particle_hole(syst):
            found = *_charge_blind_terms(graph, own), *_wrong_charges(syst, graph)
            self._breakers = list(dict.fromkeys(found))
        self._hides_names = (
            is_low_level(syst) and getattr(syst, "parameters", None) is None
        )

        in_leads: list[Part] = []
        symmetries = [graph.symmetry]
        for lead in getattr(syst, "leads", ()) if with_leads else ():
            lead = lead.builder if isinstance(lead, BuilderLead) else lead
            if isinstance(lead, kwant.Builder | InfiniteSystem):
                symmetries.append(lead.symmetry)
                for value, arity in _value_functions(lead):
                    in_leads += parts(value, arity)
                    self.other_names.update(parameter_names(value, arity))
            self.other_names.update(getattr(lead, "parameters", None) or ())
        edits = (edit for part in in_leads for edit in part.edits)
        self._disorder_in_leads = {edit.names[0] for edit in edits if edit.is_disorder}
        self._flux = None
        if has_field(own + in_leads, symmetries):
            self._flux = FluxCheck(graph, syst if with_leads else None)

    def check(self, params: Params) -> None:
        """Raise an error if the Hamiltonian at ``params`` is not the one intended."""
        if self._hides_names and params:
            raise ParameterError(
                "The system does not say which parameters it takes. As in Kwant's "
                "own systems, give it the attribute parameters, a set of names."
            )
        for name, default in self._defaults:
            given = params.get(name, default)
            if given is not default and not np.array_equal(given, default):
                raise ParameterError(
                    f"A value function has a default for {name!r}, and Kwant passes no "
                    "params to such an argument. Remove the default, or leave "
                    f"{name!r} out of params."
                )
        for strength, message in self._breakers:
            if strength is None or np.any(params[strength]):
                raise ValueError(
                    "The system or a lead declares a particle-hole symmetry, but "
                    + message
                )
        if self._flux:
            self._flux.check(params)
        names = sorted(n for n in self._disorder_in_leads if np.any(params.get(n, 0)))
        if names:
            self._disorder_in_leads = set()  # One warning is enough.
            warn(
                f"The disorder {listing(names)} is in a lead too, where it repeats in "
                "every cell: Kwant's attach_lead takes a wire with its edits. For "
                "clean leads, use kb.attach_leads, or add the disorder after the "
                "leads.",
                ValidityWarning,
            )


def _value_functions(
    lead: kwant.Builder | InfiniteSystem,
) -> Iterator[tuple[KwantValue, int]]:
    """Yield the distinct value functions of a lead, each with its arity."""
    if isinstance(lead, InfiniteSystem):
        graph = read_graph(lead)
        groups = [graph.onsites.distinct, graph.hoppings.distinct]
    else:
        pairs = lead.site_value_pairs(), lead.hopping_value_pairs()
        groups = [list({id(v): v for _, v in each}.values()) for each in pairs]
    for arity, values in enumerate(groups, 1):
        yield from ((value, arity) for value in values if callable(value))


# Particle-hole symmetry


def declares_particle_hole(syst: KwantSystem) -> bool:
    """Whether a system or one of its leads declares a particle-hole symmetry."""
    return any(_declarations(syst))


def breaks_particle_hole(
    syst: KwantSystem, sites: Sequence[Site], matrix: ArrayLike
) -> Site | None:
    """Return one of ``sites`` on which the energy ``matrix`` has P M* P† ≠ -M."""
    energy = np.asarray(matrix)
    for declared, own in _declarations(syst):
        families = {site.family for site in own}
        chosen = [site for site in sites if site.family in families]
        if not callable(declared):  # Then one site of each family tells.
            chosen = list({site.family: site for site in chosen}.values())
        for site in chosen:
            value = (
                declared.get(site.family) if isinstance(declared, Mapping) else declared
            )
            p = tried(value, site)
            if p is None or p.shape != energy.shape:
                continue
            excess = p @ energy.conj() @ p.conj().T + energy
            if np.abs(excess).max() > _SYMMETRIC * np.abs(energy).max():
                return site
    return None


def _declarations(syst: KwantSystem) -> Iterator[tuple[KwantValue, Sequence[Site]]]:
    """Yield the system's own symmetry, or else those of its leads, with the sites."""
    if isinstance(syst, BuilderLead):
        syst = syst.builder
    if isinstance(syst, kwant.Builder) and syst.particle_hole is not None:
        yield syst.particle_hole, syst.sites()
    elif (
        isinstance(syst, FiniteSystem | InfiniteSystem)
        and (declared := declared_particle_hole(syst)) is not None
    ):
        yield declared, syst.sites
    else:
        for lead in getattr(syst, "leads", ()):
            yield from _declarations(lead)


def _charge_blind_terms(
    graph: Graph, own: list[Part]
) -> Iterator[tuple[str | None, str]]:
    """Yield the strength and a reason for each term that treats holes as electrons.

    The strength is the name of a parameter, or None for a constant that is not zero.
    """
    for part in own:
        for edit in part.edits:
            name = edit.names[0]
            if edit.gauge is not None:
                yield (
                    name,
                    f"the field {name} gives all orbitals the same charge. If none of "
                    "them is a hole, set particle_hole to None, in the leads too.",
                )
            elif part.arity == 1 and edit.is_energy and edit.matrix is None:
                yield (
                    name,
                    f"{name} shifts electrons and holes alike. {GIVE_THE_CHARGE}",
                )
    is_metal = [isinstance(site.family, Chains) for site in graph.sites]
    message = "metal_energy shifts electrons and holes alike. Leave it at 0."
    for i in np.unique(graph.onsites.which[is_metal]):
        value = graph.onsites.distinct[i]
        yield from ((name, message) for name in parameter_names(value, 1))
        if not callable(value) and np.any(value):
            yield None, message


def _wrong_charges(syst: KwantSystem, graph: Graph) -> Iterator[tuple[str, str]]:
    """Yield the strength and a reason for each edit whose matrix has P M* P† ≠ -M."""
    values: dict[tuple[str, ArrayLike], list[int]] = {}
    for i, value in enumerate(graph.onsites.distinct):
        for edit in (edit for part in parts(value, 1) for edit in part.edits):
            if edit.is_energy and edit.matrix is not None:
                values.setdefault((edit.names[0], edit.matrix), []).append(i)
    for (name, matrix), which in values.items():
        sites = itertools.compress(graph.sites, np.isin(graph.onsites.which, which))
        if site := breaks_particle_hole(syst, list(sites), matrix):
            yield (
                name,
                f"the matrix of {name} breaks it on {site_name(site)}: P matrix* P† "
                "must be -matrix.",
            )
