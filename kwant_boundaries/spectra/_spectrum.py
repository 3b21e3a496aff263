"""The levels of a system at one momentum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import as_k, suggests_keywords
from .._types import KwantSystem, Momentum, Params
from ..systems import Layout, System
from ._solver import MAX_ORBITALS, Solver


@suggests_keywords
def spectrum(
    syst: KwantSystem,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    near: float | None = None,
    count: int | None = None,
    vectors: bool = False,
    locate: bool = False,
    max_orbitals: int | None = MAX_ORBITALS,
) -> Spectrum:
    """Diagonalize a system: fully, or near one energy.

    Parameters
    ----------
    syst
        A builder or a finalized system, finite or periodic. Leads are ignored.
    k
        The momentum along each of the system's periods.
    params
        The values of the system's parameters.
    near, count
        Find only the ``count`` levels nearest to the energy ``near``, with a sparse
        solver. ``count`` is 6 by default. ``near`` may itself be a level.
    vectors
        Whether to return the eigenvectors.
    locate
        Whether to say where each state lives, in ``Spectrum.location`` and ``side``.
    max_orbitals
        Refuse to diagonalize a larger system fully. None lifts the limit.

    Notes
    -----
    Real arithmetic, mirror symmetry, decoupled parts and a narrow band are used
    where the matrix has them to rounding. They change nothing but the time.
    """
    system = System(syst, params)
    momentum = as_k(k, system.periodic)
    solver = Solver(system, near, count, locate, max_orbitals)
    energies, states, location, side = solver(system.hamiltonian(), momentum, vectors)
    return Spectrum(energies, states, location, system.layout, side)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Numerical levels, sorted by energy.

    Attributes
    ----------
    energies
        The eigenvalues.
    vectors
        The eigenvectors as orthonormal columns, or None if they were not asked for.
    location
        With ``locate=True``, where each state lives: ``"bulk"``, ``"surface"``,
        ``"edge"``, ``"hinge"``, ``"corner"``, or ``"end"`` in a chain. Beyond three
        dimensions there are also ``"codimension 2"`` and so on. Otherwise None.
    layout
        The sites that ``vectors`` refer to.
    side
        With ``locate=True``, which hinge of a wire, edge of a ribbon, surface of a slab
        or corner of a finite sample each state is on: ``"first"``, ``"last"`` or
        ``"middle"`` for each open direction. The words are empty for other states.
        Levels that tunnelling has mixed between sides get one of those each.
    """

    energies: np.ndarray
    vectors: np.ndarray | None
    location: np.ndarray | None
    layout: Layout
    side: np.ndarray | None = None

    def __repr__(self) -> str:
        if not len(self.energies):
            return "<Spectrum: 0 level(s)>"
        return (
            f"<Spectrum: {len(self.energies)} level(s) from {self.energies[0]:.6g} to "
            f"{self.energies[-1]:.6g}{', with vectors' * (self.vectors is not None)}>"
        )
