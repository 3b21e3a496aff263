"""Solve a scattering problem, ``(H + Σ - E) ψ = source``, and check the solution.

The methods are tried from the fastest on:

1. the recursive Green's function method, if the region is a wire;
2. a sparse LU factorization, by MUMPS if Kwant has it and else by SuperLU;
3. the same with iterative refinement;
4. iterative refinement with a slightly absorbing copy of the matrix.

The first result whose currents are in balance is returned. The last method is for a
bound state at the energy, which makes the matrix singular although no lead sees it.
Such states are common in the lattices of this package.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._checks import check_limit
from .._scales import typical_hopping
from .._threads import Mapper, side_by_side
from ._band_edges import NearEdge, Singular
from ._contacts import Assembly, Contact
from ._gain import Lasing, imbalance
from ._matrices import Solve
from ._red_black import RedBlack, RedSystem
from ._slices import Report, Slices, choose_slices

try:  # This module chooses between python-mumps and Kwant's own wrapper.
    from kwant.solvers import mumps
except ImportError:
    mumps = None

# The errors of MUMPS for a matrix that is singular in its pattern, and in its values.
_MUMPS_SINGULAR = -6, -10

# How far the currents are out of balance when all is well, and at the worst.
_GOOD, _TOLERABLE = 1e-10, 1e-7
# Near a band edge, or at a very narrow resonance, the problem itself has fewer digits.
# Both limits are then wider by this factor.
_ILL_CONDITIONED = 1e3
# Relative to the hopping, the absorptions that are tried in turn.
_ABSORPTIONS = 1e-9, 1e-12, 1e-14
# The relative residual that an equation may keep: at the worst, without pivoting
# between slices, and after an absorption.
_RESIDUAL_PIVOTED, _RESIDUAL_SLICED, _RESIDUAL_ABSORBED = 1e-10, 1e-13, 4e-15
# An amplitude that only gain can give, and that may be the flank of a pole.
_AMPLIFIED = 1e3

# The number of amplitudes that are solved for at once, and that a result may hold.
_AMPLITUDES_AT_ONCE, _MAX_SOLVED_AMPLITUDES = 10**7, 10**9
# The number of elements that the Green's functions of all slices may have.
_MAX_KEPT = 2 * 10**8

# Refinement ends when each equation holds this well, relative to its own terms.
_CONVERGED, _MAX_REFINEMENTS = 2e-15, 8
# Equations whose terms are this far below the largest amplitude may hold noise alone.
_NOISE_FLOOR = 1e-9
# A level this close to the energy, relative to the hopping, may be a bound state.
_RESONANT = 1e-8


class _Equations(NamedTuple):
    """The problem at one energy: the scattered amplitudes are ``readout A⁻¹ source``.

    ``entries`` are those of ``A``, in the order of the `Assembly`.
    """

    entries: np.ndarray
    source: sparse.csc_array
    readout: sparse.csr_array


class _Attempt(NamedTuple):
    """The scattered amplitudes by one method, with the waves if they are wanted."""

    scattered: np.ndarray
    waves: np.ndarray | None = None
    resonant: bool = False


class LinearSystem:
    """A region with its contacts, laid out once and solved at many energies.

    The arguments are those of `Assembly`.
    """

    def __init__(
        self,
        orbitals: int,
        rows: np.ndarray,
        cols: np.ndarray,
        interfaces: Sequence[np.ndarray],
        sizes: list[int],
    ) -> None:
        self.sizes, self.orbitals = sizes, orbitals
        self.assembly = Assembly(orbitals, rows, cols, interfaces, sizes)
        self._colouring, self._ends, self._width = None, 1, max(sizes)
        self._context: Any = None

        unknowns = self.assembly.unknowns
        slice_of = choose_slices(rows, cols, self.assembly.size, unknowns)
        if slice_of is not None:
            attached = np.concatenate(unknowns)
            self._colouring = RedBlack(rows, cols, slice_of, attached)
            self._ends = 2 if slice_of[attached].max() >= slice_of.max() - 1 else 1
            self._width = max(self._width, np.bincount(slice_of[slice_of >= 0]).max())

    def scatter(
        self,
        elements: np.ndarray,
        energy: float,
        contacts: list[Contact],
        sources: Sequence[int],
        waves: bool,
        absorber: sparse.csr_array | None = None,
        report: Report = lambda fraction: None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the columns of the scattering matrix for some leads, and the waves.

        Parameters
        ----------
        elements, energy, contacts
            The elements of ``H``, and the leads at that energy.
        sources
            The leads whose modes come in.
        waves
            Whether the wave functions are wanted.
        absorber
            ``Γ``, if ``H`` is not Hermitian. The balance of currents then needs the
            waves, so they are returned in any case.

        Raises
        ------
        Singular
            If no method gives currents that are in balance.
        """
        waves |= absorber is not None
        starts = np.r_[0, np.cumsum([contact.channels for contact in contacts])]
        chosen = [mode for i in sources for mode in range(*starts[i : i + 2])]
        if not chosen:
            return np.zeros((starts[-1], 0)), np.zeros((self.orbitals, 0))
        if waves:
            _check_size(self.orbitals * len(chosen), absorber is None)

        direct = np.zeros((starts[-1],) * 2, complex)
        for contact, start, stop in zip(contacts, starts, starts[1:], strict=False):
            direct[start:stop, start:stop] = contact.direct
        # The sparse solvers have absolute thresholds, so the entries are of order one.
        entries = self.assembly.entries(elements, energy, contacts)
        unit = np.abs(entries[self.assembly.own :]).max()
        equations = _Equations(
            entries / unit,
            self.assembly.columns([c.source / unit for c in contacts])[:, chosen],
            self.assembly.columns([c.readout.T for c in contacts]).T,
        )

        at_edge = any(modes.at_edge for c in contacts for modes in c.sectors)
        passed = []
        with np.errstate(all="ignore"), side_by_side(self._width, self._ends) as each:
            for attempt in self._attempts(equations, waves, each, report):
                slack = _ILL_CONDITIONED if at_edge or attempt.resonant else 1
                columns = attempt.scattered + direct[:, chosen]
                error = imbalance(columns, attempt.waves, absorber)
                if error < slack * _TOLERABLE:
                    passed.append((error, columns, attempt.waves))
                # Waves are refined already, so a further method would not gain.
                if error < slack * _GOOD or (waves and passed):
                    break
            is_moderate = passed and np.abs(passed[0][1]).max() < _AMPLIFIED
            if absorber is not None and not is_moderate:
                self._check_threshold(equations)
        if passed:
            return min(passed, key=lambda each: each[0])[1:]

        fault = "the scattering matrix is not unitary"
        if absorber is not None:
            fault = "the currents that come in, go out and are absorbed do not balance"
        may_be_edge = at_edge or not all(contact.checked for contact in contacts)
        raise (NearEdge if may_be_edge else Singular)(
            f"{fault}, as happens next to a flat band of a lead, or if the modes "
            "given for a lead are wrong"
        )

    def _attempts(
        self, equations: _Equations, waves: bool, each: Mapper, report: Report
    ) -> Iterator[_Attempt]:
        """Yield the solutions of the methods in turn. Waves are always refined."""
        entries, source, readout = equations
        sliced, solve = self._sliced(entries), None
        if not waves:
            if sliced:
                yield _Attempt(sliced[0].amplitudes(readout, source, each, report))
            if solve := self._factorize(entries):
                parts = [readout @ solve(rhs) for rhs in _batches(source)]
                yield _Attempt(np.hstack(parts))
        matrix, unit = self.assembly.matrix(entries), self._hopping(entries)

        def refined(
            refine: Refinement, tolerance: float, enough: float = _CONVERGED
        ) -> Iterator[_Attempt]:
            """Yield one solution if its residual is within the tolerance, or none."""
            scattered, kept = [], []
            for rhs in _batches(source):
                x, residual = refine(rhs, enough)
                if not residual < tolerance:
                    return
                scattered.append(readout @ x)
                if waves:
                    kept.append(x[: self.orbitals])
            whole = np.hstack(kept) if waves else None
            yield _Attempt(np.hstack(scattered), whole, refine.resonant)

        if waves and sliced and sliced[0].elements <= _MAX_KEPT:
            slices, reduction = sliced
            solve = reduction.extend(slices.factorize(each, report))
            refine = Refinement(matrix, solve, unit)
            if not refine.resonant:
                yield from refined(refine, _RESIDUAL_SLICED, _RESIDUAL_SLICED / 4)
            del refine, solve  # The next method needs the memory.
        if waves:
            solve = self._factorize(entries)
        plain = []
        if solve:
            refine = Refinement(matrix, solve, unit)
            plain = list(refined(refine, _RESIDUAL_PIVOTED))
            if not refine.resonant:
                yield from plain

        # The plain solution may hold any multiple of a bound state. With an absorbing
        # preconditioner it holds none. That counts only if it solves the unchanged
        # equations, which at a narrow resonance it does not: there the plain one is it.
        for absorption in _ABSORPTIONS:
            if solve := self._factorize(self._absorbing(entries, absorption)):
                yield from refined(Refinement(matrix, solve, unit), _RESIDUAL_ABSORBED)
        yield from plain

    def _check_threshold(self, equations: _Equations) -> None:
        """Refuse a pole of the scattering matrix, which a trace of absorption moves.

        What is merely amplified on its way, however much, does not notice that.
        """
        entries, source, readout = equations
        sizes = []
        for absorption in _ABSORPTIONS[:2]:
            solve = self._factorize(self._absorbing(entries, absorption))
            found = (readout @ solve(rhs) for rhs in _batches(source) if solve)
            sizes.append(max((np.abs(x).max() for x in found), default=np.inf))
        if max(sizes) > max(_AMPLIFIED, 2 * min(sizes)):
            raise Lasing(
                "the gain brings the device to a threshold of lasing there, where "
                "waves come out although none go in"
            )

    def _absorbing(self, entries: np.ndarray, absorption: float) -> np.ndarray:
        """Return the entries with a loss on all orbitals, relative to the hopping."""
        nearby = entries.copy()
        nearby[: self.orbitals] -= 1j * absorption * self._hopping(entries)
        return nearby

    def _hopping(self, entries: np.ndarray) -> float:
        """Return the typical hopping of the region, or 1 if it has none."""
        inside = (self.assembly.rows != self.assembly.cols) & (entries != 0)
        inside[self.assembly.own :] = False
        if not inside.any():
            return 1.0
        return typical_hopping(self.assembly.matrix(entries * inside))

    def _sliced(self, entries: np.ndarray) -> tuple[Slices, RedSystem] | None:
        """Return the system in slices and its red-black reduction, if it is a wire."""
        if not self._colouring:
            return None
        assembly = self.assembly
        bounds = assembly.own + np.cumsum(np.square([0, *self.sizes[:-1]]))
        own, *blocks = np.split(entries, bounds)
        where = assembly.rows[: assembly.own], assembly.cols[: assembly.own]
        matrix = sparse.csr_array((own, where), (assembly.size,) * 2)
        reduction = self._colouring.eliminate(matrix)
        contacts = [
            (unknowns, block.reshape(len(unknowns), len(unknowns)))
            for unknowns, block in zip(assembly.unknowns, blocks, strict=True)
        ]
        slices = Slices(
            reduction.complement(), contacts, reduction.slice_of, self._ends
        )
        return slices, reduction

    def _factorize(self, entries: np.ndarray) -> Solve | None:
        """Return a solver, valid until the next call, or None for a singular matrix."""
        matrix = self.assembly.matrix(entries)
        # Kwant's wrapper of MUMPS fails on one unknown.
        if mumps is None or self.assembly.size == 1:
            try:
                return splu(matrix.tocsc()).solve
            except RuntimeError:  # SuperLU has other errors for all other failures.
                return None
        try:
            context = self._mumps_context()
            context.factor(matrix, reuse_analysis=True)
        except RuntimeError as error:
            if getattr(error, "error", None) not in _MUMPS_SINGULAR:
                raise
            return None
        return context.solve

    def _mumps_context(self) -> Any:
        """Return MUMPS with the pattern analysed, which all energies share."""
        if self._context is None:
            # Neither the values nor a random ordering may enter the analysis, or
            # the last digits would depend on what a worker has solved before.
            neutral = np.where(self.assembly.rows == self.assembly.cols, 1 + 0j, 1e-3)
            context = mumps.MUMPSContext()
            context.analyze(self.assembly.matrix(neutral), ordering="amf")
            self._context = context
        return self._context


