"""The Hamiltonian of a model's unit cell, at given parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from kwant.builder import Site

from .._checks import ParameterError, as_params, did_you_mean, listing, nearest
from .._interference import open_blocks
from .._types import Params
from ..systems import Hamiltonian, System, parameters_of, read_graph
from ._cell import Step, check_periodic

if TYPE_CHECKING:
    from ._model import Model


def bulk_of(
    model: Model,
    params: Params | None,
    *,
    of_samples: bool = True,
    with_loss: bool = False,
) -> Bulk:
    """Evaluate the template, with orbitals in the order of its sites.

    With ``of_samples``, refuse it unless it is what each motif of a sample sees.
    A caller that copes with a non-Hermitian matrix says so by ``with_loss``.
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
    own = {name: merged[name] for name in taken if name in merged}
    system = System(model.template, own, check_hermiticity=model.check_hermiticity)
    h = system.hamiltonian(merged)
    if not (h.is_hermitian or with_loss):
        raise ValueError(
            "This needs a Hermitian Hamiltonian, but the model has loss, gain or a "
            "non-reciprocal bond at these parameters."
        )
    norbs = dict(zip(system.sites, system.norbs.tolist(), strict=True))
    if of_samples:
        motif = [site for site in norbs if site.family in model.A or not model.A]
        check_periodic(model.template, motif, norbs, model.codim, merged, h.scale)
    sites = list(model.template.sites())
    rank = {site: i for i, site in enumerate(sites)}
    ranks = np.repeat([rank[site] for site in system.sites], system.norbs)
    new = np.argsort(np.argsort(ranks, kind="stable"))
    ordered = replace(h, rows=new[h.rows], cols=new[h.cols])
    size_A = sum(family.norbs for family in model.A)
    return Bulk(ordered, [sites[i] for i in np.sort(ranks)], size_A, model.codim)


class Bulk(NamedTuple):
    """The bulk Hamiltonian of a model, with the orbitals of A first if it has any."""

    hamiltonian: Hamiltonian
    sites: list[Site]  # The site of each orbital.
    size_A: int
    codim: int

    def blocks(self, k: np.ndarray) -> dict[Step, np.ndarray]:
        """Return ``<0|H|step>`` by open step, at the momentum ``k``."""
        return open_blocks(*self.hamiltonian.by_shift(), k)
