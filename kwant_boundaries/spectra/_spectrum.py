"""The levels of a system at one momentum, and the choice of the eigensolver.

`Solver` serves `spectrum`, `bands` and all else that diagonalizes a system. It takes
one of three routes:

- All levels of a Hermitian matrix come from LAPACK, block by block of its symmetries.
- A few levels near an energy come from shift-invert Lanczos (`Neighbourhood`).
- With loss or gain, `_lossy` finds complex levels with left and right vectors.

On request, `_location` then tells from the eigenvectors where each state lives.
"""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._checks import (
    as_count,
    as_k,
    as_numbers,
    as_real,
    listing,
    suggests_keywords,
    whole,
)
from .._numerics import (
    MAX_ORBITALS_ON_SITE,
    SMALL_MATRIX,
    Block,
    Neighbourhood,
    Reduction,
    TooManyLevels,
    clusters,
    eigenpairs,
    eigenvalues,
    independent_blocks,
    median_strongest_hopping,
    row_sums,
    with_diagonal_walls,
    without_cancelled,
    worthwhile_reduction,
)
from .._progress import fraction_bar
from .._tolerances import DEGENERATE, EPSILON
from .._types import Energy, KwantSystem, Momentum, Params
from ..geometry import find_mirrors, find_site_mirrors
from ..results import (
    MAX_ROWS,
    Columns,
    Labelled,
    Labels,
    Result,
    components,
    format_energies,
    recorded,
    table,
)
from ..sweeps import check_options
from ..systems import Hamiltonian, Layout, System
from ._expectation import expectation_values
from ._location import Locator, Sides
from ._lossy import (
    checked_vectors,
    complex_levels,
    doubts,
    rotatable,
    surrogates,
    warn_of_doubts,
)

