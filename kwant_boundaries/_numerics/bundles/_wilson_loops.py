"""Wilson loops, and what follows from them: Wannier bands, dipoles and quadrupoles.

The Wilson loop of a group of bands along a closed line of momenta is the product

    W = <u(k₀)|u(k₁)> <u(k₁)|u(k₂)> ... <u(k_n)|u(k₀)>

of the matrices of overlaps, in the limit of small steps. Its eigenvalues are
``exp(-2πi x)``, where ``x`` are the centres of the hybrid Wannier functions in cells.

Each overlap is replaced by its unitary part. The error of the product is then even in
the step, so we halve the steps again and again and use Richardson extrapolation. The
first grid comes from the proof of the gap, and so is dense where the gap is small.
Momenta are in turns, as in `Bundle`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._series import dagger
from ._bundle import Bundle, eigenphase_sum, link_phases, with_position_phases

#: The error of a converged result.
PHASE_ACCURACY = 1e-7
# How far the states may turn in one step along a single line, where points cost little.
_LINE_ANGLE = 0.15
# Grids start this many halvings before the one that is proved to be fine enough. The
# coarser ones cost little, and feed the extrapolation.
_COARSER_GRIDS = 2
# An eigenphase this near to an end of the window is on it, as far as six digits tell.
_CLOSED_WANNIER_GAP = 3e-5


def single_wilson_loop(bundle: Bundle, positions: np.ndarray) -> np.ndarray:
    """Return the Wilson loop of bands that depend on one momentum."""
    [turns] = _first_grid(bundle, positions, angle=_LINE_ANGLE)
    return _wilson_loops(bundle, 0, np.zeros((1, 1)), turns, positions)[1][0]


def determinant_winding(bundle: Bundle, left: np.ndarray, right: np.ndarray) -> int:
    """Return how often ``det(left† H right)`` circles zero, for a chiral chain.

    The singular values of that block are the positive levels of ``H``. So in each box
    of the proof of the gap the block changes by less than its smallest singular value,
    and the phases of ``q(middle)⁻¹ q(k)`` stay within π/2 of zero.
    """
    lower, upper = bundle.prove_gap(np.zeros((len(left), 1)), _LINE_ANGLE)
    start, middle, end = (
        dagger(left) @ bundle.hamiltonian.at(2 * np.pi * turns) @ right
        for turns in (lower, (lower + upper) / 2, upper)
    )
    before, after = (eigenphase_sum(np.linalg.solve(middle, q)) for q in (start, end))
    return round((after - before).sum() / (2 * np.pi))


def mean_wannier_centers(bundle: Bundle, positions: np.ndarray) -> np.ndarray:
    """Return the polarization: the Berry phase along each axis, averaged, in turns."""
    smooth, units = bundle.hamiltonian.smooth_positions, np.eye(bundle.hamiltonian.dim)

    def on_grid(grid: Sequence[np.ndarray]) -> np.ndarray:
        bundle.check_points(math.prod(map(len, grid)))
        points = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1)
        # To save memory, go through the planes of equal first momentum one at a time.
        planes = map(bundle.frames, np.split(points, len(points)))
        first = next(planes)
        neighbours = itertools.pairwise(itertools.chain([first], planes, [first]))
        phases, displacements = [], []
        for index, (here, next_plane) in enumerate(neighbours):
            links = []
            for axis, turns in enumerate(grid):
                steps = _steps(turns) if axis else _steps(turns)[[index]]
                steps = steps.reshape(-1, *[1] * (len(grid) - axis)) * units[axis]
                following = np.roll(here, -1, axis) if axis else next_plane
                following = with_position_phases(following, steps, smooth)
                links.append(link_phases(here, following))
            phases.append(links)
            # The links use the smooth positions, which converge fastest. Moving the
            # orbitals to the wanted ones moves the centre by their mean displacement.
            weights = (np.abs(here) ** 2).sum(axis=-1)
            displacements.append(weights @ (positions - smooth))
        centers = _mean(np.concatenate(displacements), grid)
        for axis, along in enumerate(np.concatenate(phases, axis=1)):
            others = [*grid[:axis], *grid[axis + 1 :]]
            centers[axis] += _mean_phase(along.sum(axis=axis), others)
        return centers

    grids = zip(*map(_halvings, _first_grid(bundle, smooth)), strict=True)
    return _richardson(map(on_grid, grids), modulo_one=True)


# Wannier bands and nested loops


class WannierGapCloses(Exception):
    """A Wannier centre along ``axis`` is at an end of the window, at ``turns``."""

    def __init__(self, axis: int, turns: np.ndarray) -> None:
        self.axis, self.turns = axis, turns


class _Loop(NamedTuple):
    """A Wilson loop, and the frame at its start in whose basis it is written."""

    frame: np.ndarray
    matrix: np.ndarray


class WannierBands:
    """The Wannier centres along ``axis`` of a 2D zone, over the other momentum.

    The centres must keep off the ends of ``window``, so that those inside form a sector
    of their own. Loops are added until each differs from the next by less than their
    eigenphases are away from these ends. If one reaches an end, `WannierGapCloses` is
    raised. Unlike the gap in energy, this gap is sampled and not proved.

    Attributes
    ----------
    decay_length
        The slope of the Wannier bands over their gap: the number of cells over which a
        state at an end of the window would decay.
    """

    def __init__(self, bundle: Bundle, axis: int, window: tuple[float, float]) -> None:
        self._bundle, self._axis = bundle, axis
        self._middle, self._half = np.pi * sum(window), np.pi * (window[1] - window[0])
        self._origin = np.zeros((bundle.hamiltonian.size, 2))
        self._known: dict[float, _Loop] = {}
        grid = _first_grid(bundle, self._origin)
        self._along = grid[axis]
        across = next(itertools.islice(_halvings(grid[1 - axis]), _COARSER_GRIDS, None))
        while True:
            frames, loops = self._loops(across)
            depths, states = self._depths(loops)
            gaps = np.abs(depths).min(axis=1, initial=np.pi)
            if gaps.min() < _CLOSED_WANNIER_GAP:
                raise WannierGapCloses(axis, self._starts(across)[gaps.argmin()])
            # The change from each loop to the next, in the basis of the former.
            links = _unitary_part(dagger(frames) @ np.roll(frames, -1, axis=0))
            changes = links @ np.roll(loops, -1, axis=0) @ dagger(links) - loops
            # Each state is measured against its own distance from the window's ends, so
            # that a flat band near an end does not force a fine grid on the others.
            scaled = states / np.sqrt(np.abs(depths))[:, None]
            ends = np.array([scaled, links @ np.roll(scaled, -1, axis=0)])
            ratios = np.linalg.norm(dagger(ends) @ changes @ ends, 2, axis=(2, 3))
            steps = _steps(across)
            if not (too_wide := ratios.max(axis=0) > 2 / 3).any():
                break
            across = np.sort(np.r_[across, (across + steps / 2)[too_wide]])
            bundle.check_points(len(across) * len(self._along) * 16)
        self._across = across
        slopes = np.linalg.norm(changes, 2, axis=(1, 2)) / steps
        self.decay_length = float((slopes / (gaps + np.roll(gaps, -1))).max() / np.pi)

    def phases(self, across: np.ndarray) -> np.ndarray:
        """Return 2π times the sorted centres, at these values of the other momentum."""
        return np.sort(-np.angle(np.linalg.eigvals(self._loops(across)[1])))

    def count(self) -> int:
        """Return the number of Wannier bands in the window."""
        return int((self._depths(self._loops(self._across[:1])[1])[0] > 0).sum())

    def sector_polarization(self) -> float:
        """Return the nested Wilson loop of the bands in the window, in turns.

        It is their Berry phase along the other axis, averaged over the starting point
        of the first loops. Their states at any starting point follow from those at 0
        by parallel transport.
        """

        def on_grid(along: np.ndarray, across: np.ndarray) -> np.ndarray:
            self._bundle.check_points(len(along) * len(across))
            base, loops = self._loops(across)
            unit = np.eye(2)[self._axis]
            points = self._starts(across) + along[1:, None, None] * unit
            frames = np.r_[base[None], self._bundle.frames(points)]
            links = _links(frames, _steps(along)[:, None, None] * unit, self._origin)
            states, sectors = self._inside(loops), []
            for frame, link in zip(frames, links, strict=True):
                sectors.append(frame @ states)
                states = dagger(link) @ states
            phases = link_phases(np.array(sectors), np.roll(sectors, -1, axis=1))
            return _mean_phase(phases.sum(axis=1), [along])

        results = map(on_grid, _halvings(self._along), _halvings(self._across))
        return float(_richardson(results, modulo_one=True))

    def mirror_polarization(self) -> float:
        """Return `sector_polarization` at no cost, if a mirror reverses the other axis.

        The Berry phase is then fixed by the mirror's eigenvalues at 0 and π. So it is
        the same for all starting points, and on any grid that the mirror keeps.
        """
        frames, loops = self._loops(self._across)
        sector = frames @ self._inside(loops)
        return float(
            link_phases(sector, np.roll(sector, -1, axis=0)).sum() / (2 * np.pi)
        )

    def _inside(self, loops: np.ndarray) -> np.ndarray:
        """Return the eigenvectors of the loops whose centres are in the window."""
        return self._depths(loops)[1][..., loops.shape[-1] - self.count() :]

    def _starts(self, across: np.ndarray) -> np.ndarray:
        return np.outer(across, np.eye(2)[1 - self._axis])

    def _loops(self, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first frame and the matrix of each loop, computing each once."""
        if new := [turn for turn in across.tolist() if turn not in self._known]:
            starts = self._starts(np.array(new))
            found = _wilson_loops(
                self._bundle, self._axis, starts, self._along, self._origin
            )
            self._known.update(zip(new, map(_Loop, *found), strict=True))
        frames, loops = zip(*map(self._known.__getitem__, across.tolist()), strict=True)
        return np.array(frames), _unitary_part(np.array(loops))

    def _depths(self, loops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far inside the window each phase is, ascending, and its vector.

        The Hermitian part of the loop, turned to the middle of the window, has the
        cosines of the distances from there as its eigenvalues. Unlike a general
        eigensolver, this gives orthonormal vectors where centres coincide.
        """
        turned = loops * np.exp(1j * self._middle)
        cosines, vectors = np.linalg.eigh((turned + dagger(turned)) / 2)
        return self._half - np.arccos(cosines.clip(-1, 1)), vectors


def torus_quadrupole(bundle: Bundle, cells: int) -> float:
    """Return the quadrupole moment of a torus of ``cells × cells`` cells.

    It is the phase of ``<exp(2πi Σ x y / cells²)>`` in turns, less that of a uniform
    background. For a Slater determinant the expectation value is the determinant of
    the operator among the filled states. Between Bloch states at ``k`` and ``k'``, its
    element is their overlap times its Fourier component at ``k - k'``.
    """
    index = np.indices((cells, cells)).reshape(2, -1).T
    frames = bundle.frames(index / cells)
    rank, states = frames.shape[2], np.hstack(list(frames))
    products = np.outer(np.arange(cells), np.arange(cells)) / cells**2
    components = np.fft.fft2(np.exp(2j * np.pi * products)) / cells**2
    between = components[tuple(np.moveaxis(index[:, None] - index, -1, 0))]
    matrix = dagger(states) @ states * np.kron(between, np.ones((rank, rank)))
    phase = np.angle(np.linalg.slogdet(matrix)[0])
    return float(phase / (2 * np.pi) - rank * products.sum())


# Loops on grids that are halved until they converge


def _wilson_loops(
    bundle: Bundle,
    axis: int,
    starts: np.ndarray,
    turns: np.ndarray,
    positions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames at ``starts``, and their Wilson loops along ``axis``.

    ``turns`` is the first grid along the loops.
    """
    base, unit = bundle.frames(starts), np.eye(starts.shape[1])[axis]

    def loops() -> Iterator[np.ndarray]:
        frames = base[None]
        for level, grid in enumerate(_halvings(turns)):
            bundle.check_points(len(grid) * len(starts))
            # Only every second point of a halved grid is new.
            is_new = np.arange(len(grid)) % 2 == 1 if level else grid > 0
            known, frames = frames, np.empty((len(grid), *base.shape), complex)
            frames[~is_new] = known
            frames[is_new] = bundle.frames(starts + grid[is_new, None, None] * unit)
            links = _links(frames, _steps(grid)[:, None, None] * unit, positions)
            while len(links) > 1:  # Multiply in pairs, to make few calls to NumPy.
                paired = len(links) // 2 * 2
                products = links[0:paired:2] @ links[1:paired:2]
                links = np.concatenate([products, links[paired:]])
            yield links[0]

    return base, _richardson(loops())


def _links(frames: np.ndarray, steps: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the unitary overlap of each frame with the next, around the first axis."""
    following = np.concatenate([frames[1:], frames[:1]])
    if positions.any():
        following = with_position_phases(following, steps, positions)
    return _unitary_part(dagger(frames) @ following)


def _unitary_part(matrices: np.ndarray) -> np.ndarray:
    """Return the factor ``U`` of each polar decomposition ``M = U P``."""
    if matrices.shape[-1] == 1:
        return np.exp(1j * np.angle(matrices))
    if matrices.shape[-1] == 2:
        # M + det(U) adj(M)† = tr(P) U. This is ten times faster than many small SVDs.
        (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
        phase = np.exp(1j * np.angle(a * d - b * c))[..., None, None]
        adjugate = matrices[..., ::-1, ::-1].conj() * [[1, -1], [-1, 1]]
        total = matrices + phase * adjugate
        trace = np.linalg.norm(total[..., :1], axis=-2, keepdims=True)
        if trace.all():
            return total / trace
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _first_grid(
    bundle: Bundle, positions: np.ndarray, **options: Any
) -> list[np.ndarray]:
    """Prove the gap, and return the points of a first grid along each axis."""
    lower, upper = bundle.prove_gap(positions, **options)
    widths = (upper - lower) * 2**_COARSER_GRIDS
    ranges = np.abs(bundle.hamiltonian.shifts).max(axis=0, initial=1)
    grid = []
    for low, width, longest in zip(lower.T, widths.T, ranges, strict=True):
        starts = low // width * width
        # Even a weak hopping over many cells must not look constant on the grid.
        count = 4 * 2 ** math.ceil(math.log2(longest))
        regular = np.arange(count) / count
        grid.append(np.unique(np.r_[starts, starts + width, regular] % 1))
    return grid


def _halvings(turns: np.ndarray) -> Iterator[np.ndarray]:
    """Yield points on a circle from 0, and again and again with each step halved."""
    while True:
        yield turns
        turns = np.stack([turns, turns + _steps(turns) / 2], axis=1).ravel()


def _richardson(
    results: Iterable[np.ndarray], *, modulo_one: bool = False
) -> np.ndarray:
    """Extrapolate results on halved grids, whose errors are even in the step.

    This is Romberg's table: column ``n`` of a row is free of the errors up to
    ``step**(2 n)``. The first entry that agrees with the one above it is the result.
    """
    previous: list[np.ndarray] = []
    for level, result in enumerate(results):
        if modulo_one and level:
            result = result - np.rint(result - previous[0])
        row = [result]
        for order, coarse in enumerate(previous[:3], 1):
            row.append(row[-1] + (row[-1] - coarse) / (4**order - 1))
        for order, (fine, coarse) in enumerate(zip(row, previous, strict=False)):
            # An extrapolated entry is at least 16 times better than the one above it.
            error = np.abs(fine - coarse).max(initial=0) / (8 if order else 1)
            if level >= _COARSER_GRIDS and error < PHASE_ACCURACY:
                return fine
        previous = row
    raise AssertionError("The grids end only by raising OutOfPoints.")


def _mean_phase(phases: np.ndarray, grid: Sequence[np.ndarray]) -> np.ndarray:
    """Return, in turns, the mean of a continuous phase that does not wind."""
    for axis in range(len(grid)):
        phases = np.unwrap(phases, axis=axis)
    return _mean(phases, grid) / (2 * np.pi)


def _mean(values: np.ndarray, grid: Sequence[np.ndarray]) -> np.ndarray:
    """Average the leading axes by the trapezoidal rule."""
    for steps in map(_steps, grid):
        values = np.tensordot((steps + np.roll(steps, 1)) / 2, values, 1)
    return values


def _steps(turns: np.ndarray) -> np.ndarray:
    return np.append(turns[1:], 1) - turns
