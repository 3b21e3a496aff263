"""The levels of a system at one momentum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import as_k, suggests_keywords
from .._numerics import SMALL_MATRIX
from .._types import Energy, KwantSystem, Momentum, Params
from ..sweeps import check_options, fraction_bar
from ..systems import Layout, System
from ._lossy import warn
from ._solver import MAX_ORBITALS, Solver


@suggests_keywords
def spectrum(
    syst: KwantSystem,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    near: Energy | None = None,
    count: int | None = None,
    vectors: bool = False,
    locate: bool = False,
    max_orbitals: int | None = MAX_ORBITALS,
    check_hermiticity: bool = True,
    progress: bool | None = None,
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
    check_hermiticity
        False allows loss, gain and non-reciprocal bonds. The energies are then complex
        and come with ``errors``, whatever the matrix. ``near`` may be complex too.
    progress
        Whether to show a progress bar. By default a long call does, as in `sweep`.

    Warns
    -----
    RuntimeWarning
        If a complex energy may be off by more than 10⁻⁹ of the typical hopping, or
        if left and right vectors are not biorthonormal to 10⁻⁸.

    Notes
    -----
    Real arithmetic, symmetries, decoupled parts and a narrow band are used
    where the matrix has them to rounding. They change nothing but the time.
    """
    check_options({"progress": progress})
    system = System(syst, params, check_hermiticity=check_hermiticity)
    momentum = as_k(k, system.periodic)
    with fraction_bar(progress, is_short=system.size <= SMALL_MATRIX) as report:
        solver = Solver(system, near, count, locate, max_orbitals, report)
        levels, details = solver.in_detail(system.hamiltonian(), momentum, vectors)
    warn(details.doubts)
    energies, states, location, side = levels
    return Spectrum(energies, states, location, system.layout, side, *details[:-1])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Numerical levels, sorted by energy: by its real, then its imaginary part.

    Attributes
    ----------
    energies
        The eigenvalues.
    vectors
        The eigenvectors as orthonormal columns, or None if they were not asked for.
        With loss or gain they are the right ones: normalized, but not orthogonal.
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
    errors
        With ``check_hermiticity=False``, an estimate of each energy's rounding error.
    left_vectors
        With that and ``vectors=True``, the eigenvectors of ``H†`` as columns, such that
        ``left_vectors.conj().T @ vectors`` is the identity.
    biorthogonal
        With the same, ``conj(left) * right`` summed over each site's orbitals, sites by
        states. Each column adds up to 1. ``location`` goes by these weights.
    """

    energies: np.ndarray
    vectors: np.ndarray | None
    location: np.ndarray | None
    layout: Layout
    side: np.ndarray | None = None
    errors: np.ndarray | None = None
    left_vectors: np.ndarray | None = None
    biorthogonal: np.ndarray | None = None

    def __repr__(self) -> str:
        if not len(self.energies):
            return "<Spectrum: 0 level(s)>"
        return (
            f"<Spectrum: {len(self.energies)} level(s) from {self.energies[0]:.6g} to "
            f"{self.energies[-1]:.6g}{', with vectors' * (self.vectors is not None)}>"
        )