# A complex matrix of this size takes 4.6 GB with its vectors, which a laptop can hold.
MAX_ORBITALS = 12_000
_DEFAULT_COUNT = 6
# Symmetries are sought at these multiples of (1, √2, √3, ...), so they hold at any k.
_GENERIC_MOMENTA = 0.7318, -2.1093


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
    """Find the levels of a system: all of them, or a few near one energy.

    Parameters
    ----------
    syst : kwant.Builder or finalized system
        A finite or periodic system. Its leads are ignored.
    k : float or sequence of floats, optional
        The momentum along each of the system's periods, in radians per period.
    params : dict, optional
        The values of the system's parameters.
    near : float, optional
        Find only the levels nearest to this energy, with a sparse solver. It may itself
        be a level, even that of a flat band.
    count : int, optional
        How many levels to find with ``near``. The default is 6.
    vectors : bool
        Whether to return the eigenvectors.
    locate : bool
        Whether to say where each state lives, in ``location`` and ``side``.
    max_orbitals : int or None
        Refuse to diagonalize a larger system fully. None lifts the limit.
    check_hermiticity : bool
        False allows loss, gain and non-reciprocal bonds. The energies are then complex
        and come with ``errors``, whatever the matrix. ``near`` may be complex too.
    progress : bool, optional
        Whether to show a progress bar. By default a long call does, as in `sweep`.

    Returns
    -------
    spectrum : Spectrum
        The sorted levels, with their vectors and locations if these were asked for.

    Warns
    -----
    RuntimeWarning
        If a complex energy may be off by more than 10⁻⁹ of the typical hopping, or
        if left and right vectors are not biorthonormal to 10⁻⁸.

    Notes
    -----
    The solver uses real arithmetic, symmetries, decoupled parts and a narrow band where
    the matrix has them. They change nothing but the time. A hard wall, which is an
    on-site energy of any height, does not blur the levels below it.

    Systems of up to 150 orbitals, and requests for over a fifth of all levels, go to
    the dense solver. Among levels that are equally far from ``near``, the choice is
    arbitrary.

    An exact state is located where it peaks, however slowly it decays. The levels that
    overlap with a mode of `boundary_modes` are located with that mode. For all other
    states the location is a guide, with these limits:

    - The rims of holes and notches are boundaries too, and a re-entrant corner is a
      corner. One or two missing cells are vacancies of the bulk. A direction that is
      one or two cells across has no faces.
    - A side names the nearest corner of the convex outline. The rim of a hole has none.
    - A few degenerate states are rotated apart first, and ``vectors`` holds the rotated
      ones. A level of over eight states (sixteen with three open directions) is located
      as a whole, except for the modes and for a few states that have a sublattice to
      themselves. So the flat band of the Lieb lattice is ``"bulk"``, and the state on A
      within it is ``"corner"``.
    - Where bands of two kinds overlap, their states mix, and may get either name.
    - Tunnelling mixes states of equal energy on different sides. Levels within 0.05
      hoppings are therefore rotated apart, and each takes the side of the rotated state
      that it overlaps most. ``vectors`` still holds the eigenstates, so two such levels
      can have one side each while both vectors lie on both.

    Examples
    --------
    An SSH chain of five A sites and four B sites has one zero mode, on its first end.

    >>> model = kb.models.ssh()
    >>> levels = kb.spectrum(model.build(5), params=model.params, locate=True)
    >>> (levels.energies[3:6].round(3) + 0).tolist()
    [-0.664, 0.0, 0.664]
    >>> levels.location[3:6].tolist()
    ['bulk', 'end', 'bulk']
    """
    check_options({"progress": progress})
    system = System(syst, params, check_hermiticity=check_hermiticity)
    momentum = as_k(k, system.periodic)
    with fraction_bar(progress, is_short=system.size <= SMALL_MATRIX) as report:
        solver = Solver(system, near, count, locate, max_orbitals, report)
        levels, details = solver.in_detail(system.hamiltonian(), momentum, vectors)
    warn_of_doubts(details.doubts)
    return Spectrum(
        **levels._asdict(),
        layout=system.layout,
        errors=details.errors,
        left_vectors=details.left_vectors,
        biorthogonal=details.biorthogonal,
        k=momentum if system.periodic else None,
        params=recorded(system.params),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result, Labelled):
    """Numerical levels, sorted by energy: by its real, then its imaginary part.

    `spectrum` returns it. Printing it shows a table of the levels that matter most.

    Attributes
    ----------
    energies : numpy.ndarray
        The eigenvalues.
    vectors : numpy.ndarray or None
        With ``vectors=True``, the eigenvectors as orthonormal columns. With loss or
        gain they are the right ones: normalized, but not orthogonal.
    location : numpy.ndarray or None
        With ``locate=True``, where each state lives: ``"bulk"``, ``"surface"``,
        ``"edge"``, ``"hinge"``, ``"corner"``, or ``"end"`` in a chain. Beyond three
        dimensions there are also ``"codimension 2"`` and so on.
    layout : Layout
        The sites that ``vectors`` refer to.
    side : numpy.ndarray or None
        With ``locate=True``, which hinge of a wire, edge of a ribbon, surface of a slab
        or corner of a finite sample each state is on. It has a row for each level, with
        ``"first"``, ``"last"`` or ``"middle"`` for each open direction. The words are
        empty for other states. Levels that tunnelling has mixed between several sides
        get one of those each.
    errors : numpy.ndarray or None
        With ``check_hermiticity=False``, an estimate of each energy's rounding error.
    left_vectors : numpy.ndarray or None
        With that and ``vectors=True``, the eigenvectors of ``H†`` as columns, such that
        ``left_vectors.conj().T @ vectors`` is the identity.
    biorthogonal : numpy.ndarray or None
        With the same, ``conj(left) * right`` summed over each site's orbitals, sites by
        states. Each column adds up to 1. ``location`` goes by these weights.
    k : numpy.ndarray or None
        The momentum, if the system has one.
    params : dict
        The parameters that the levels were computed with.

    Examples
    --------
    >>> model = kb.models.ssh()
    >>> print(kb.spectrum(model.build(2), params=model.params))
    <Spectrum: 3 level(s) from -1.11803 to 1.11803>
       energy
    0  -1.11803
    1  0
    2  1.11803
    """

    energies: np.ndarray
    vectors: np.ndarray | None
    location: np.ndarray | None
    layout: Layout
    side: np.ndarray | None = None
    errors: np.ndarray | None = None
    left_vectors: np.ndarray | None = None
    biorthogonal: np.ndarray | None = None
    k: np.ndarray | None = None

    def _labels(self) -> Labels:
        axes = {}
        if self.biorthogonal is not None:
            axes["site"] = components(self.layout.positions)
        return Labels(level_variables(self), axes)

    def __repr__(self) -> str:
        if not len(self.energies):
            return "<Spectrum: 0 level(s)>"
        vectors = "" if self.vectors is None else ", with vectors"
        return (
            f"<Spectrum: {len(self.energies)} level(s) from {self.energies[0]:.6g} to "
            f"{self.energies[-1]:.6g}{vectors}>"
        )

    def __str__(self) -> str:
        lines, shown = [repr(self)], np.arange(len(self.energies))
        if not len(shown):
            return lines[0]
        kind = "levels"
        if self.location is not None:
            counts = Counter(self.location.tolist()).most_common()
            lines.append(listing(f"{count} {name}" for name, count in counts))
            # Of many levels, show those of the rarest kind, such as the corner states.
            if len(shown) > MAX_ROWS:
                rarest = [name for name, _ in counts if name != "bulk"] or ["bulk"]
                shown = np.flatnonzero(self.location == rarest[-1])
                kind = f"{rarest[-1]} levels"
        if len(shown) > MAX_ROWS:
            shown = np.sort(shown[np.argsort(np.abs(self.energies[shown]))[:MAX_ROWS]])
            lines.append(f"The {MAX_ROWS} {kind} nearest to zero:")
        columns: Columns = {"energy": format_energies(self.energies)[shown]}
        if self.location is not None:
            columns["location"] = self.location[shown]
        if self.side is not None and (self.side[shown] != "").any():
            columns["side"] = [listing(s) if any(s) else "" for s in self.side[shown]]
        return "\n".join([*lines, table(columns, shown)])


