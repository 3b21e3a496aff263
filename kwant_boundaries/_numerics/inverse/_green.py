"""The retarded Green's function of a region, ``G = 1 / (E + iη - H - Σ)``.

Two things are asked of it: the response ``G s`` to a source, and the density of states
``-Im <u|G|u> / π`` of the vectors u of a basis, which are usually the orbitals.

`Green` works at one energy, with sparse matrices, and allows leads and loss. A few
densities come from columns of G, and a whole map from selected inversion. Far from all
levels, Im G is much smaller than Re G and is swamped by its rounding. The optical
theorem then gives the same density as a sum of positive terms::

    -Im <u|G|u> = <x|W|x>,   x = G u,   W = η + i (H + Σ - H† - Σ†) / 2

It says that what a source puts in is absorbed, or leaves by a lead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._checks import check_limit
from ..._tolerances import EPSILON
from .._scales import typical_hopping
from .._threads import blas_threads
from ..eigen import DIAGONAL_PIVOTS
from ..scattering import (
    Assembly,
    Contact,
    Refinement,
    Singular,
    Solve,
    absorber_of,
    gain_bound,
)
from ._selected_inversion import Dissection, Fronts, Report

# How many random orbitals of a map are computed again, from their columns of G.
_CHECKED_ORBITALS = 4
# The error that a map may have relative to its peak, and the relative residual that
# the columns which check it may leave in their equations.
_MAP_ERROR, _COLUMN_RESIDUAL = 1e-9, 1e-11
# The fronts of a solid, or of a large plane, outrun SuperLU from this separator on.
_WIDE_SEPARATOR = 250
# SuperLU is twice as quick with pivots on the diagonal, which keep the pattern
# symmetric. That may amplify rounding by (hopping / η)², and iterative refinement
# repairs it if η is at least this share of the strongest hopping.
_SAFE_DAMPING = 1e-4
# The number of amplitudes that are solved for at once.
_GREEN_AMPLITUDES_AT_ONCE = 2 * 10**6
# Up to this many orbitals, the last resort of a map is to solve for every column.
_MAX_COLUMNS = 5000
_MAX_GREEN_ELEMENTS = 2 * 10**9
# A level that is closer to the energy than this, relative to the hopping, is lost in
# rounding. Without broadening, one within the second distance may be a bound state.
_UNRESOLVED_LEVEL, _BOUND_STATE = 10 * EPSILON, 1e-8


class Resolvent:
    """What the Green's functions of a region share at all energies.

    Parameters
    ----------
    hamiltonian
        The matrix of the region.
    interfaces
        The orbitals that each lead touches.
    is_hermitian
        False if the region has loss or gain.
    basis
        A unitary matrix whose columns are the vectors of which densities are asked, or
        None for the orbitals. It joins only orbitals between which ``hamiltonian``
        stores elements, as it does within a site.
    """

    def __init__(
        self,
        hamiltonian: sparse.csr_array,
        interfaces: Sequence[np.ndarray],
        is_hermitian: bool = True,
        basis: sparse.csr_array | None = None,
    ) -> None:
        self.hamiltonian, self.interfaces = hamiltonian.tocoo(), interfaces
        self.size: int = hamiltonian.shape[0]
        self.basis = sparse.csc_array(
            sparse.identity(self.size) if basis is None else basis
        )
        entries = self.hamiltonian
        hoppings = np.abs(entries.data[entries.row != entries.col])
        self.strongest_hopping = float(hoppings.max(initial=0))
        has_hoppings = sparse.triu(hamiltonian, 1).count_nonzero()
        self.hopping = typical_hopping(hamiltonian) if has_hoppings else 0.0
        self.is_hermitian, self.loss = is_hermitian, absorber_of(hamiltonian) / 2
        self.gain = 0.0 if is_hermitian else float(gain_bound(self.loss).max())
        self._trees: dict[tuple[int, ...], Dissection] = {}

    def tree(self, matrix: sparse.csr_array, contacts: Sequence[Contact]) -> Dissection:
        """Return the dissection of ``matrix``, whose pattern the contacts fix."""
        sizes = tuple(len(contact.matrix) for contact in contacts)
        if sizes not in self._trees:
            tree = Dissection(matrix)
            check_limit(
                "The Green's function",
                8 * int(np.sum(np.diff(tree.bounds) ** 2)),
                _MAX_GREEN_ELEMENTS,
                "stored numbers",
                "Use a smaller sample, or kwant.kpm for a few sites.",
                bytes_each=16,
            )
            self._trees = {sizes: tree}
        return self._trees[sizes]

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the elements of G that the densities need."""
        return (abs(self.basis) @ abs(self.basis).T).nonzero()

    def in_basis(self, elements: np.ndarray) -> np.ndarray:
        """Return ``<u|M|u>`` for each vector of the basis, given M at the `pairs`."""
        matrix = sparse.csr_array((elements, self.pairs), self.basis.shape)
        return np.ones(self.size) @ self.basis.conj().multiply(matrix @ self.basis)


