"""Evaluate the Hamiltonian of a Kwant system, each kind of term in bulk."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from kwant.builder import Site

from .._checks import ParameterError, as_params, listing, nearest
from ._families import site_name
from ._graph import Graph, Values, families_of, periods_of, read_graph, translated
from ._hamiltonian import Hamiltonian
from ._layout import Layout
from ._values import (
    BlockShapeError,
    Ends,
    as_matrix,
    evaluate,
    is_uniform,
    parameter_names,
    stack,
)

# Kwant's own relative tolerance.
_HERMITICITY = 1e-13


class System:
    """A snapshot of a builder or a finalized system, finite or periodic.

    Parameters
    ----------
    syst
        The Kwant system. Its leads are ignored.
    params
        Values of all its parameters. They fix the number of orbitals of families
        without ``norbs``, and `hamiltonian` may be given others.
    """

    def __init__(self, syst: Any, params: Mapping[str, Any] | None) -> None:
        graph = read_graph(syst)
        self.sites, self.symmetry = graph.sites, graph.symmetry
        self.periodic: int = graph.symmetry.num_directions
        self.families, self.family_index = families_of(self.sites)
        self.parameters = parameters_of(graph)
        self.params = as_params(params)
        _check_names(self.params, self.parameters)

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

    def hamiltonian(self, params: Mapping[str, Any] | None = None) -> Hamiltonian:
        """Evaluate the terms, with ``params`` overriding those given at first.

        A term is evaluated again only if one of its parameters has changed.
        """
        params = {**self.params, **(params or {})}
        data = np.concatenate([term.elements(params) for term in self._terms])
        rows, cols, shifts = self._pattern
        hamiltonian = Hamiltonian(self.size, rows, cols, shifts, data)
        skewed = max(self._terms, key=lambda term: term.skew)
        if skewed.skew > _HERMITICITY * hamiltonian.scale:
            raise ValueError(
                f"The {skewed.describe(skewed.most_skewed)} is not Hermitian. "
                "On-site numbers must be real, and on-site matrices Hermitian."
            )
        return hamiltonian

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
    ) -> Iterator[_Terms]:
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
            yield _Terms(self, own, ends[group], shifts[group])


class _Terms:
    """On-site terms or hoppings of one shape: constants, or one function."""

    def __init__(
        self, system: System, values: Values, ends: np.ndarray, shifts: np.ndarray
    ) -> None:
        self.layout, self.symmetry = system.layout, system.symmetry
        self.values, self.ends, self.shifts = values, ends, shifts
        self.is_onsite = ends.shape[1] == 1
        self.shape = int(system.norbs[ends[0, 0]]), int(system.norbs[ends[0, -1]])
        self.names = parameter_names(values.distinct[0], ends.shape[1])
        self.skew, self.most_skewed = 0.0, 0
        self._sites: Ends = ()
        self._last: tuple[list[Any], np.ndarray] | None = None

    def pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, column and shift of each of the `elements`."""
        inner_rows, inner_cols = np.indices(self.shape).reshape(2, -1)
        first = self.layout.offsets[self.ends]
        rows = (first[:, :1] + inner_rows).ravel()
        cols = (first[:, -1:] + inner_cols).ravel()
        shifts = np.repeat(self.shifts, len(inner_rows), axis=0)
        if self.is_onsite:
            return rows, cols, shifts
        return np.r_[rows, cols], np.r_[cols, rows], np.concatenate([shifts, -shifts])

    def elements(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return the matrix elements, followed for hoppings by their conjugates."""
        args = [params[name] for name in self.names]
        if self._last and all(map(_same_number, args, self._last[0])):
            return self._last[1]
        blocks = self._blocks(params)
        if not np.isfinite(blocks).all():
            index = int(np.argmin(np.isfinite(blocks).all(axis=(1, 2))))
            used = listing(f"{name}={params[name]!r}" for name in self.names)
            raise ValueError(
                f"The {self.describe(index)} contains NaN or infinity (its "
                f"parameters: {used}). All values must be finite."
            )
        if self.is_onsite:
            skew = np.abs(blocks - blocks.conj().swapaxes(1, 2)).max(axis=(1, 2))
            self.skew, self.most_skewed = skew.max(), int(skew.argmax())
        data = blocks.repeat(len(self.ends) // len(blocks), axis=0).ravel()
        if not self.is_onsite:
            data = np.concatenate([data, data.conj()])
        self._last = args, data
        return data

    def describe(self, index: int) -> str:
        """Name one term in a message."""
        sites = self._sites_of(index)
        if self.is_onsite:
            return f"on-site value of {site_name(sites[0])}"
        return f"hopping between {site_name(sites[0])} and {site_name(sites[1])}"

    def _sites_of(self, index: int) -> list[Site]:
        sites = [self.layout.sites[i] for i in self.ends[index]]
        if self.shifts.shape[1]:
            sites[-1] = translated(
                self.symmetry, self.shifts[index].tolist(), sites[-1]
            )
        return sites

    def _arguments(self, count: int) -> Ends:
        if self.shifts.any():
            return tuple(zip(*map(self._sites_of, range(count)), strict=True))
        sites = self.layout.sites
        return tuple([sites[i] for i in end] for end in self.ends[:count].T.tolist())

    def _blocks(self, params: Mapping[str, Any]) -> np.ndarray:
        value = self.values.distinct[0]
        try:
            if not callable(value):
                return stack(self.values.distinct, self.shape)[self.values.which]
            if not self._sites:
                count = 1 if is_uniform(value) else len(self.ends)
                self._sites = self._arguments(count)
            return evaluate(value, self._sites, params, self.shape)
        except TypeError as error:
            odd = [n for n in self.names if not isinstance(params[n], numbers.Number)]
            if not odd:
                raise
            given = listing(f"{name}={params[name]!r:.40}" for name in odd)
            raise ParameterError(
                f"The {self.describe(0)} cannot be evaluated with {given}: {error}. "
                "Should that be a number?"
            ) from error
        except BlockShapeError as error:
            index, matrix = error.index, as_matrix(error.value)
            if not callable(value):
                index = int(np.argmax(self.values.which == index))
            found = repr(error.value) if matrix is None else f"of shape {matrix.shape}"
            raise ValueError(
                f"The {self.describe(index)} is {found}, but the number of orbitals "
                f"calls for a numeric matrix of shape {self.shape}."
            ) from None


def _same_number(a: Any, b: Any) -> bool:
    return isinstance(a, numbers.Number) and type(a) is type(b) and a == b


def parameters_of(graph: Graph) -> list[str]:
    """Return the names of the parameters that a system takes."""
    names: set[str] = set()
    for arity, values in enumerate([graph.onsites, graph.hoppings], 1):
        for value in filter(callable, values.distinct):
            names.update(parameter_names(value, arity))
    return sorted(names)


def _check_names(params: Mapping[str, Any], taken: list[str]) -> None:
    missing = [name for name in taken if name not in params]
    unused = [name for name in params if name not in taken]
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