class Refinement:
    """Iterative refinement: solve ``matrix @ x = rhs`` with an inexact solver.

    Each step solves for the residual and adds the result. It ends when the
    componentwise backward error, ``|r| / (|A| |x| + |rhs|)``, stops falling. That
    measures each equation by its own terms, so that a hard wall hides no error.

    Parameters
    ----------
    matrix, solve
        The matrix, and a solver for it or for a nearby one.
    unit
        The size of a typical hopping in ``matrix``.

    Attributes
    ----------
    resonant
        Whether the matrix is singular or nearly so.
    """

    def __init__(self, matrix: sparse.coo_matrix, solve: Solve, unit: float) -> None:
        self.solve, self.unit = solve, unit
        self.matrix = sparse.csr_array(matrix)
        # Terms that cancel, as an on-site energy and the energy do, count apart.
        self.sizes = sparse.csr_array((np.abs(matrix.data), (matrix.row, matrix.col)))
        # One step of inverse iteration shows a level at the energy, and where it lives.
        # No symmetry can make its state orthogonal to these irregular phases.
        irregular = np.exp(1j * np.arange(matrix.shape[0], dtype=float) ** 2)
        response = np.abs(solve(irregular[:, None]))
        norm = np.linalg.norm(response)
        self.resonant = not norm * unit * _RESONANT < 1
        self._bound_state = response / norm

    def __call__(
        self, rhs: np.ndarray, enough: float = _CONVERGED
    ) -> tuple[np.ndarray, float]:
        """Return the solution, and the largest relative residual of an equation."""
        x = self.solve(rhs)
        residual, error = self._residual(x, rhs)
        for _ in range(_MAX_REFINEMENTS):
            if not error > enough:
                break
            better = x + self.solve(residual)
            residual, new = self._residual(better, rhs)
            if not new < error:
                break
            x, error = better, new
        return x, error

    def _residual(self, x: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        residual, amplitudes = rhs - self.matrix @ x, np.abs(x)
        terms = self.sizes @ amplitudes
        terms += np.abs(rhs)
        if self.resonant:  # No solution removes the rounding that falls on that level.
            terms += self._bound_state @ (self._bound_state.T @ terms)
        floor = _NOISE_FLOOR * self.unit * amplitudes.max(axis=0)
        terms += floor + np.finfo(float).tiny
        return residual, float((np.abs(residual) / terms).max())


def _check_size(amplitudes: int, is_hermitian: bool) -> None:
    remedy = "Use a smaller device."
    if is_hermitian:
        remedy = "Use a smaller device, or kb.channels for the transmissions."
    check_limit(
        "The scattering state",
        amplitudes,
        _MAX_SOLVED_AMPLITUDES,
        "amplitudes (orbitals times channels)",
        remedy,
        bytes_each=32,
    )


def _batches(source: sparse.csc_array) -> Iterator[np.ndarray]:
    """Yield the columns as dense arrays of a bounded size."""
    step = max(_AMPLITUDES_AT_ONCE // source.shape[0], 1)
    for start in range(0, source.shape[1], step):
        part = source if step >= source.shape[1] else source[:, start : start + step]
        yield part.toarray("C")
