"""The Hamiltonian of a model's unit cell, at given parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import ParameterError, as_params, did_you_mean, listing, nearest
from .._types import Params
from ..systems import Hamiltonian, System, parameters_of, read_graph
from ._cell import Step, check_periodic

if TYPE_CHECKING:
    from ._model import Model


def bulk_of(model: Model, params: Params | None, *, of_samples: bool = True) -> Bulk:
    """Evaluate the template, with orbitals in the order of ``model.families``.

    With ``of_samples``, refuse it unless it is what each motif of a sample sees.
    """
    taken = parameters_of(read_graph(model.template))
    known, given = list(dict.fromkeys([*model.params, *taken])), as_params(params)
    for name in given.keys() - set(known):
        # A full set of parameters may carry those of a device along with it.
        if nearest(name, known, 0.8) or not given.keys() >= set(taken):
            raise ParameterError(
                f"The model has no parameter {name!r}.{did_you_mean(name, known)} "
                f"It takes: {listing(known)}."
            )
    merged = {**model.params, **given}
    system = System(model.template, {n: merged[n] for n in taken if n in merged})
    h = system.hamiltonian(merged)
    if of_samples:
        check_periodic(model.template, model.codim, merged, h.scale)
    rank = {name: i for i, name in enumerate(model.families)}
    ranks = np.repeat([rank[s.family.name] for s in system.sites], system.norbs)
    new = np.argsort(np.argsort(ranks, kind="stable"))
    ordered = Hamiltonian(h.size, new[h.rows], new[h.cols], h.shifts, h.data)
    names = np.array(list(model.families))[np.sort(ranks)]
    return Bulk(ordered, names, sum(f.norbs for f in model.A), model.codim)


class Bulk(NamedTuple):
    """The bulk Hamiltonian of a model, with the orbitals of A first."""

    hamiltonian: Hamiltonian
    families: np.ndarray  # The name of the family of each orbital.
    size_A: int
    codim: int

    def blocks(self, k: np.ndarray) -> dict[Step, np.ndarray]:
        """Return ``<0|H|step>`` by open step, at the momentum ``k``."""
        return open_blocks(self.hamiltonian, self.codim, k)


def open_blocks(
    hamiltonian: Hamiltonian, codim: int, k: np.ndarray
) -> dict[Step, np.ndarray]:
    """Sum over the periodic directions, and return ``<0|H|step>`` by open step."""
    size = hamiltonian.size
    elements = hamiltonian.elements(np.r_[np.zeros(codim), k])
    blocks = {(0,) * codim: np.zeros((size, size), complex)}
    steps = map(tuple, hamiltonian.shifts[:, :codim].tolist())
    for step, *index, element in zip(
        steps, hamiltonian.rows, hamiltonian.cols, elements, strict=True
    ):
        if step not in blocks:
            blocks[step] = np.zeros((size, size), complex)
        blocks[step][tuple(index)] += element
    return blocks
