"""The winding number of a chain with chiral symmetry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._numerics import Relation, Series, agree, dagger, involution, winding_of
from .._types import Params
from ._bands import select_bands
from ._crystal import Periodic, invariant
from ._errors import ClosedGapError, SymmetryError
from ._symmetry import as_cell_matrix, within_cell
from ._zone import Slice, Zone, read_zone


@invariant
def winding_number(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    chiral: ArrayLike | None = None,
    max_points: int | None = None,
) -> int:
    """Return the winding number of a chain, or of a line through the zone.

    Parameters
    ----------
    syst, k, params, max_points
        As in `chern_number`. One momentum must run.
    chiral
        The matrix ``Γ``, with eigenvalues ±1, that anticommutes with the Bloch
        matrix. By default it is +1 on a model's A and -1 on its B; or else the
        builder's ``chiral``, or the product of its ``particle_hole`` and
        ``time_reversal``. Failing these, it is sought among on-site operators, with
        its first nonzero diagonal element positive.

    Raises
    ------
    SymmetryError
        If there is no chiral symmetry on the line, or no unique one.
    ClosedGapError
        If a band reaches zero energy.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Notes
    -----
    This is the number of times that ``det <Γ = -1|H(k)|Γ = +1>`` circles zero
    anticlockwise as ``k`` grows. It counts the zero modes with ``Γ = +1``, less
    those with ``Γ = -1``, on the first end of a chain of whole unit cells, so it
    depends on the cell. That is the template's, and there is a warning if the model
    had to move a site. The SSH chain has 1 for ``|t1| < |t2|``, and else 0.
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A winding number", 1)
    group = select_bands(zone, max(zone.bulk.size // 2, 1), max_points)
    relation = Relation(zone.hamiltonian, np.eye(1), sign=-1)
    operator = _chiral_operator(zone, relation, chiral)
    signs, basis = np.linalg.eigh(operator)
    plus, minus = basis[:, signs > 0], basis[:, signs < 0]
    if plus.shape != minus.shape:
        raise ClosedGapError(
            f"The gap is closed at every k: the chiral operator has {plus.shape[1]} "
            f"positive and {minus.shape[1]} negative eigenvalue(s), which leaves a "
            "flat band at zero energy. The winding number is not defined.",
            zone.point(np.zeros(1)),
        )
    asymmetry = relation.asymmetry(Series.constant(operator, 1))
    with replace(group, asymmetry=asymmetry).bundle() as bundle:
        winding = winding_of(bundle, minus, plus)
    zone.warn_of_cell(
        "The winding number",
        zone.running[0],
        "It counts the zero modes of model.build(..., termination='cell').",
    )
    return winding


def _chiral_operator(
    zone: Zone, relation: Relation, given: ArrayLike | None
) -> np.ndarray:
    crystal = zone.crystal
    if given is not None:
        return _checked("given", as_cell_matrix("chiral", given, zone), relation)
    signs = [1 if site.family in crystal.A else -1 for site in crystal.sites]
    matrix, detail = np.diag(np.repeat(signs, crystal.norbs)), "no"
    if crystal.A:
        if not (size := relation.violation(Series.constant(matrix, 1))):
            return matrix
        detail = f"terms of {size / 2:.3g} act within A or within B, and no other"
    if (declared := crystal.declared("chiral")) is not None:
        return _checked("declared", declared, relation)
    for found in _candidates(zone, relation):
        if found is not None and not relation.violation(Series.constant(found, 1)):
            return found
    raise SymmetryError(
        f"The model has no chiral symmetry: {detail} on-site operator anticommutes "
        "with the Bloch matrix. If one that mixes sites does, pass it as chiral=."
    )


def _checked(source: str, matrix: np.ndarray, relation: Relation) -> np.ndarray:
    identity = np.eye(len(matrix))
    if not (agree(matrix, dagger(matrix)) and agree(matrix @ matrix, identity)):
        raise ValueError("chiral must be Hermitian, with the eigenvalues ±1.")
    if size := relation.violation(Series.constant(matrix, 1)):
        raise SymmetryError(
            f"The {source} operator is not a chiral symmetry: its anticommutator "
            f"with the Bloch matrix has elements of {size:.3g}."
        )
    return matrix


def _candidates(zone: Zone, relation: Relation) -> Iterator[np.ndarray | None]:
    """Yield the product of the declared antiunitaries, then what a search finds."""
    conjugation, reversal = map(
        zone.crystal.declared, ("particle_hole", "time_reversal")
    )
    if conjugation is not None and reversal is not None:
        yield involution(conjugation @ reversal.conj())
    ansatz = within_cell(zone, zone.positions)
    for solutions in relation.solutions(ansatz):
        if len(solutions) > 1:
            raise SymmetryError(
                "Several operators anticommute with the Bloch matrix, and the winding "
                "number depends on the choice of chiral symmetry. Pass it as chiral=."
            )
        yield from (involution(ansatz.matrix(each)) for each in solutions)
