"""Solve the conditions for destructive interference on one A motif.

The method is that of Kunst, van Miert and Bergholtz (arXiv:1809.05293). A *link* is
the pair ``(a, b) = (h_+†, h_-†)`` of hoppings onto the B orbitals between two motifs,
with each row divided by the size of its hoppings. An eigenvector ``φ`` of the motif's
Hamiltonian ``h_A`` interferes destructively on the link if, for some ratio ``r``,

    (a + r b) φ = 0.

For a simple level, that is a test of whether ``a φ`` and ``b φ`` are parallel. In a
degenerate level it is a generalized eigenvalue problem for ``r`` and ``φ``, which is
solved for one link after another. Between these cases lie levels that nearly touch:
rounding mixes their eigenvectors, and Newton's method undoes that.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg

from .._numerics import (
    clusters,
    eigenspaces,
    graded_eigh,
    hard_walls,
    row_and_null_space,
)
from .._tolerances import CANCELLED, SATISFIED

Link = tuple[np.ndarray, np.ndarray]
# A vector or a basis, and by how much rounding may have turned it.
_Uncertain = tuple[np.ndarray, float]

# Two eigenvalues of an operator that chooses a basis are equal if they are this close.
_TIE = 1e-12
# Rounding mixes the vectors of levels that are this close, in units of the motif.
_NEARLY_DEGENERATE = 1e-6
# Rounding splits an exceptional point by up to this.
_EXCEPTIONAL = 1e-7
# The ratio across an oblique link is the product of those along the axes to this.
_SAME_RATIO = 1e-10
# Unit vectors are linearly dependent if their least singular value is below this.
_DEPENDENT_VECTORS = 1e-5
# A vector that rounding has turned by more than this is not known at all.
_MAX_TURN = 0.1
_MOTIF_NEWTON_STEPS = 6

#: The ratios of a state that lies wholly on the last motif, and of one that any fits.
INFINITE = complex(np.inf, 0)
UNDETERMINED = complex(np.nan, 0)


# The states of a motif


def motif_states(
    h: np.ndarray,
    links: Sequence[Link],
    scale: float,
    derivatives: Iterable[tuple[np.ndarray, np.ndarray]] = (),
    leakage: np.ndarray | None = None,
) -> list[list[tuple[float, np.ndarray]]]:
    """Return for each level of ``h`` the eigenpairs that best suit the links.

    In a degenerate level, the vectors that satisfy all links come first. Vectors that
    fail one complete the basis, so the caller has to check each.

    Parameters
    ----------
    h, links, scale
        The motif's Hermitian Hamiltonian, its links, and its `motif_scale`.
    derivatives
        The first and second derivative of ``h`` along each periodic direction. They are
        read only if a level is degenerate.
    leakage
        The Gram matrix of further conditions, which vanishes on the vectors that meet
        them. Where the links leave a choice of basis, it diagonalizes this matrix. If
        that leaves one too, it is the limit of the neighbouring momenta.
    """
    h = h / scale
    energies, vectors = graded_eigh(h, 1)
    groups, slopes, levels = clusters(energies, SATISFIED), [], []
    if len(groups) < len(h):
        slopes = [(d1 / scale, d2 / scale) for d1, d2 in derivatives]
    for level in groups:
        energy, space = energies[level].mean(), vectors[:, level]
        others = np.delete(vectors, level, axis=1)
        gaps = energy - np.delete(energies, level)
        basis = [(space[:, 0], _noise(gaps))]
        if len(level) > 1:
            # Degenerate perturbation theory in k, to first and then to second order.
            # The index of the orbital settles what is left, so that results repeat.
            resolvent = (others / gaps) @ others.conj().T
            operators = [] if leakage is None else [leakage]
            operators += [d1 for d1, _ in slopes]
            operators += [d2 / 2 + d1 @ resolvent @ d1 for d1, d2 in slopes]
            operators.append(np.diag(np.arange(len(h))))
            spare = [(phi, _noise(gaps)) for phi in break_ties(space, operators).T]

            # Very close levels blur this one, so let the links sort them all out, and
            # then keep the vectors that have this level's energy.
            close = np.abs(gaps) < _NEARLY_DEGENERATE
            offset = h - energy * np.eye(len(h))
            space = np.hstack([space, others[:, close]])
            if close.any():
                operators.insert(0, offset / SATISFIED * _TIE)
            solved = _solve_within(space, list(links), operators, _noise(gaps[~close]))
            width = np.abs(energies[level] - energy).max() + SATISFIED / 2
            solved = [v for v in solved if np.linalg.norm(offset @ v[0]) <= width]
            basis = _independent(solved + spare)[: len(level)]

        phis = [_polish(h, energy, *vector, links) for vector in basis]
        levels.append([(float(energy * scale), fix_phase(phi)) for phi in phis])
    return levels


def lossy_motif_states(
    h: np.ndarray, links: Sequence[Link], scale: float
) -> list[list[tuple[complex, np.ndarray]]]:
    """Do what `motif_states` does, for the right eigenvectors of any matrix."""
    h, by_orbital = h / scale, [np.diag(np.arange(len(h)))]
    spaces, levels = eigenspaces(h, _EXCEPTIONAL), []
    for energy, space in spaces:
        # Eigenvalues this close may be an exceptional point, which has fewer vectors,
        # or distinct after all. The null space of h - energy tells which.
        shifted = h - energy * np.eye(len(h))
        kernel = row_and_null_space(shifted, SATISFIED * max(1, abs(energy)))[1]
        parts = [(energy, kernel)]
        if kernel.shape[1] < space.shape[1]:
            inner = eigenspaces(space.conj().T @ h @ space, SATISFIED)
            parts = [(value, space @ vectors) for value, vectors in inner]
        for value, part in parts:
            noise = _noise(np.array([e - energy for e, _ in spaces if e != energy]))
            spare = [(phi, noise) for phi in break_ties(part, by_orbital).T]
            solved = _solve_within(part, list(links), by_orbital, noise)
            basis = _independent(solved + spare)[: part.shape[1]]
            phis = [_polish(h, value, *vector, links) for vector in basis]
            levels.append([(value * scale, fix_phase(phi)) for phi in phis])
    return levels


def motif_scale(
    rows: np.ndarray, cols: np.ndarray, sizes: np.ndarray, motif: np.ndarray
) -> float:
    """Return the largest element of a typical motif, leaving out hard walls.

    The arguments have one entry for each matrix element in a column of A: its row,
    its column, its absolute value, and the number of the column's motif.
    """
    is_onsite = rows == cols
    if (hoppings := sizes * ~is_onsite).any():
        walls = hard_walls(sizes * is_onsite, _median_of_largest(cols, hoppings))
        # What covers every orbital is no wall, but the zero of energy.
        if walls and len(np.unique(cols[walls[0]])) < len(np.unique(cols)):
            sizes = sizes * ~walls[0]
    return _median_of_largest(motif, sizes)


def _median_of_largest(group: np.ndarray, sizes: np.ndarray) -> float:
    """Return the lower median, over the groups, of their largest nonzero size."""
    largest = np.zeros(group.max(initial=0) + 1)
    np.maximum.at(largest, group, sizes)
    largest = np.sort(largest[largest > 0])
    return float(largest[(len(largest) - 1) // 2]) if len(largest) else 1.0


# Ratios


def ratio(a: np.ndarray, b: np.ndarray, tolerance: float = SATISFIED) -> complex | None:
    """Solve ``a + r b = 0``: NaN if any ``r`` does, and None if none does."""
    size_a, size_b = np.abs(a).max(initial=0), np.abs(b).max(initial=0)
    if size_b <= CANCELLED:
        return UNDETERMINED if size_a <= CANCELLED else INFINITE
    if size_a <= CANCELLED:
        return 0j
    # Two vectors are parallel if all 2 x 2 determinants with one large row vanish.
    pivot = np.argmax(np.abs(a) + np.abs(b))
    mismatch = np.abs(a * b[pivot] - b * a[pivot]).max()
    if mismatch > tolerance * max(size_a, size_b):
        return None
    if abs(b[pivot]) <= CANCELLED:
        return INFINITE
    return complex(-a[pivot] / b[pivot]) + 0.0


def along_axes(
    ratios: Mapping[tuple[int, ...], complex], dim: int
) -> tuple[complex, ...] | None:
    """Find ``r`` per axis from the ratios across links with the given steps.

    An axis that the links do not determine gets NaN. If no ``r`` gives all the
    ratios, the result is None.
    """
    units = [tuple(row) for row in np.eye(dim, dtype=int).tolist()]
    r = np.array([ratios.get(unit, UNDETERMINED) for unit in units], complex)
    regular = {step: z for step, z in ratios.items() if z != 0 and np.isfinite(z)}
    if set(regular) <= set(units):
        return tuple(map(complex, r))

    # A link with the step d has the ratio Π r^d, which is linear in log r. Solve that
    # on an independent set of links, the short ones first, and check it on all.
    chosen: list[tuple[int, ...]] = []
    for step in sorted(regular, key=lambda step: np.abs(step).sum()):
        if np.linalg.matrix_rank(np.array([*chosen, step])) > len(chosen):
            chosen.append(step)
    inverse = np.linalg.pinv(np.array(chosen))
    logs = inverse @ np.log([complex(regular[step]) for step in chosen])
    for step, z in regular.items():
        if abs(np.exp(np.dot(step, logs)) / z - 1) > _SAME_RATIO:
            return None
    solved = np.isnan(r) & np.isclose(np.diag(inverse @ np.array(chosen)), 1)
    r[solved] = np.exp(logs[solved])
    return tuple(map(complex, r))


# A basis for a degenerate level


def fix_phase(vector: np.ndarray) -> np.ndarray:
    """Normalize a vector, and make the first of its largest entries positive."""
    size = np.abs(vector)
    peak = vector[np.argmax(size > (1 - 1e-6) * size.max())]
    return vector * (abs(peak) / peak) / np.linalg.norm(vector)


def _noise(gaps: np.ndarray) -> float:
    """Return how much rounding mixes an eigenvector with those ``gaps`` away."""
    return min(_MAX_TURN, CANCELLED / np.abs(gaps).min(initial=1.0))


def break_ties(space: np.ndarray, operators: Sequence[np.ndarray]) -> np.ndarray:
    """Diagonalize each operator within what the earlier ones leave degenerate."""
    if space.shape[1] == 1 or not operators:
        return space
    values, rotation = np.linalg.eigh(space.conj().T @ operators[0] @ space)
    groups = clusters(values, _TIE * max(1, np.abs(values).max()))
    parts = [break_ties(space @ rotation[:, group], operators[1:]) for group in groups]
    return np.hstack(parts)


def _solve_within(
    space: np.ndarray, links: list[Link], operators: list[np.ndarray], noise: float
) -> list[_Uncertain]:
    """Return vectors of ``space`` that satisfy every link.

    If the basis that the ``operators`` choose does not, one link splits the space into
    the parts with each of its ratios, and the other links are solved within those.
    """
    size = space.shape[1]
    solved = [
        (phi, noise)
        for phi in break_ties(space, operators).T
        if all(ratio(a @ phi, b @ phi, 10 * noise) is not None for a, b in links)
    ]
    if len(solved) == size or size == 1:
        return solved

    splits = {}
    for i, (a, b) in enumerate(links):
        kernels = list(_kernels(a @ space, b @ space, noise))
        if all(kernel.shape[1] < size for kernel, _ in kernels):
            splits[i] = kernels
    if splits:
        # The link with the fewest solutions leaves the least to chance.
        strictest = min(splits, key=lambda i: sum(k.size for k, _ in splits[i]))
        rest = links[:strictest] + links[strictest + 1 :]
        for kernel, more_noise in splits[strictest]:
            solved += _solve_within(space @ kernel, rest, operators, more_noise)
    return _independent(solved)


def _kernels(a: np.ndarray, b: np.ndarray, noise: float) -> Iterator[_Uncertain]:
    """Yield the null spaces of ``a + r b``, for each ``r`` that has one."""
    tolerance = min(_MAX_TURN, 30 * noise)

    def split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the row space, the null space, and the gap between them."""
        _, singular, right = np.linalg.svd(matrix)
        large = singular[singular > tolerance]
        basis = right.conj().T
        return basis[:, : len(large)], basis[:, len(large) :], large.min(initial=1.0)

    # The candidates for r = β / α are written as (α, β), so that infinity is one. They
    # are the eigenvalues of the pencil, once a random mixture of its rows has made it
    # square. With too few rows every r has a solution, and four fixed values span them.
    felt = split(np.vstack([a, b]))[0]
    weights: list[tuple[complex, complex]] = [(1, 0), (0, 1)]
    if 0 < felt.shape[1] <= len(a):
        mix = np.random.default_rng(0).normal(size=(felt.shape[1], len(a)))
        pencil = mix @ a @ felt, -mix @ b @ felt
        alpha, beta = linalg.eigvals(*pencil, homogeneous_eigvals=True)
        weights += zip(beta, alpha, strict=True)
    weights += [(1, 1), (1, -1)]

    seen: list[np.ndarray] = []
    for pair in weights:
        if not (norm := np.linalg.norm(pair)):
            continue
        weight = np.array(pair) / norm
        if any(abs(weight[0] * w[1] - weight[1] * w[0]) <= tolerance for w in seen):
            continue
        _, kernel, gap = split(weight[0] * a + weight[1] * b)
        if kernel.size:
            seen.append(weight)
            yield kernel, min(_MAX_TURN, noise / gap)