def level_variables(
    result: object, *points: str
) -> dict[str, tuple[tuple[str, ...], np.ndarray | None]]:
    """Name the axes of the arrays that a `Spectrum` has, and `Bands` at each point."""
    axes = {
        "energies": ("level",),
        "location": ("level",),
        "side": ("level", "direction"),
        "errors": ("level",),
        "vectors": ("orbital", "level"),
        "left_vectors": ("orbital", "level"),
        "biorthogonal": ("site", "level"),
    }
    return {
        name: ((*points, *own), getattr(result, name)) for name, own in axes.items()
    }


class Levels(NamedTuple):
    """Sorted eigenvalues, with vectors, locations and sides if they were asked for."""

    energies: np.ndarray
    vectors: np.ndarray | None
    location: np.ndarray | None
    side: np.ndarray | None


class Details(NamedTuple):
    """The further fields of a `Spectrum` with complex levels, and of `Bands`.

    ``doubts`` are the texts of warnings. They travel with the result, since a warning
    in a worker process would never reach the user.
    """

    errors: np.ndarray | None = None
    left_vectors: np.ndarray | None = None
    biorthogonal: np.ndarray | None = None
    doubts: tuple[str, ...] = ()
    expectation: np.ndarray | None = None


class Solver:
    """Diagonalizes one system, at any parameters and momenta.

    The arguments are those of `spectrum`, and are checked at once. ``report`` is told
    how far a search for the levels near an energy has come.

    Attributes
    ----------
    is_dense
        Whether all levels are computed, even if only some are wanted.
    max_vectors
        How many eigenvectors fit in the memory that ``max_orbitals`` allows.
    """

    def __init__(
        self,
        system: System,
        near: Energy | None,
        count: int | None,
        locate: bool,
        max_orbitals: float | None,
        report: Callable[[float], object] | None = None,
    ) -> None:
        self.system, self.report = system, report
        size, limit = system.size, as_limit(max_orbitals)
        self.layout, self.is_complex = system.layout, not system.check_hermiticity
        self.near, self.count = _near_and_count(near, count, size, self.is_complex)
        self.max_vectors = max_vectors(size, limit)
        if self.near is None and size > limit:
            raise ValueError(
                f"Diagonalizing all {size:,} orbitals would take up to "
                f"{_estimate(system, size)}, which is beyond "
                f"max_orbitals={limit:,.0f}. Pass near=energy and count=number for the "
                "levels near one energy, or raise max_orbitals."
            )
        if self.count > self.max_vectors:
            raise ValueError(
                f"{self.count:,} levels of {size:,} orbitals would take up to "
                f"{_estimate(system, self.count)}, which is beyond "
                f"max_orbitals={limit:,.0f}. Lower count, or raise max_orbitals."
            )
        # LAPACK is faster for over a fifth of the levels, and needs no more memory for
        # over half of them.
        dense_from = size / 5 if size <= limit else size / 2
        self.is_dense = size <= SMALL_MATRIX or self.count > dense_from
        self.locator = Locator(system) if locate else None
        self.sides = Sides(system, self.locator.names) if self.locator else None

    def __call__(self, h: Hamiltonian, k: np.ndarray, vectors: bool = False) -> Levels:
        """Return the levels of ``h`` at the momentum ``k``."""
        return self.in_detail(h, k, vectors)[0]

    def in_detail(
        self,
        h: Hamiltonian,
        k: np.ndarray,
        vectors: bool,
        matrix: sparse.csr_array | None = None,
        operator: sparse.csr_array | None = None,
    ) -> tuple[Levels, Details]:
        """Return the levels, and what loss or an ``operator`` adds to them.

        ``matrix`` is ``H(k)``, if the caller has it already.
        """
        matrix = matrix_at(h, k) if matrix is None else matrix
        if not h.is_hermitian:
            if operator is not None:
                raise ValueError(
                    "operator= needs a Hermitian Hamiltonian: with loss or gain, left "
                    "and right vectors give different values. Pass vectors=True to get "
                    "both."
                )
            return self._lossy(h, k, matrix, vectors)
        levels, expectation = self._hermitian(h, k, matrix, vectors, operator)
        if not self.is_complex:
            return levels, Details(expectation=expectation)
        # The result has the same form whether or not this matrix has loss.
        energies, states = levels.energies, levels.vectors
        rounding = EPSILON * math.sqrt(h.size) * row_sums(matrix).max()
        return levels._replace(energies=energies.astype(complex)), Details(
            errors=np.full(len(energies), rounding),
            left_vectors=None if states is None else states.copy(),
            biorthogonal=None if states is None else self.layout.weights(states) + 0j,
            expectation=expectation,
        )

    def wanted(self, energies: np.ndarray) -> slice | np.ndarray:
        """Return the index of the requested levels, among sorted real ones."""
        if self.near is None:
            return slice(None)
        # From far outside the spectrum, all distances would round to the same.
        near = np.clip(self.near.real, energies[0], energies[-1])
        return np.sort(np.argsort(np.abs(energies - near))[: self.count])

    def blocks(self, matrix: sparse.csr_array) -> list[Block]:
        """Split a Hermitian matrix of the system by its symmetries."""
        matrix, _ = with_diagonal_walls(matrix, self.layout.offsets)
        return independent_blocks(matrix, self._mirrors, self._reduction)

    @cached_property
    def _mirrors(self) -> list[np.ndarray]:
        """The permutations of the orbitals that the geometry proposes as symmetries."""
        return find_mirrors(self.layout) if self.system.size > SMALL_MATRIX else []

    @cached_property
    def _reduction(self) -> Reduction | None:
        """The symmetries at the system's first parameters, to be tried at others."""
        if self.system.size <= SMALL_MATRIX or self.system.is_random:
            return None
        if (sites := find_site_mirrors(self.layout)) is None:
            return None
        orbitals, images = sites
        if orbitals.shape[1] > MAX_ORBITALS_ON_SITE:
            return None
        h, k = self.system.hamiltonian(), np.sqrt(1 + np.arange(self.system.periodic))
        samples = [h.at(x * k) for x in _GENERIC_MOMENTA[: 1 + len(k)]]
        return worthwhile_reduction(samples, self._mirrors, orbitals, images)

    def _hermitian(
        self,
        h: Hamiltonian,
        k: np.ndarray,
        matrix: sparse.csr_array,
        vectors: bool,
        operator: sparse.csr_array | None,
    ) -> tuple[Levels, np.ndarray | None]:
        """Return the levels, and the expectation values of the ``operator``, if any."""
        states, location, side, places, expectation = None, None, None, None, None
        # Degenerate states are rotated among each other, so none may be missing.
        whole = self.locator is not None or operator is not None
        matrix, rotation = with_diagonal_walls(matrix, self.layout.offsets)
        if self.near is not None and not self.is_dense:
            energies, states = self._sparse(matrix, self.near.real, whole)
        elif vectors or whole:
            energies, states = eigenpairs(matrix, self._mirrors)
        else:
            energies = eigenvalues(self.blocks(matrix))
        if rotation is not None and states is not None:
            states = rotation @ states
        if self.locator and self.sides and states is not None:
            unit = median_strongest_hopping(matrix)
            location = self.locator.locate(h, k, energies, states, unit)
            side = self.sides(energies, states, location, unit)
            places = np.c_[location, side]

        keep = self.wanted(energies)
        if operator is not None and states is not None:
            states = states.astype(complex, copy=False)
            levels = clusters(energies, DEGENERATE * median_strongest_hopping(matrix))
            expectation = expectation_values(operator, states, levels, places)[keep]
        if vectors and states is not None:
            states = states[:, keep].astype(complex, copy=False)
        return Levels(
            energies[keep],
            states if vectors else None,
            None if location is None else location[keep],
            None if side is None else side[keep],
        ), expectation

    def _sparse(
        self, matrix: sparse.csr_array, near: float, whole: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return at least the ``count`` eigenpairs nearest to an energy."""
        limit = self.max_vectors if whole else np.inf
        search = Neighbourhood(matrix, near, limit, self.report)
        try:
            if whole:
                return search.whole_levels(self.count)
            return search.nearest(self.count)
        except RuntimeError:  # Seen from a wall, all levels below it are one cluster.
            if self.max_vectors < matrix.shape[0]:
                raise
            return eigenpairs(matrix, [])
        except TooManyLevels:
            name = "locate=True" if self.locator else "operator="
            raise ValueError(
                f"{name} needs whole degenerate levels, but those near {near:.6g} "
                f"have more than {self.max_vectors:,.0f} states. Use a smaller sample, "
                f"raise max_orbitals, or leave {name.partition('=')[0]} out."
            ) from None

    def _lossy(
        self, h: Hamiltonian, k: np.ndarray, matrix: sparse.csr_array, vectors: bool
    ) -> tuple[Levels, Details]:
        window = None if self.near is None or self.is_dense else (self.near, self.count)
        whole = self.locator is not None
        found = complex_levels(matrix, self.layout, window, whole, self.max_vectors)
        keep: slice | np.ndarray = slice(None)
        if self.near is not None:
            keep = np.sort(np.argsort(np.abs(found.energies - self.near))[: self.count])

        location, side = None, None
        if self.locator and self.sides:
            # The locator gets real energies, and vectors with the biorthogonal weights.
            energies, states = surrogates(found)
            location = self.locator.locate(h, k, energies, states, found.unit)
            side = self.sides(energies, states, location, found.unit)[keep]
            location = location[keep]
            # It has rotated the degenerate levels. Their left vectors must follow.
            for level in rotatable(found):
                rotation = found.right[:, level].conj().T @ states[:, level]
                found.right[:, level] = states[:, level]
                found.left[:, level] = found.left[:, level] @ rotation

        found, right, left, weights = found.take(keep), None, None, None
        messages = doubts(found.energies, found.errors, found.unit)
        if vectors:
            found = found.evened(location)
            right, left, flaws = checked_vectors(found)
            weights = np.add.reduceat(found.products(), self.layout.offsets[:-1])
            messages += flaws
        details = Details(found.errors, left, weights, tuple(messages))
        return Levels(found.energies, right, location, side), details


def matrix_at(h: Hamiltonian, k: np.ndarray) -> sparse.csr_array:
    """Return ``H(k)``, with exact zeros where hoppings cancel, as at k = π."""
    matrix = h.at(k)
    if len(k):
        matrix.data = without_cancelled(matrix.data, h.matrix(np.abs(h.data)).data)
    return matrix


def as_limit(max_orbitals: float | None) -> float:
    """Return ``max_orbitals`` as a number, infinite if there is no limit."""
    if max_orbitals is None:
        return math.inf
    limit = whole(max_orbitals) or max_orbitals
    if isinstance(limit, numbers.Real) and limit >= 1:
        return math.inf if limit > 1e100 else float(limit)
    raise ValueError(
        f"max_orbitals must be a positive number or None, not {max_orbitals!r}."
    )


def max_vectors(size: int, limit: float) -> float:
    """Return how many vectors take the memory of diagonalizing ``limit`` orbitals."""
    return size if size <= limit else max(32, limit**2 / (2 * size))


def _near_and_count(
    near: Energy | None, count: int | None, size: int, is_complex: bool
) -> tuple[Energy | None, int]:
    """Check the two arguments. Without ``near``, the count is that of all levels."""
    if near is None:
        if count is not None:
            raise ValueError(
                "count was given without near. Pass near=energy for the count levels "
                "nearest to it, or leave count out for all levels."
            )
        return None, size
    energy = as_numbers("near", near)
    if not (is_complex and energy.dtype.kind == "c" and np.isfinite(energy).all()):
        energy = as_real("near", near)
    if energy.ndim:
        raise ValueError(f"near must be one energy, not {near!r}.")
    count = min(_DEFAULT_COUNT, size) if count is None else as_count("count", count)
    if count > size:
        raise ValueError(f"count is {count}, but the system has only {size} level(s).")
    return energy.item(), count


def _estimate(system: System, vectors: int) -> str:
    """Guess the cost of so many eigenvectors, without symmetry and on a laptop."""
    gigabytes, minutes = (32e-9, 1e-11) if system.check_hermiticity else (120e-9, 5e-11)
    elements = system.size * vectors
    duration = math.ceil(minutes * elements * vectors)
    return f"{gigabytes * elements:,.3g} GB and {duration:,} min"
