"""Notice where later steps have undone what an edit promises."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator

import kwant
import numpy as np
from kwant.builder import BuilderLead, InfiniteSystem
from numpy.typing import ArrayLike

from .._checks import ParameterError, listing
from .._types import KwantSystem, KwantValue, Params
from ._families import Chains, site_name
from ._flux import Flux, has_field
from ._graph import Graph, read_graph
from ._low_level import is_low_level
from ._particle_hole import (
    GIVE_THE_CHARGE,
    breaks_particle_hole,
    declares_particle_hole,
)
from ._parts import Part, parts
from ._values import defaults_of, parameter_names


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
            found = *_breakers(graph, own), *_wrong_charges(syst, graph)
            self._breakers = list(dict.fromkeys(found))
        self._hides_names = (
            is_low_level(syst) and getattr(syst, "parameters", None) is None
        )

        everything, symmetries = list(own), [graph.symmetry]
        for lead in getattr(syst, "leads", ()) if with_leads else ():
            lead = lead.builder if isinstance(lead, BuilderLead) else lead
            if isinstance(lead, kwant.Builder | InfiniteSystem):
                symmetries.append(lead.symmetry)
                for value, arity in _functions(lead):
                    everything += parts(value, arity)
                    self.other_names.update(parameter_names(value, arity))
            self.other_names.update(getattr(lead, "parameters", None) or ())
        edits = (edit for part in everything[len(own) :] for edit in part.edits)
        self._in_leads = {edit.names[0] for edit in edits if edit.is_disorder}
        self._flux = None
        if has_field(everything, symmetries):
            self._flux = Flux(graph, syst if with_leads else None)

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
            if strength is None or params[strength] != 0:
                raise ValueError(
                    "The system or a lead declares a particle-hole symmetry, but "
                    + message
                )
        if self._flux:
            self._flux.check(params)
        if names := sorted(name for name in self._in_leads if params.get(name)):
            self._in_leads = set()
            warnings.warn(
                f"The disorder {listing(names)} is in a lead too, where it repeats in "
                "every cell: Kwant's attach_lead takes a wire with its edits. For "
                "clean leads, use kb.attach_leads, or add the disorder after the "
                "leads.",
                RuntimeWarning,
                stacklevel=2,
            )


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
    """Yield the like for energies whose matrix does not fit the symmetry."""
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