def _independent(vectors: Sequence[_Uncertain]) -> list[_Uncertain]:
    """Leave out each vector that lies in the span of those before it."""
    kept: list[_Uncertain] = []
    for vector in vectors:
        rows = np.array([phi for phi, _ in [*kept, vector]])
        if np.linalg.matrix_rank(rows, tol=_DEPENDENT_VECTORS) > len(kept):
            kept.append(vector)
    return kept


# Levels that nearly touch


def _polish(
    h: np.ndarray, energy: complex, phi: np.ndarray, noise: float, links: Sequence[Link]
) -> np.ndarray:
    """Undo the mixing of nearly degenerate eigenvectors, if that satisfies the links.

    An eigenvector is uncertain by ``noise``. Within that, look first for one on
    which the small amplitudes vanish, and then for any that satisfies the links.
    """
    small = [m for m in itertools.chain(*links) if np.abs(m @ phi).max() <= noise]
    exact = all(ratio(a @ phi, b @ phi, CANCELLED) is not None for a, b in links)
    if exact and all(np.abs(m @ phi).max() <= CANCELLED / 4 for m in small):
        return phi
    if any(ratio(a @ phi, b @ phi, 100 * noise) is None for a, b in links):
        return phi
    for vanishing in [small] if exact else [small, []]:
        better, error = _newton(h, energy, phi, links, vanishing)
        # It must not have run to another vector of the level.
        if error <= SATISFIED and abs(np.vdot(better, phi)) > 0.9:
            return better
    return phi


