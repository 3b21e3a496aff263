"""The Green's function of a region, closed or with contacts, at one energy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._checks import check_limit
from .._scales import EPSILON, typical_hopping
from .._threads import blas_threads
from ..scattering._balance import absorber_of, gain_bound
from ..scattering._contacts import Contact
from ..scattering._errors import Singular
from ..scattering._refinement import Refinement, Solve
from ._dissection import Dissection
from ._fronts import Fronts, Report

# How many random orbitals of a map are computed again, from their columns.
_SAMPLES = 4
# The error that a map may have relative to its peak, and a column in its equations.
_GOOD, _RESIDUAL = 1e-9, 1e-11
# The fronts of a solid, or of a large plane, outrun SuperLU from this separator on.
_WIDE = 250
# The number of amplitudes that are solved for at once.
_BATCH = 2 * 10**6
# Up to this many orbitals, the last resort of a map is to solve for every column.
_AFFORDABLE = 5000
_MAX_ELEMENTS = 2 * 10**9
# A level that is closer to the energy than this, relative to the hopping, is lost in
# rounding. Without broadening, one within the second distance may be a bound state.
_ROUNDING, _BOUND = 10 * EPSILON, 1e-8
_UNRESOLVED = "a level there is too narrow to be told from a bound state"


class Resolvent:
    """A Hamiltonian with the orbitals that leads touch, and what all energies share."""

    def __init__(
        self,
        hamiltonian: sparse.csr_array,
        interfaces: Sequence[np.ndarray],
        is_hermitian: bool = True,
    ) -> None:
        self.hamiltonian, self.interfaces = hamiltonian, interfaces
        self.size: int = hamiltonian.shape[0]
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
                _MAX_ELEMENTS,
                "stored numbers",
                "Use a smaller sample, or kwant.kpm for a few sites.",
                bytes_each=16,
            )
            self._trees = {sizes: tree}
        return self._trees[sizes]


class Green:
    """``G = 1 / (energy + i broadening - H - Σ)``, with Σ from the ``contacts``.

    Methods raise `Singular` if rounding decides the result.

    Where the system ``amplifies``, G may be huge far from any level, and the sum of
    what is absorbed has cancellations. Neither then serves as a check.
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
        h, size = resolvent.hamiltonian.tocoo(), resolvent.size
        diagonal = np.arange(size)
        rows, cols = [diagonal, h.row], [diagonal, h.col]
        data = [np.full(size, energy + 1j * broadening), -h.data]
        self.places = []
        for interface, contact in zip(resolvent.interfaces, contacts, strict=True):
            start, size = size, size + len(contact.matrix) - len(interface)
            self.places.append(np.r_[interface, start:size])
            data.append(-contact.matrix.ravel())
        rows += [place.repeat(len(place)) for place in self.places]
        cols += [np.tile(place, len(place)) for place in self.places]
        indices = np.concatenate(rows), np.concatenate(cols)
        self.matrix = sparse.csr_array((np.concatenate(data), indices), (size, size))
        others = [
            abs(energy),
            broadening,
            *(np.abs(d).max(initial=0) for d in data[2:]),
        ]
        self.unit = resolvent.hopping or float(max(others))
        self.tree = resolvent.tree(self.matrix, contacts)
        self.width = int(np.diff(self.tree.bounds).max())

    def density(self, report: Report) -> tuple[np.ndarray, float]:
        """Return ``-Im G / π`` of each orbital, and its error relative to the peak.

        Methods are tried from the fastest on, until one passes its check.
        """
        size, error = self.resolvent.size, np.inf
        with np.errstate(all="ignore"), blas_threads(self.width):
            for density, error in self._maps(report):
                if error <= _GOOD:
                    return density, error
        is_damped = self.broadening or not self.resolvent.is_hermitian
        if size <= _AFFORDABLE and is_damped:
            return self.density_on(np.arange(size), report), 0.0
        if not error < 1 or not self.broadening:
            raise self._singular()
        return density, error

    def _maps(self, report: Report) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the density by selected inversion, with its error on some orbitals.

        Far from all levels, rounding in the real part of G swamps a small imaginary
        part. The sum over what is absorbed is then taken for all orbitals.
        """
        size = self.resolvent.size
        try:
            fronts = Fronts(self.matrix, self.tree, lambda done: report(done / 2))
        except linalg.LinAlgError:
            return
        diagonal = fronts.diagonal(lambda done: report((1 + done) / 2))[:size]
        if self._is_unresolved(diagonal):
            return
        density = -diagonal.imag / np.pi
        extremes = density.argmax(), density.argmin(), np.abs(diagonal).argmax()
        sample = np.r_[extremes, np.random.default_rng(0).integers(0, size, _SAMPLES)]
        x = fronts.solve(rhs := self._unit_vectors(sample))
        residual = np.abs(self.matrix @ x - rhs).max(axis=0)
        residual /= (abs(self.matrix) @ np.abs(x)).max(axis=0)
        absorbed = self._absorbed(self._solve(rhs) if self.amplifies else x, sample)

        def checked(density: np.ndarray) -> tuple[np.ndarray, float]:
            error = np.abs(absorbed - density[sample]).max() / np.abs(absorbed).max()
            if not self.resolvent.loss.count_nonzero():
                density = np.maximum(density, 0)
            return density, float(np.maximum(error, residual.max() * _GOOD / _RESIDUAL))

        yield checked(density)
        if not self.amplifies:
            yield checked(fronts.squares(self._losses, report)[:size] / np.pi)

    def density_on(self, orbitals: np.ndarray, report: Report) -> np.ndarray:
        """Return the density of some orbitals, from their columns of G."""
        step, parts = max(_BATCH // self.matrix.shape[0], 1), []
        for start in range(0, len(orbitals), step):
            some = orbitals[start : start + step]
            parts.append(self._absorbed(self._solve(self._unit_vectors(some)), some))
            report(min((start + step) / len(orbitals), 1))
        return np.concatenate(parts)

    def apply(self, source: np.ndarray) -> np.ndarray:
        """Return ``G @ source``."""
        rhs, norm = np.zeros((self.matrix.shape[0], 1), complex), np.abs(source).max()
        rhs[: len(source), 0] = source / norm
        return norm * self._solve(rhs)[: len(source), 0]

    def _absorbed(self, x: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """Return the density of the ``orbitals``, which have the columns ``x``.

        What a source puts in is absorbed, or leaves by a lead. Unlike the imaginary
        part of G, this sum has no cancellation.
        """
        if self.amplifies:
            return -x[orbitals, np.arange(len(orbitals))].imag / np.pi
        return np.einsum("ij,ij->j", x.conj(), self._losses @ x).real / np.pi

    @cached_property
    def _losses(self) -> sparse.csr_array:
        """The matrix W for which ``x† W x`` is half the rate at which x is lost."""
        inside = self.broadening * sparse.identity(self.resolvent.size)
        total = sparse.csr_array(self.resolvent.loss + inside)
        total.resize(self.matrix.shape)
        for contact, place in zip(self.contacts, self.places, strict=True):
            rates = contact.readout.conj().T @ contact.readout / 2
            indices = place.repeat(len(place)), np.tile(place, len(place))
            total = total + sparse.csr_array((rates.ravel(), indices), total.shape)
        return total

    def _unit_vectors(self, orbitals: np.ndarray) -> np.ndarray:
        rhs = np.zeros((self.matrix.shape[0], len(orbitals)), complex)
        rhs[orbitals, np.arange(len(orbitals))] = 1
        return rhs

    def _is_unresolved(self, elements: np.ndarray) -> bool:
        closest = self.unit * (_ROUNDING if self.broadening else _BOUND)
        return not np.abs(elements).max() * closest < 1

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"), blas_threads(self.width):
            refine = self._refinement
            x, residual = refine(rhs)
            # How fast x changes with the energy tells the distance to a level.
            poles = refine.solve(x / np.abs(x).max(axis=0)) if self.amplifies else x
        may_be_bound = refine.resonant and not (self.broadening or self.amplifies)
        if may_be_bound or self._is_unresolved(poles) or not residual < _GOOD:
            raise self._singular()
        return x

    def _singular(self) -> Singular:
        return Singular(_UNRESOLVED + ", as at a threshold of lasing" * self.amplifies)

    @cached_property
    def _refinement(self) -> Refinement:
        solve: Solve | None = None
        with suppress(linalg.LinAlgError):
            if self.width >= _WIDE:
                solve = Fronts(self.matrix, self.tree, lambda done: None).solve
        try:
            solve = solve or splu(sparse.csc_matrix(self.matrix)).solve
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise self._singular() from None
        return Refinement(self.matrix.tocoo(), solve, self.unit)
