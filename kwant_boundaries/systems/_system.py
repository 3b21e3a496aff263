"""Evaluate the Hamiltonian of a Kwant system, each kind of term in bulk."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from kwant.builder import Site

from .._checks import ParameterError, as_params, listing, nearest
from .._types import KwantSystem, Params
from ._conflicts import Conflicts
from ._families import site_name
from ._graph import Graph, Values, families_of, periods_of, read_graph
from ._hamiltonian import Hamiltonian
from ._layout import Layout
from ._terms import Terms
from ._values import as_matrix, parameter_names

# Kwant's own tolerance, relative to the largest element. A hard wall makes that
# blind, so there is a second one, relative to the elements at hand.
_HERMITICITY, _LOCAL_HERMITICITY = 1e-13, 1e-10


class System:
    """A snapshot of a builder or a finalized system, finite or periodic.

    Parameters
    ----------
    syst
        The Kwant system. Its leads are no part of the Hamiltonian.
    params
        Values of all its parameters. They fix the number of orbitals of families
        without ``norbs``, and `hamiltonian` may be given others.
    with_leads
        Whether ``params`` are for the leads too, and these must share the gauge.
    check_hermiticity
        If false, an on-site block that is not Hermitian is no error, and
        ``Hamiltonian.is_hermitian`` tells whether there is one.
    """

    def __init__(
        self,
        syst: KwantSystem,
        params: Params | None,
        *,
        with_leads: bool = False,
        check_hermiticity: bool = True,
    ) -> None:
        graph = read_graph(syst)
        self.check_hermiticity = check_hermiticity
        self.sites, self.symmetry = graph.sites, graph.symmetry
        self.periodic: int = graph.symmetry.num_directions
        self.families, self.family_index = families_of(self.sites)
        self.parameters = parameters_of(graph)
        self.params = as_params(params)
        self._conflicts = Conflicts(syst, graph, with_leads)
        _check_names(self.params, self.parameters, self._conflicts.other_names)

        self.norbs = self._count_orbitals(graph.onsites)
        offsets = np.concatenate([[0], np.cumsum(self.norbs)])
        self.size = int(offsets[-1])
        periods = periods_of(self.symmetry, self.sites[0])
        self.layout = Layout(self.sites, offsets, periods, graph.bonds, graph.shifts)

        alone = np.arange(len(self.sites))[:, None]
        unshifted = np.zeros((len(alone), self.periodic), int)
        self._terms = [
            *self._group(graph.onsites, alone, unshifted),
            *self._group(graph.hoppings, graph.bonds, graph.shifts),
        ]
        pattern = zip(*(term.pattern() for term in self._terms), strict=True)
        self._pattern = [np.concatenate(arrays) for arrays in pattern]

    def hamiltonian(self, params: Params | None = None) -> Hamiltonian:
        """Evaluate the terms, with ``params`` overriding those given at first.

        A term is evaluated again only if one of its parameters has changed.
        """
        params = {**self.params, **(params or {})}
        data = np.concatenate([term.elements(params) for term in self._terms])
        self._conflicts.check(params)
        rows, cols, shifts = self._pattern
        hamiltonian = Hamiltonian(self.size, rows, cols, shifts, data)
        if not any(term.is_skewed for term in self._terms):
            return hamiltonian
        site = self._skewed_site(hamiltonian)
        if site is not None and self.check_hermiticity:
            raise ValueError(
                f"The on-site value of {site_name(site)} is not Hermitian. If that is "
                "meant, as for loss or gain, pass check_hermiticity=False. Functions "
                "without that keyword, such as the invariants, need a Hermitian matrix."
            )
        return replace(hamiltonian, is_hermitian=site is None)

    @property
    def is_random(self) -> bool:
        """Whether a value function was seen to give another number at each call."""
        return any(term.is_random for term in self._terms)

    def _skewed_site(self, h: Hamiltonian) -> Site | None:
        """Return a site whose block is further from Hermitian than rounding."""
        sizes, tails = np.abs(h.data), self.site_of(h.rows)
        onsite = (tails == self.site_of(h.cols)) & ~h.shifts.any(axis=1)
        # Rounding is relative to the terms that went into an element, and those may
        # have cancelled. The usual hopping and the two orbitals' energies tell them.
        strongest = np.zeros(len(self.sites))
        among = ~onsite if sizes[~onsite].any() else onsite
        np.maximum.at(strongest, tails[among], sizes[among])
        strongest = np.sort(strongest[strongest > 0])
        usual = strongest[(len(strongest) - 1) // 2]
        rows, cols, data = h.rows[onsite], h.cols[onsite], h.data[onsite]
        # The blocks are whole, so sorting by columns gives the transposed elements.
        own, transposed = np.lexsort([cols, rows]), data[np.lexsort([rows, cols])]
        rows, cols, data = rows[own], cols[own], data[own]
        roots = abs(data[rows == cols]) ** 0.5
        local = np.maximum(np.maximum(roots[rows] * roots[cols], usual), abs(data))
        limit = np.minimum(_HERMITICITY * h.scale, _LOCAL_HERMITICITY * local)
        rows = rows[abs(data - transposed.conj()) > limit]
        return self.sites[self.site_of(rows[0])] if len(rows) else None

    def site_of(self, orbitals: Any) -> Any:
        """Return the index of the site that holds each orbital."""
        return np.searchsorted(self.layout.offsets, orbitals, side="right") - 1

    def _count_orbitals(self, onsites: Values) -> np.ndarray:
        norbs = np.array([family.norbs or 0 for family in self.families])
        norbs = norbs[self.family_index]
        names = [parameter_names(value, 1) for value in onsites.distinct]
        for i in np.flatnonzero(norbs == 0).tolist():
            value = onsites.distinct[onsites.which[i]]
            if callable(value):
                args = [self.params[name] for name in names[onsites.which[i]]]
                value = value(self.sites[i], *args)
            matrix = as_matrix(value)
            norbs[i] = 1 if matrix is None else len(matrix)
        return norbs

    def _group(
        self, values: Values, ends: np.ndarray, shifts: np.ndarray
    ) -> Iterator[Terms]:
        """Group terms by shape and by function, all constants counting as one."""
        if not len(ends):
            return
        is_function = np.fromiter(map(callable, values.distinct), bool)
        key = np.where(is_function[values.which], values.which + 1, 0)
        for norbs in self.norbs[ends].T:
            key = key * (norbs.max() + 1) + norbs
        order = np.argsort(key, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            used, which = np.unique(values.which[group], return_inverse=True)
            own = Values([values.distinct[i] for i in used], which)
            yield Terms(self, own, ends[group], shifts[group])


def parameters_of(graph: Graph) -> list[str]:
    """Return the names of the parameters that a system takes."""
    names: set[str] = set()
    for arity, values in enumerate([graph.onsites, graph.hoppings], 1):
        for value in filter(callable, values.distinct):
            names.update(parameter_names(value, arity))
    return sorted(names)


def _check_names(params: Params, taken: list[str], others: set[str]) -> None:
    missing = [name for name in taken if name not in params]
    unused = [name for name in params if name not in taken and name not in others]
    if missing:
        typos = "".join(
            f" Did you mean {near!r} for {name!r}?"
            for name in unused
            if (near := nearest(name, missing))
        )
        raise ParameterError(
            f"Missing parameter(s): {listing(missing)}.{typos} The system takes: "
            f"{listing(taken)}. Pass them in params; a model has them in model.params."
        )
    # Kwant ignores spare parameters, so only a likely slip deserves a word.
    for name in unused:
        if near := nearest(name, taken, cutoff=0.8):
            warnings.warn(
                f"The system does not take the parameter {name!r}, which is ignored. "
                f"Did you mean {near!r}?",
                stacklevel=5,
            )
