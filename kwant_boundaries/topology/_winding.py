"""The winding number of a chain with chiral symmetry."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._numerics import Series, dagger
from .._types import Params
from ._bundle import select_bands
from ._crystal import Periodic, invariant
from ._errors import ClosedGapError, SymmetryError
from ._symmetry import Ansatz, Relation, agree, as_cell_matrix, involution, moving_to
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
        matrix. By default it is +1 on A and -1 on B. If that fails, it is sought
        among on-site operators, with its first nonzero diagonal element positive.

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
    bundle = select_bands(zone, zone.bulk.size // 2, max_points)
    signs, basis = np.linalg.eigh(_chiral_operator(zone, chiral))
    plus, minus = basis[:, signs > 0], basis[:, signs < 0]
    if plus.shape != minus.shape:
        raise ClosedGapError(
            f"The gap is closed at every k: the chiral operator has {plus.shape[1]} "
            f"positive and {minus.shape[1]} negative eigenvalue(s), which leaves a "
            "flat band at zero energy. The winding number is not defined.",
            zone.point(np.zeros(1)),
        )
    # Across a box, each of the factors of the determinant turns by under 1 / count.
    lower, _ = bundle.cover(angle=0.2 / len(bundle.bands))
    turns = np.r_[np.sort(lower, axis=0), [[1]]]
    blocks = dagger(minus) @ zone.hamiltonian.at(2 * np.pi * turns) @ plus
    phases = np.linalg.slogdet(blocks)[0]
    zone.warn_of_cell(
        "The winding number",
        zone.running[0],
        "It counts the zero modes of model.build(..., termination='cell').",
    )
    return round(np.angle(phases[1:] / phases[:-1]).sum() / (2 * np.pi))


def _chiral_operator(zone: Zone, given: ArrayLike | None) -> np.ndarray:
    relation = Relation(zone.hamiltonian, np.eye(1), sign=-1)
    if given is not None:
        matrix = as_cell_matrix("chiral", given, zone)
        identity = np.eye(len(matrix))
        if not (agree(matrix, dagger(matrix)) and agree(matrix @ matrix, identity)):
            raise ValueError("chiral must be Hermitian, with the eigenvalues ±1.")
        if size := relation.violation(Series.constant(matrix, 1)):
            raise SymmetryError(
                "The given operator is not a chiral symmetry: its anticommutator "
                f"with the Bloch matrix has elements of {size:.3g}."
            )
        return matrix

    crystal = zone.crystal
    signs = [1 if site.family in crystal.A else -1 for site in crystal.sites]
    matrix = np.diag(np.repeat(signs, crystal.norbs))
    if not (size := relation.violation(Series.constant(matrix, 1))):
        return matrix
    local = moving_to(zone, zone.positions)
    same = ~local.shifts.any(axis=1)
    ansatz = Ansatz(
        local.size, local.rows[same], local.cols[same], local.shifts[same, :1]
    )
    solutions = relation.solutions(ansatz)
    if len(solutions) > 1:
        raise SymmetryError(
            "Several operators anticommute with the Bloch matrix, and the winding "
            "number depends on the choice of chiral symmetry. Pass it as chiral=."
        )
    found = involution(ansatz.matrix(solutions[0])) if len(solutions) else None
    if found is None or relation.violation(Series.constant(found, 1)):
        raise SymmetryError(
            f"The model has no chiral symmetry: terms of {size / 2:.3g} act within A "
            "or within B, and no other on-site operator anticommutes with the Bloch "
            "matrix. If one that mixes sites does, pass it as chiral=."
        )
    return found
