"""The unit cell of a model or of a periodic Kwant system, as invariants see it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeAlias, TypeVar

import kwant
import numpy as np
from scipy import linalg

from .._checks import ParameterError, as_params, suggests_keywords
from .._numerics import Series
from .._types import KwantSystem, Params
from ..lattices import Model, bulk_of, moved_sites
from ..systems import (
    System,
    adopted,
    evaluate,
    parameter_names,
    parameters_of,
    periods_of,
    read_graph,
)

#: A model, a builder with a translational symmetry, or a finalized one.
Periodic: TypeAlias = Model | KwantSystem

_P = ParamSpec("_P")
_T = TypeVar("_T")


def invariant(func: Callable[_P, _T]) -> Callable[_P, _T]:
    """Check the keywords of ``func``, whose ``syst`` may also be given as ``model``."""
    checked = suggests_keywords(func)

    @functools.wraps(func)
    def either(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if "model" in kwargs and "syst" not in kwargs:
            kwargs["syst"] = kwargs.pop("model")
        return checked(*args, **kwargs)

    return either


class Crystal:
    """A periodic system at given parameters.

    Attributes
    ----------
    sites, norbs
        The sites of the cell and their numbers of orbitals. A model has them in the
        order of its ``bloch``. Those of a Kwant system are sorted.
    periods
        The lattice vectors, as rows.
    parameters
        The names that the Hamiltonian takes.
    A, moves
        A model's A families, and the sites that it has moved to another cell.
    """

    def __init__(self, syst: Periodic, params: Params | None) -> None:
        if not isinstance(syst, Periodic):
            raise TypeError(
                "Expected a Model, a periodic kwant.Builder or a finalized one, not "
                f"{type(syst).__name__}."
            )
        self._model = model = syst if isinstance(syst, Model) else None
        self._syst: KwantSystem = syst.template if isinstance(syst, Model) else syst
        self._params = as_params(params)
        self.A, self.moves = (model.A, moved_sites(model)) if model else ((), ())
        graph = read_graph(self._syst)
        if not graph.symmetry.num_directions:
            raise ValueError(
                "The system is finite, but a bulk invariant needs a periodic one. Pass "
                "the model, or the builder with its TranslationalSymmetry, not wrapped "
                "around. For a sample, there are chern_marker and corner_charge."
            )
        self.sites = list(self._syst.sites()) if model else sorted(graph.sites)
        self.periods = periods_of(graph.symmetry, self.sites[0])
        self.parameters = parameters_of(graph)

    def bloch(self, changes: Params | None = None) -> Series:
        """Return the Bloch matrix, with some parameters changed."""
        params = {**self._params, **(changes or {})}
        if self._model:
            bulk = bulk_of(self._model, params, of_samples=False)
            return Series(*bulk.hamiltonian.by_shift())
        shifts, matrices = self._system.hamiltonian(params).by_shift()
        return Series(shifts, matrices[:, self._order][:, :, self._order])

    @functools.cached_property
    def norbs(self) -> np.ndarray:
        """The number of orbitals of each site."""
        norbs = dict(zip(self._system.sites, self._system.norbs, strict=True))
        return np.array([norbs[site] for site in self.sites])

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """The position of each orbital."""
        origin = np.zeros(self.periods.shape[1])
        places = [getattr(site, "pos", origin) for site in self.sites]
        return np.repeat(np.array(places, float), self.norbs, axis=0)

    def declared(self, name: str) -> np.ndarray | None:
        """Return the matrix of a symmetry, named by its keyword in `kwant.Builder`."""
        if not isinstance(self._syst, kwant.Builder):
            return self._declared_when_finalized(name)
        if (operator := getattr(self._syst, name)) is None:
            return None
        blocks, params = [], self._all_params
        for site, norbs in zip(self.sites, self.norbs.tolist(), strict=True):
            value = operator[site.family] if isinstance(operator, Mapping) else operator
            value = adopted(value, 1)
            for missing in set(parameter_names(value, 1)) - set(params):
                raise ParameterError(
                    f"The declared {name} takes the parameter {missing!r}. Pass it in "
                    "params."
                )
            blocks.append(evaluate(value, ([site],), params, (norbs, norbs))[0])
        return linalg.block_diag(*blocks)

    def _declared_when_finalized(self, name: str) -> np.ndarray | None:
        if not all(site.family.norbs for site in self.sites):
            return None  # Kwant takes no symmetry without norbs.
        symmetries = self._syst.discrete_symmetry(params=dict(self._params))
        if name == "conservation_law":
            blocks = enumerate(symmetries.projectors or ())
            terms = [index * block @ block.conj().T for index, block in blocks]
            operator = sum(terms[1:], terms[0]) if terms else None
        else:
            operator = getattr(symmetries, name)
        if operator is None:
            return None
        return operator.toarray()[np.ix_(self._order, self._order)]

    @property
    def _all_params(self) -> Params:
        return {**(self._model.params if self._model else {}), **self._params}

    @functools.cached_property
    def _system(self) -> System:
        params = self._all_params
        if self._model:  # It has checked the names.
            params = {name: params[name] for name in self.parameters if name in params}
        return System(self._syst, params)

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """For each orbital, its index in Kwant's finalized system."""
        rank = {site: index for index, site in enumerate(self.sites)}
        ranks = [rank[site] for site in self._system.sites]
        return np.argsort(np.repeat(ranks, self._system.norbs), kind="stable")