class Green:
    """The Green's function at one energy, with Σ from the ``contacts``.

    Methods raise `Singular` if rounding decides the result.

    Attributes
    ----------
    matrix
        ``E + iη - H - Σ``, on the orbitals and then on any unknowns of the contacts.
    amplifies
        Whether there is gain beyond the broadening. G may then be huge far from any
        level, and the optical theorem has cancellations. Neither serves as a check.
    unit
        The energy against which the distance to a level is measured.
    width
        The size of the largest separator, and so of the dense matrices.
    """

    def __init__(
        self,
        resolvent: Resolvent,
        energy: float,
        broadening: float,
        contacts: Sequence[Contact] = (),
    ) -> None:
        self.resolvent, self.broadening, self.contacts = resolvent, broadening, contacts
        self.amplifies = resolvent.gain > broadening
        h, sizes = resolvent.hamiltonian, [len(each.matrix) for each in contacts]
        self.assembly = Assembly(
            resolvent.size, h.row, h.col, resolvent.interfaces, sizes
        )
        entries = self.assembly.entries(h.data, energy + 1j * broadening, contacts)
        self.matrix = sparse.csr_array(self.assembly.matrix(-entries))
        coupling = np.abs(entries[self.assembly.own :]).max(initial=0)
        self.unit = resolvent.hopping or float(max(abs(energy), broadening, coupling))
        self._strongest = max(resolvent.strongest_hopping, coupling)
        self.tree = resolvent.tree(self.matrix, contacts)
        self.width = int(np.diff(self.tree.bounds).max())

    def density(self, report: Report) -> tuple[np.ndarray, float]:
        """Return the density of each basis vector, and its error relative to the peak.

        Methods are tried from the fastest on, until one passes its check.
        """
        size, error = self.resolvent.size, np.inf
        with np.errstate(all="ignore"), blas_threads(self.width):
            for density, error in self._maps(report):
                if error <= _MAP_ERROR:
                    return density, error
        is_damped = self.broadening or not self.resolvent.is_hermitian
        if size <= _MAX_COLUMNS and is_damped:
            return self.density_on(np.arange(size), report), 0.0
        if not error < 1 or not self.broadening:
            raise self._singular()
        return density, error

    def _maps(self, report: Report) -> Iterator[tuple[np.ndarray, float]]:
        """Yield maps by selected inversion, each with its error on some orbitals.

        The first is ``-Im G / π``. The second is slower, and applies the optical
        theorem everywhere.
        """
        resolvent = self.resolvent
        try:
            fronts = Fronts(self.matrix, self.tree, lambda done: report(done / 2))
        except linalg.LinAlgError:
            return
        elements = fronts.inverse(resolvent.pairs, lambda done: report((1 + done) / 2))
        diagonal = resolvent.in_basis(elements)
        if self._is_unresolved(diagonal):
            return
        density = -diagonal.imag / np.pi

        # Check against whole columns of G, where errors are likeliest and at random.
        extremes = density.argmax(), density.argmin(), np.abs(diagonal).argmax()
        random = np.random.default_rng(0).integers(0, len(density), _CHECKED_ORBITALS)
        sample = np.r_[extremes, random]
        x = fronts.solve(rhs := self._basis_vectors(sample))
        residual = np.abs(self.matrix @ x - rhs).max(axis=0)
        residual /= (abs(self.matrix) @ np.abs(x)).max(axis=0)
        absorbed = self._density_of(rhs, self._solve(rhs) if self.amplifies else x)

        def checked(density: np.ndarray) -> tuple[np.ndarray, float]:
            error = np.abs(absorbed - density[sample]).max() / np.abs(absorbed).max()
            if not resolvent.loss.count_nonzero():
                density = np.maximum(density, 0)
            # A column that fails its equations vouches for nothing.
            doubt = residual.max() * _MAP_ERROR / _COLUMN_RESIDUAL
            return density, float(np.maximum(error, doubt))

        yield checked(density)
        if not self.amplifies:
            elements = fronts.quadratic_form(self._losses, resolvent.pairs, report)
            yield checked(resolvent.in_basis(elements).real / np.pi)

    def density_on(self, orbitals: np.ndarray, report: Report) -> np.ndarray:
        """Return the density of some basis vectors, from a solution for each."""
        step, parts = max(_GREEN_AMPLITUDES_AT_ONCE // self.matrix.shape[0], 1), []
        for start in range(0, len(orbitals), step):
            some = orbitals[start : start + step]
            rhs = self._basis_vectors(some)
            parts.append(self._density_of(rhs, self._solve(rhs)))
            report(min((start + step) / len(orbitals), 1))
        return np.concatenate(parts)

    def apply(self, source: np.ndarray) -> np.ndarray:
        """Return ``G @ source``."""
        rhs, norm = np.zeros((self.matrix.shape[0], 1), complex), np.abs(source).max()
        rhs[: len(source), 0] = source / norm
        return norm * self._solve(rhs)[: len(source), 0]

    def _density_of(self, sources: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the density of each column of ``sources``, given ``x = G sources``."""
        if self.amplifies:
            return -np.einsum("ij,ij->j", sources.conj(), x).imag / np.pi
        return np.einsum("ij,ij->j", x.conj(), self._losses @ x).real / np.pi

    @cached_property
    def _losses(self) -> sparse.csr_array:
        """The matrix W of the optical theorem, with the currents into the leads."""
        inside = self.broadening * sparse.identity(self.resolvent.size)
        total = sparse.csr_array(self.resolvent.loss + inside)
        total.resize(self.matrix.shape)
        for contact, own in zip(self.contacts, self.assembly.unknowns, strict=True):
            rates = contact.readout.conj().T @ contact.readout / 2
            indices = own.repeat(len(own)), np.tile(own, len(own))
            total = total + sparse.csr_array((rates.ravel(), indices), total.shape)
        return total

    def _basis_vectors(self, orbitals: np.ndarray) -> np.ndarray:
        rhs = np.zeros((self.matrix.shape[0], len(orbitals)), complex)
        rhs[: self.resolvent.size] = self.resolvent.basis[:, orbitals].toarray()
        return rhs

    def _is_unresolved(self, elements: np.ndarray) -> bool:
        """Whether elements of G are so large that a level lies right at the energy."""
        closest = self.unit * (_UNRESOLVED_LEVEL if self.broadening else _BOUND_STATE)
        return not np.abs(elements).max() * closest < 1

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return ``G rhs``, with iterative refinement."""
        with np.errstate(all="ignore"), blas_threads(self.width):
            refine = self._refinement
            x, residual = refine(rhs)
            # How fast x changes with the energy tells the distance to a level.
            poles = refine.solve(x / np.abs(x).max(axis=0)) if self.amplifies else x
        may_be_bound = refine.resonant and not (self.broadening or self.amplifies)
        if may_be_bound or self._is_unresolved(poles) or not residual < _MAP_ERROR:
            raise self._singular()
        return x

    def _singular(self) -> Singular:
        cause = "a level there is too narrow to be told from a bound state"
        if self.amplifies:
            cause += ", as at a threshold of lasing"
        return Singular(cause)

    @cached_property
    def _refinement(self) -> Refinement:
        """The factorization for single columns: by fronts if wide, else by SuperLU."""
        solve: Solve | None = None
        with suppress(linalg.LinAlgError):
            if self.width >= _WIDE_SEPARATOR:
                solve = Fronts(self.matrix, self.tree, lambda done: None).solve
        # Damping keeps every pivot on the diagonal away from zero. Unknowns of the
        # contacts have none.
        damping = self.broadening - self.resolvent.gain
        is_damped = damping > _SAFE_DAMPING * self._strongest
        has_orbitals_only = self.matrix.shape[0] == self.resolvent.size
        options = DIAGONAL_PIVOTS if is_damped and has_orbitals_only else {}
        try:
            solve = solve or splu(sparse.csc_matrix(self.matrix), **options).solve
        except RuntimeError as error:
            # SciPy raises the same class when SuperLU runs out of memory.
            if "singular" not in str(error):
                raise
            raise self._singular() from None
        return Refinement(self.matrix.tocoo(), solve, self.unit)
