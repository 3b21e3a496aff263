"""All levels of an open sample in closed form, by the extended Bloch theorem.

Kunst, van Miert and Bergholtz (arXiv:1812.03099) showed that the Bloch bands give the
whole spectrum of a slab if they are mirror symmetric in the open momentum ``q``. The
waves at ``q`` and ``-q`` then combine into a standing wave that vanishes just outside.

To see when this holds, take ``M`` motifs with ``M - 1`` layers of B sites between them,
and eliminate the motifs at the energy ``E``. With ``g = (E - h_A)^-1``, what remains is
a uniform chain of the B layers, with the same blocks at its ends as inside:

    W(E) = h_B + h_+† g h_+ + h_-† g h_-   on a layer,
    X(E) = t_B + h_+† g h_-                between two layers.

If ``X`` is Hermitian at all energies, the waves ``sin(q m)`` with ``q = π j / M`` and
``0 < j < M`` diagonalize the chain. The levels are those of ``H(q)`` at these momenta,
and those of ``h_A``. A phase in ``X`` only shifts the mirror point of ``q``, so it is
gauged away first. A slab of ``M`` whole cells is such a chain without motifs, and has
``q = π j / (M + 1)``.

A symmetric spectrum alone is not enough if a B layer has several orbitals, since the
wave must vanish on them all. So it is the condition on ``X`` that is checked.

On a Lieb lattice the directions separate, and the theorem holds with all of them open.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from .._checks import check_limit
from .._numerics import WALL, graded_eigh
from .._tolerances import CANCELLED, SATISFIED
from ._bulk import Bulk
from ._cell import Step

_MAX_LEVELS = 500_000_000
# The Bloch matrices are diagonalized in batches with this many elements in all.
_BLOCH_BATCH = 1_000_000
# Relative to the hoppings. The blocks are products, and the gauge comes from an
# eigensolver, so this leaves more room than one equation needs.
_SYMMETRIC_BLOCKS = 10 * SATISFIED


def levels(
    bulk: Bulk, needs: Sequence[Sequence[Step]], shape: tuple[int, ...], k: np.ndarray
) -> np.ndarray:
    """Return the sorted levels of a box, or say why they have no closed form.

    ``needs`` lists for each orbital the cells that a sample must have to hold it.
    """
    if lieb := _as_lieb_lattice(bulk, k):
        return _lieb_levels(lieb, shape)
    if bulk.codim > 1:
        raise ValueError(
            "With several open directions, the closed form of the whole spectrum needs "
            "a Lieb lattice: one orbital on A, one B orbital per open direction, all "
            "at one energy, and no B-B hopping. Use kb.spectrum(model.build(shape), "
            "...) for this model."
        )
    return _slab_levels(_as_slab(bulk, needs, k), shape[0])


def _check_count(count: int) -> None:
    remedy = "Use a smaller shape."
    check_limit("shape", count, _MAX_LEVELS, "levels", remedy, bytes_each=8)


# One open direction


class _Layers(NamedTuple):
    """The blocks of a slab, in which the B layer ``m`` follows the motif ``m``."""

    h_A: np.ndarray
    h_B: np.ndarray
    h_plus: np.ndarray  # <A, m|H|B, m>
    h_minus: np.ndarray  # <A, m + 1|H|B, m>
    t_B: np.ndarray  # <B, m + 1|H|B, m>
    unit: float  # The largest hopping, which no hard wall and no momentum changes.


def _as_slab(bulk: Bulk, needs: Sequence[Sequence[Step]], k: np.ndarray) -> _Layers:
    """Sort the orbitals into motifs and B layers, and return the blocks between them.

    Whatever a slab has as often as its motifs counts as a part of them.
    """
    h = bulk.hamiltonian
    unit = h.part((h.rows != h.cols) | h.shifts.any(axis=1)).scale or 1.0
    first = np.array([np.min(cells) for cells in needs])
    span = np.array([np.ptp(cells) for cells in needs])
    if span.max() > 1:
        _refuse("a B site touches motifs that are not neighbours")
    is_B = span == 1 if bulk.size_A else np.ones(len(needs), bool)
    A, B = np.flatnonzero(~is_B), np.flatnonzero(is_B)
    # Count each orbital to the first motif that it touches.
    cells = np.pad(first[:, None], [(0, 0), (0, len(k))])
    blocks = bulk._replace(hamiltonian=h.recentered(cells)).blocks(k)
    here = blocks.pop((0,))
    back = blocks.pop((-1,), np.zeros_like(here))
    blocks.pop((1,), None)  # It is the conjugate of the other.

    tolerance = _SYMMETRIC_BLOCKS * unit
    if any(np.abs(block).max() > tolerance for block in blocks.values()):
        _refuse("it has hoppings beyond the next cell")
    if np.abs(back[:, A]).max(initial=0) > tolerance:
        _refuse("a motif has hoppings beyond the B sites on its two sides")
    return _Layers(
        h_A=here[np.ix_(A, A)],
        h_B=here[np.ix_(B, B)],
        h_plus=here[np.ix_(A, B)],
        h_minus=back[np.ix_(A, B)],
        t_B=back[np.ix_(B, B)],
        unit=unit,
    )


def _slab_levels(slab: _Layers, size: int) -> np.ndarray:
    """Return the levels of ``h_A``, and those of the standing waves."""
    h_A, h_B, h_plus, h_minus, t_B, unit = slab
    layers = size - 1 if len(h_A) else size
    _check_count(size * len(h_A) + layers * len(h_B))
    if not len(h_B):  # The motifs are not linked.
        return np.repeat(_eigenvalues(h_A[None], unit), size)
    gauge = _mirror_gauge(slab)
    here = np.block([[h_A, h_plus], [h_plus.conj().T, h_B]])
    back = np.zeros_like(here)
    back[:, len(h_A) :] = np.vstack([h_minus, t_B]) @ gauge

    found = [_eigenvalues(h_A[None], unit)]
    momenta = np.pi * np.arange(1, layers + 1) / (layers + 1)
    for batch in np.array_split(momenta, 1 + layers * here.size // _BLOCH_BATCH):
        hopping = np.exp(-1j * batch)[:, None, None] * back
        found.append(_eigenvalues(here + hopping + hopping.conj().swapaxes(1, 2), unit))
    return np.sort(np.concatenate(found))


def _eigenvalues(matrices: np.ndarray, unit: float) -> np.ndarray:
    """Return all eigenvalues of a stack, without losing any to a hard wall."""
    if np.abs(matrices).max(initial=0) < WALL * unit:
        return np.linalg.eigvalsh(matrices).ravel()
    return np.concatenate([graded_eigh(matrix, unit)[0] for matrix in matrices])


def _mirror_gauge(slab: _Layers) -> np.ndarray:
    """Return a unitary ``U`` on a B layer that makes ``X(E) U`` Hermitian at all ``E``.

    Giving the layer ``m`` the factor ``U^m`` does that, and changes nothing else if
    ``U`` commutes with all blocks. So ``U`` is a phase in each sector that the blocks
    do not mix, such as each spin.
    """
    within, between = _terms_of_chain(slab)
    # A generic Hermitian sum of the blocks has each eigenvector within one sector.
    terms = np.concatenate([within, between])
    weights = np.random.default_rng(0).normal(size=(len(terms), 2)) @ [1, 1j]
    mixture = np.tensordot(weights, terms, 1)
    vectors = np.linalg.eigh(mixture + mixture.conj().T)[1]

    # There X† v = U² X v. The root has its cut at an angle that no symmetry prefers,
    # so that rounding cannot give one sector both signs.
    forward, backward = between @ vectors, between.conj().swapaxes(1, 2) @ vectors
    squares = (forward.conj() * backward).sum(axis=(0, 1))
    squares[np.abs(squares) < _SYMMETRIC_BLOCKS**2] = 1  # This sector does not hop.
    phases = np.exp(0.5j * (np.angle(squares * np.exp(-1j)) + 1))
    gauge = vectors * phases @ vectors.conj().T

    gauged = between @ gauge
    skew = np.abs(gauged - gauged.conj().swapaxes(1, 2))
    rounding = CANCELLED * np.abs(terms).max(axis=(1, 2), keepdims=True)
    mixing = np.abs(terms @ gauge - gauge @ terms) - rounding
    if max(skew.max(initial=0), mixing.max(initial=0)) > _SYMMETRIC_BLOCKS:
        _refuse(
            "its Bloch waves at opposite open momenta do not combine into a standing "
            "wave that vanishes outside the slab"
        )
    return gauge


def _terms_of_chain(slab: _Layers) -> tuple[np.ndarray, np.ndarray]:
    """Return matrices that span ``W(E)`` and ``X(E)``, in units of the hoppings."""
    h_A, h_B, h_plus, h_minus, t_B, unit = slab
    energies, vectors = graded_eigh(h_A / unit, 1) if len(h_A) else (np.zeros(0), h_A)
    plus, minus = vectors.conj().T @ h_plus / unit, vectors.conj().T @ h_minus / unit

    # Any function of h_A, such as g, is a sum of steps, one at each gap. A step is
    # weighted by its gap, since rounding mixes the vectors of close levels.
    gaps = np.minimum(np.diff(energies, prepend=-np.inf), 1)
    steps = gaps[:, None] * np.triu(np.ones((len(gaps), len(gaps))))

    def through_motif(onto: np.ndarray, out_of: np.ndarray) -> np.ndarray:
        return np.einsum("sa,ai,aj->sij", steps, onto.conj(), out_of, optimize=True)

    within = [h_B / unit], through_motif(plus, plus), through_motif(minus, minus)
    between = [t_B / unit], through_motif(plus, minus)
    return np.concatenate(within), np.concatenate(between)


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"The extended Bloch theorem does not hold for this slab: {reason}. Its levels "
        "have no closed form, so use kb.spectrum(model.build(shape), k=...)."
    )


# Lieb lattices


class _Lieb(NamedTuple):
    """The on-site energies, and ``|h_+|`` and ``|h_-|`` for each open direction."""

    energy_A: float
    energy_B: float
    hoppings: np.ndarray


def _as_lieb_lattice(bulk: Bulk, k: np.ndarray) -> _Lieb | None:
    """Read a Lieb lattice, or return None if the model is not one."""
    h = bulk.hamiltonian
    if bulk.size_A != 1 or h.size != bulk.codim + 1:
        return None
    # Take out each term of a Lieb lattice. Nothing may be left.
    blocks = bulk.blocks(k)
    here = blocks[(0,) * bulk.codim]
    energy_A, energy_B = here[0, 0].real, here[1, 1].real
    here -= np.diag([energy_A] + [energy_B] * bulk.codim)
    hoppings = np.zeros((bulk.codim, 2))
    for axis, unit in enumerate(np.eye(bulk.codim, dtype=int)):
        links = h.shifts[(h.rows == axis + 1) & (h.cols == 0), : bulk.codim]
        steps = np.unique(links, axis=0)
        if len(steps) != 2 or (steps[1] - steps[0] != unit).any():
            return None
        for side, step in enumerate(steps):
            block = blocks[tuple(step)]
            hoppings[axis, side] = abs(block[axis + 1, 0])
            block[axis + 1, 0] = blocks[tuple(-step)][0, axis + 1] = 0
    if np.abs(list(blocks.values())).max() > SATISFIED * h.scale:
        return None
    return _Lieb(energy_A, energy_B, hoppings)


def _lieb_levels(lieb: _Lieb, shape: tuple[int, ...]) -> np.ndarray:
    """Return all levels of a box, from ``H_AB H_BA`` as a Kronecker sum of chains.

    Each eigenvalue ``s > 0`` of that matrix gives two levels,
    ``(ε_A + ε_B) / 2 ± sqrt(s + (ε_A - ε_B)² / 4)``.
    """
    energy_A, energy_B, hoppings = lieb
    num_A = math.prod(shape)
    num_B = sum(num_A // size * (size - 1) for size in shape)
    _check_count(num_A + num_B)
    # A chain of M motifs has one zero mode and M - 1 standing waves. Their value
    # |h_+ + h_- exp(iq)|² is written as a sum of squares, in which nothing cancels.
    chains = []
    for (plus, minus), size in zip(hoppings, shape, strict=True):
        cosines = np.cos(np.pi * np.arange(1, size) / (2 * size))
        chains.append(np.r_[0, (plus - minus) ** 2 + 4 * plus * minus * cosines**2])
    # The product of the zero modes is the exact state. The others pair up with B
    # orbitals, and the B orbitals that are left over make a flat band.
    squares = functools.reduce(np.add.outer, chains).ravel()[1:]
    split = np.sort(np.sqrt(squares + ((energy_A - energy_B) / 2) ** 2))
    mean = (energy_A + energy_B) / 2
    flat = np.full(num_B - len(split), energy_B)
    found = np.concatenate([mean - split[::-1], [energy_A], flat, mean + split])
    return np.sort(found, kind="stable")
