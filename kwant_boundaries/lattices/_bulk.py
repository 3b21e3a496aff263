"""The Hamiltonian of a model's infinite lattice, at given parameters.

All that a model computes without a sample starts from a `Bulk`: the blocks
``<0|H|d>`` between the first cell and the cell ``d`` periods away.
"""

from __future__ import annotations

import itertools
import numbers
import operator
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import Site

from .._checks import ParameterError, as_params, did_you_mean, listing, nearest
from .._interference import open_blocks
from .._kwant_internals import stored_objects
from .._types import KwantValue, Params
from ..systems import (
    Hamiltonian,
    System,
    adopted,
    is_foreign,
    is_uniform,
    parameter_names,
    periods_of,
)
from ._cell import Step
from ._templates import symmetries_of

_IMMUTABLE = numbers.Number, ta.ndarray_int, ta.ndarray_float, ta.ndarray_complex


class Bulk(NamedTuple):
    """The bulk Hamiltonian of a model.

    Attributes
    ----------
    hamiltonian
        Its orbitals are those of the template's sites in turn, so A comes first.
    sites
        The site of each orbital.
    size_A
        The number of orbitals of the A motif, or 0 in a model without one.
    codim
        The number of open directions, which are the first.
    periods
        The lattice vectors, as rows.
    params
        The model's default parameters, with the given ones in their place.
    """

    hamiltonian: Hamiltonian
    sites: list[Site]
    size_A: int
    codim: int
    periods: np.ndarray
    params: Params = MappingProxyType({})

    def blocks(self, k: np.ndarray) -> dict[Step, np.ndarray]:
        """Return ``<0|H|step>`` by open step, at the momentum ``k``."""
        return open_blocks(self.hamiltonian.series, k)

    @property
    def spacings(self) -> np.ndarray:
        """The distance between adjacent layers of cells, along each open direction."""
        return layer_spacings(self.periods)[: self.codim]


def layer_spacings(periods: np.ndarray) -> np.ndarray:
    """Return the height of each period over the plane that the others span."""
    # It is 2π / |b| for the reciprocal vector b, which is normal to that plane.
    return 1 / np.linalg.norm(np.linalg.pinv(periods), axis=0)


class BulkReader:
    """Evaluates a template as it is now, and keeps its last result.

    Reading a real crystal takes far longer than a Fourier sum over it, and a user asks
    for one momentum after another. The template is public and may be edited, so a
    reader serves only while it `is_current`.
    """

    def __init__(self, template: kwant.Builder) -> None:
        self.template, self.contents = template, _contents(template)
        self.sites = list(template.sites())
        self.periods = periods_of(template.symmetry, self.sites[0])
        names: set[str] = set()
        # A user's function may read global variables, and an array may be changed in
        # place. Then no result can be kept.
        self.is_constant = True
        # The sites and the value of each term that may differ from cell to cell.
        self.varying: list[tuple[tuple[Site, ...], KwantValue]] = []
        self.passed: set[int] = set()  # The memory of `check_periodic`.
        onsites = (((site,), value) for site, value in template.site_value_pairs())
        for sites, value in itertools.chain(onsites, template.hopping_value_pairs()):
            if not callable(value):
                self.is_constant &= isinstance(value, _IMMUTABLE)
                continue
            value = adopted(value, len(sites))
            names.update(parameter_names(value, len(sites)))
            self.is_constant &= not is_foreign(value)
            if not is_uniform(value):
                self.varying.append((sites, value))
        self.parameters = sorted(names)
        self._last: tuple[object, tuple[Hamiltonian, list[Site]]] | None = None

    def is_current(self, template: kwant.Builder) -> bool:
        """Whether a template still holds the very objects that were read."""
        now = _contents(template)
        return len(now) == len(self.contents) and all(
            map(operator.is_, now, self.contents)
        )

    def merged(self, defaults: Params, params: Params | None) -> dict[str, object]:
        """Return the defaults with the given parameters, and refuse a misspelt one."""
        given = as_params(params)
        known = list(dict.fromkeys([*defaults, *self.parameters]))
        for name in given.keys() - set(known):
            # A full set of parameters may carry those of a device along with it.
            if nearest(name, known, 0.8) or not given.keys() >= set(self.parameters):
                raise ParameterError(
                    f"The model has no parameter {name!r}.{did_you_mean(name, known)} "
                    f"It takes: {listing(known)}."
                )
        return {**defaults, **given}

    def hamiltonian(
        self, params: Params, check_hermiticity: bool
    ) -> tuple[Hamiltonian, list[Site]]:
        """Return the Hamiltonian in the template's order, and each orbital's site."""
        are_numbers = all(isinstance(v, numbers.Number) for v in params.values())
        key = dict(params), check_hermiticity
        last = self._last  # Another thread may replace it.
        if are_numbers and last and last[0] == key:
            return last[1]

        own = {name: params[name] for name in self.parameters if name in params}
        system = System(self.template, own, check_hermiticity=check_hermiticity)
        h = system.hamiltonian(params)
        # A System has the sites in Kwant's order. Renumber the orbitals.
        rank = {site: i for i, site in enumerate(self.sites)}
        ranks = np.repeat([rank[site] for site in system.sites], system.norbs)
        new = np.argsort(np.argsort(ranks, kind="stable"))
        result = (
            replace(h, rows=new[h.rows], cols=new[h.cols]),
            [self.sites[i] for i in np.sort(ranks)],
        )
        if are_numbers and self.is_constant:
            self._last = key, result
        return result


def _contents(template: kwant.Builder) -> list[object]:
    """List the objects that a builder holds. Any edit replaces some of them."""
    declared = symmetries_of(template).values()
    return [template, template.symmetry, *declared, *stored_objects(template)]
