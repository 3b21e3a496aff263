"""Refuse a system in which later steps have undone what an edit promises."""

from __future__ import annotations

from collections.abc import Iterator

import kwant
import numpy as np
from kwant.builder import BuilderLead, FiniteSystem, InfiniteSystem

from .._checks import ParameterError
from .._types import KwantSystem, KwantValue, Params
from ._families import Chains
from ._flux import Flux, has_field
from ._graph import Graph, read_graph
from ._parts import Part, parts
from ._values import defaults_of, parameter_names

GIVE_THE_CHARGE = (
    "Give add_disorder and add_gate the charge of the orbitals, such as "
    "matrix=np.diag([1, -1]). If no orbital is a hole, set particle_hole to None, in "
    "the leads too."
)


class Conflicts:
    """What may be wrong with a system, depending on the values of its parameters.

    Attributes
    ----------
    other_names
        The names that may be in ``params``, though the system itself needs none.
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
        self._breakers: list[tuple[str | None, str]] = []
        if declares_particle_hole(syst):
            self._breakers = list(dict.fromkeys(_breakers(graph, own)))

        everything, symmetries = list(own), [graph.symmetry]
        for lead in getattr(syst, "leads", ()) if with_leads else ():
            lead = lead.builder if isinstance(lead, BuilderLead) else lead
            if isinstance(lead, kwant.Builder | InfiniteSystem):
                symmetries.append(lead.symmetry)
                for value, arity in _functions(lead):
                    everything += parts(value, arity)
                    self.other_names.update(parameter_names(value, arity))
            self.other_names.update(getattr(lead, "parameters", None) or ())
        self._flux = None
        if has_field(everything, symmetries):
            self._flux = Flux(graph, syst if with_leads else None)

    def check(self, params: Params) -> None:
        """Raise an error if the Hamiltonian at ``params`` is not the one intended."""
        for name, default in self._defaults:
            given = params.get(name, default)
            if given is not default and not np.array_equal(given, default):
                raise ParameterError(
                    f"A value function has a default for {name!r}, and Kwant passes no "
                    "params to such an argument. Remove the default, or leave "
                    f"{name!r} out of params."
                )
        for strength, message in self._breakers:
            if strength is None or params[strength] != 0:
                raise ValueError(
                    "The system or a lead declares a particle-hole symmetry, but "
                    + message
                )
        if self._flux:
            self._flux.check(params)


def declares_particle_hole(syst: KwantSystem) -> bool:
    """Whether a system or one of its leads does, finalized or not."""
    if isinstance(syst, BuilderLead):
        syst = syst.builder
    if isinstance(syst, kwant.Builder):
        own = syst.particle_hole
    elif isinstance(syst, FiniteSystem | InfiniteSystem):
        own = syst._symmetries[1]
    else:
        return False
    leads = getattr(syst, "leads", ())
    return own is not None or any(map(declares_particle_hole, leads))


def _breakers(graph: Graph, own: list[Part]) -> Iterator[tuple[str | None, str]]:
    """Yield the strength of each term that treats holes as electrons, and why."""
    for part in own:
        for edit in part.edits:
            name = edit.names[0]
            if edit.gauge is not None:
                yield (
                    name,
                    f"the field {name} gives all orbitals the same charge. If none of "
                    "them is a hole, set particle_hole to None, in the leads too.",
                )
            elif part.arity == 1 and edit.matrix is None:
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


def _functions(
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