def _newton(
    h: np.ndarray,
    energy: complex,
    phi: np.ndarray,
    links: Sequence[Link],
    vanishing: list[np.ndarray],
) -> tuple[np.ndarray, float]:
    """Solve the eigenvalue equation and the links together, by the Gauss-Newton method.

    The matrices ``vanishing`` must give zero as well. Returns the vector and its
    largest residual.
    """
    for _ in range(_MOTIF_NEWTON_STEPS):
        # Each equation reads (a + r b) φ = 0 with its own unknown r, and |r| ≤ 1.
        equations = [(h - energy * np.eye(len(h)), np.eye(len(h)))]
        for link in links:
            a, b = sorted(link, key=lambda m: np.linalg.norm(m @ phi))
            if np.abs(b @ phi).max() > CANCELLED:
                equations.append((a, b))
        # Give each r its best value for this φ, and linearize in both.
        blocks, slopes = [], []
        for a, b in equations:
            slope = b @ phi
            blocks.append(a - b * (np.vdot(slope, a @ phi) / np.vdot(slope, slope)))
            slopes.append(slope[:, None])
        matrix = np.vstack([*blocks, *vanishing, np.zeros_like(phi)])
        residual = matrix @ phi
        matrix[-1] = phi.conj()  # The step is orthogonal to φ.
        by_r = linalg.block_diag(*slopes)
        by_r = np.pad(by_r, [(0, len(matrix) - len(by_r)), (0, 0)])
        step = np.linalg.lstsq(np.hstack([matrix, by_r]), -residual, rcond=1e-8)[0]
        phi = phi + step[: len(phi)]
        phi = phi / np.linalg.norm(phi)
    return phi, float(np.abs(residual).max())
