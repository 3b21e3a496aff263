"""The interference conditions of a sample, as linear equations for its motifs.

Take a state that vanishes on B and is ``c[m] φ`` on the motif ``m``. The row ``i`` of
the Schrödinger equation then reads::

    Σ_m c[m] Σ_s <i|H - ε|m, s> φ[s] = 0

where ``s`` runs over the slots of a motif. `Couplings` holds the matrix elements, and
gives the coefficient of each ``c[m]`` for a given ``φ``. On a motif's own rows it
vanishes if ``φ`` is an eigenvector of the motif. On a B orbital between two motifs, a
*link*, the two terms must cancel, which fixes the ratio of their amplitudes.

`LocalStates` gives the coefficients for each motif's own eigenvectors, for samples
whose motifs differ. `LocalRatios` reads the ratios ``r`` of a state off the links.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._interference import (
    Link,
    along_axes,
    lossy_motif_states,
    motif_scale,
    motif_states,
    ratio,
)
from .._numerics import WALL, complex_clusters, graded_eigh, unique_rows
from .._tolerances import CANCELLED, SATISFIED
from .._types import Energy
from ..systems import Hamiltonian
from ._motifs import Motifs

# The most complex numbers in one array, which take about 5 GB.
MAX_NUMBERS = 300_000_000
# The links are read for so many distinct steps between motifs, and for no more.
_MAX_KINDS = 12


class Couplings:
    """The columns of ``H(k)`` that belong to A, cut into one *entry* per row and motif.

    An entry is the vector ``<row|H|motif, slot>`` over the slots.

    Attributes
    ----------
    row, motif, entries
        For each entry: its orbital, its motif, and its elements by slot. Entries
        are sorted by row, and then by motif.
    touched
        For each entry, how many motifs its row is joined to, zero hoppings included.
    on_B, own
        For each entry, whether its row is on B, and whether it is in the entry's motif.
    row_size, unit
        For each entry, the sum of the sizes in its row, and the unit of its
        coefficient. Below `CANCELLED` in this unit, a coefficient is zero.
    scale
        The typical size of the elements. A huge defect does not change it.
    blocks, typical, h_A
        The Hamiltonian of each motif, the number of a motif that has the most common
        one, and that Hamiltonian.
    differs
        By motif and slot, where a motif differs from the typical one.
    is_hermitian
        Whether all ``blocks`` are. Loss on B does not enter them.
    """

    def __init__(self, motifs: Motifs, hamiltonian: Hamiltonian, k: np.ndarray) -> None:
        self.motifs, self.k = motifs, k
        onto_A = hamiltonian.part(motifs.of_orbital[hamiltonian.cols] >= 0)
        self.hamiltonian = h = onto_A.recentered(motifs.turn)
        count, slots = motifs.orbitals.shape

        source = motifs.of_orbital[h.cols]
        keys, entry = np.unique(h.rows * count + source, return_inverse=True)
        self.row, self.motif = np.divmod(keys, count)
        if len(keys) * slots > MAX_NUMBERS:
            raise ValueError(
                f"A motif of {slots:,} orbitals is too large to solve. If the system "
                "is a long piece of a wire, pass the periodic wire and k."
            )
        self.entries = np.zeros((len(keys), slots), complex)
        self._places = entry * slots + motifs.slot[h.cols]
        np.add.at(self.entries.reshape(-1), self._places, h.elements(k))
        self.touched = np.bincount(self.row)[self.row]
        self.on_B = motifs.of_orbital[self.row] < 0
        self.own = motifs.of_orbital[self.row] == self.motif
        self.own_slot = motifs.slot[self.row[self.own]]

        sizes = np.abs(h.data)
        self.scale = motif_scale(h.rows, h.cols, sizes, source)
        # Between two motifs only the ratio counts, however weak the hoppings are.
        magnitude = np.bincount(h.rows, sizes)[self.row]
        between = self.on_B & (self.touched > 1) & (magnitude > 0)
        self.row_size = np.where(between, magnitude, np.maximum(magnitude, self.scale))
        # On A, the error of the motif's eigenvector enters too.
        self.unit = self.row_size * np.where(self.on_B, 1, 2 * SATISFIED / CANCELLED)

        [self.blocks] = self.blocks_of(self.entries[None])
        self.is_hermitian = h.is_hermitian or self._are_hermitian(self.blocks)
        present = motifs.orbitals >= 0
        checksums = _checksums(self.blocks / self.scale) + _checksums(present)
        self.typical = int(_most_common(checksums)[0])
        self.h_A = self.blocks[self.typical]
        self.differs = (
            np.abs(self.blocks - self.h_A).max(axis=2) > SATISFIED * self.scale
        )
        self.differs |= present != present[self.typical]

    def blocks_of(self, entries: np.ndarray) -> np.ndarray:
        """Return each motif's own Hamiltonian, for each of a stack of ``entries``."""
        count, slots = self.motifs.orbitals.shape
        blocks = np.zeros((len(entries), count, slots, slots), complex)
        blocks[:, self.motif[self.own], self.own_slot] = entries[:, self.own]
        return blocks

    def entries_at(self, momenta: np.ndarray) -> np.ndarray:
        """Return what ``entries`` would be at each row of ``momenta``."""
        shifts, which = unique_rows(self.hamiltonian.shifts)
        terms = sparse.csr_array(
            (self.hamiltonian.data, (self._places, which)),
            (self.entries.size, len(shifts)),
        )
        entries = terms @ np.exp(1j * (shifts @ momenta.T))
        return entries.T.reshape(len(momenta), *self.entries.shape)

    def coefficients(self, energy: Energy, phi: np.ndarray) -> np.ndarray:
        """Return each entry of ``H - energy`` times ``phi``, in its ``unit``.

        What is only rounding is set to exactly zero.
        """
        values = self.entries @ phi
        values[self.own] -= energy * phi[self.own_slot]
        values /= self.unit
        if len(phi) > 1:
            # Where the rows of a link agree, the largest speaks for all. In the
            # small ones, rounding could pass for a vanishing amplitude.
            first, link = self.link_entries, self.links[1]
            pivots, disagrees = compare_rows(values[first], values[first + 1], link)
            is_redundant = np.bincount(link, disagrees)[link] == 0
            is_redundant[pivots] = False
            values[first[is_redundant]] = values[first[is_redundant] + 1] = 0
        return np.where(np.abs(values) > CANCELLED, values, 0)

    @cached_property
    def link_entries(self) -> np.ndarray:
        """The first of the two entries of each B orbital that joins two motifs."""
        return np.flatnonzero(self.on_B & (self.touched == 2))[::2]

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The linked pairs of motifs, and which pair each of `link_entries` joins."""
        return unique_rows(self.motif[self.link_entries[:, None] + [0, 1]])

    @cached_property
    def levels(self) -> list[list[tuple[Energy, np.ndarray]]]:
        """The eigenpairs of the typical motif, as a list for each distinct energy.

        In a degenerate level, the basis is the one that satisfies the links best.
        """
        slots = self.motifs.orbitals.shape[1]
        keep = self.motifs.orbitals[self.typical] >= 0
        if slots == 1:
            energy = self.h_A.item()
            energy = energy.real if self.is_hermitian else energy
            return [[(energy, np.ones(1, complex))]]
        square = np.ix_(keep, keep)
        links = [(a[:, keep], b[:, keep]) for a, b in self._typical_links()]
        leakage = self._leakage()[square]
        # The same loss on all orbitals only shifts the levels.
        h_A = self.h_A[square]
        shift = 0 if self.is_hermitian else 1j * float(h_A.diagonal().imag.mean())
        h_A = h_A - shift * np.eye(len(h_A))
        levels: Sequence[Sequence[tuple[Energy, np.ndarray]]]
        if self.is_hermitian or self._are_hermitian(h_A):
            levels = motif_states(h_A, links, self.scale, self._derivatives(), leakage)
        else:
            levels = lossy_motif_states(h_A, links, self.scale)
        embedding = np.eye(slots)[:, keep]
        return [[(e + shift, embedding @ phi) for e, phi in level] for level in levels]

    def _are_hermitian(self, blocks: np.ndarray) -> bool:
        skew = np.abs(blocks - blocks.conj().swapaxes(-1, -2))
        return bool(skew.max() <= CANCELLED * self.scale)

    @cached_property
    def local(self) -> LocalStates:
        """The eigenpairs of every motif."""
        return LocalStates(self)

    def _typical_links(self) -> list[Link]:
        """Return the two most common links for each step between motifs."""
        first, cells = self.link_entries, self.motifs.cells
        a, b = (self.entries[first + i] / self.unit[first, None] for i in (0, 1))
        ends, link = self.links
        # One checksum for each link, from its rows and their order within it.
        order = np.argsort(link, kind="stable")
        rank = np.argsort(order) - np.searchsorted(link[order], link)
        checksums = np.bincount(link, _checksums(np.hstack([a, b])) * np.sqrt(2 + rank))
        kinds, kind = unique_rows(cells[ends[:, 1]] - cells[ends[:, 0]])
        chosen: list[int] = []
        for members in (
            np.flatnonzero(kind == i) for i in range(min(len(kinds), _MAX_KINDS))
        ):
            chosen += members[_most_common(checksums[members])[:2]].tolist()
        return [(a[link == i], b[link == i]) for i in chosen]

    @cached_property
    def bands_of_motif(self) -> Hamiltonian:
        """The Hamiltonian of the typical motif at any momentum, on its own slots."""
        h, motifs = self.hamiltonian, self.motifs
        inside = motifs.of_orbital == self.typical
        h = h.part(inside[h.rows] & inside[h.cols])
        index = np.cumsum(motifs.orbitals[self.typical] >= 0) - 1
        slots = index[motifs.slot[h.rows]], index[motifs.slot[h.cols]]
        return Hamiltonian(index[-1] + 1, *slots, h.shifts, h.data)

    def _derivatives(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield ``dh_A/dk`` and ``d²h_A/dk²`` along each period."""
        for axis in range(len(self.k)):
            slope = self.bands_of_motif.derivative(axis)
            yield slope.dense(self.k), slope.derivative(axis).dense(self.k)

    def _leakage(self) -> np.ndarray:
        """Return the Gram matrix ``V† V`` of the conditions that no ratio can satisfy.

        The rows of ``V`` are the hoppings to other motifs and to dangling B sites, and
        the defects of single motifs. A vector in its kernel feels none of them.
        """
        leaks = ~self.own & (~self.on_B | (self.touched == 1))
        rows = np.vstack([self.entries[leaks], (self.blocks - self.h_A)[self.differs]])
        # A huge defect must not push the others below rounding.
        rows /= np.maximum(1, np.abs(rows).max(axis=1, keepdims=True) / self.scale)
        largest = np.abs(rows).max(initial=0)
        rows = rows / largest if largest > SATISFIED * self.scale else rows[:0]
        return rows.conj().T @ rows


def compare_rows(
    a: np.ndarray, b: np.ndarray, link: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest row of each link, and mark the rows that disagree with it.

    Each row is an equation ``a c1 + b c2 = 0`` of the given ``link``.
    """
    size = np.abs(a) + np.abs(b)
    order = np.lexsort([-size, link])
    pivots = order[np.unique(link[order], return_index=True)[1]]
    own = pivots[link]
    return pivots, np.abs(a * b[own] - b * a[own]) > SATISFIED * size[own]


def _checksums(arrays: np.ndarray) -> np.ndarray:
    """Return a random projection of each array, which differs if the arrays do."""
    size = int(np.prod(arrays.shape[1:]))
    weights = np.random.default_rng(0).normal(size=(size, 2)) @ [1, 1j]
    return (arrays.reshape(len(arrays), size) @ weights).real


def _most_common(checksums: np.ndarray) -> np.ndarray:
    """Return the first index of each distinct checksum, the most frequent first."""
    _, first, counts = np.unique(
        checksums.round(11), return_index=True, return_counts=True
    )
    return first[np.lexsort([first, -counts])]


class LocalStates:
    """The eigenpairs of each motif, for systems whose motifs share no one basis.

    The arrays are by motif and eigenvector, unless stated otherwise.

    Attributes
    ----------
    energies, vectors
        The eigenpairs; ``vectors`` is by motif, slot and eigenvector.
    alive
        False for slots that the motif lacks, and for the level of a hard wall.
    level
        The same number for equal energies, ascending with them.
    noise
        How much rounding has mixed the vector with those of other levels: the rounding
        error over the gap to them.
    values
        By entry of the couplings and eigenvector, its coefficient in that row.
    """

    def __init__(self, couplings: Couplings) -> None:
        present, self.scale = couplings.motifs.orbitals >= 0, couplings.scale
        count, slots = present.shape
        blocks = couplings.blocks / self.scale
        sizes = np.abs(blocks).sum(axis=(1, 2))
        # Slots that a motif lacks go above its spectrum.
        motif, slot = np.nonzero(~present)
        blocks[motif, slot, slot] = 1 + 2 * sizes[motif]
        self.alive = np.arange(slots) < present.sum(axis=1)[:, None]
        if couplings.is_hermitian:
            energies, self.vectors = np.linalg.eigh(blocks)
            # Beside a huge on-site energy, eigh loses the digits of the small levels.
            is_graded = (sizes > 100 * slots) & (slots > 1)
            for i in np.flatnonzero(is_graded).tolist():
                energies[i], self.vectors[i] = graded_eigh(blocks[i], 1)
            order = np.argsort(energies, axis=None)
            steps = np.diff(energies.flat[order], prepend=-np.inf) > SATISFIED
            labels = np.cumsum(steps)
        else:
            energies, self.vectors = _right_eigenpairs(blocks)
            self.alive &= self.vectors.any(axis=1)
            levels = complex_clusters(energies.ravel(), SATISFIED)
            order = np.concatenate(levels)
            labels = np.repeat(np.arange(len(levels)), list(map(len, levels)))
        self.energies = energies * self.scale
        # A wall holds its state so tightly that no B site would be seen to feel it.
        self.alive &= np.abs(energies) < WALL * slots

        self.level = np.empty((count, slots), int)
        self.level.flat[order] = labels
        gaps = np.abs(energies[:, :, None] - energies[:, None])
        gaps[self.level[:, :, None] == self.level[:, None]] = 1
        self.noise = CANCELLED / 10 / gaps.min(axis=2, initial=1)

        entry, slot = np.nonzero(couplings.entries * ~couplings.own[:, None])
        where = entry, couplings.motif[entry] * slots + slot
        by_orbital = sparse.csr_array(
            (couplings.entries[entry, slot], where), (len(couplings.row), count * slots)
        )
        self.values = by_orbital @ self.vectors.reshape(-1, slots)
        self.values /= couplings.unit[:, None]

    def at(self, energies: list[Energy]) -> np.ndarray:
        """Mark the eigenvectors that have one of the given energies."""
        marked = np.zeros_like(self.alive)
        for energy in energies:
            marked |= np.abs(self.energies - energy) <= 2 * SATISFIED * self.scale
        return marked


def _right_eigenpairs(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalize any matrices, in the order of the real parts of their levels.

    Each level has an orthonormal basis. What an exceptional point lacks comes last,
    as vectors of zeros.
    """
    blocks, which = np.unique(blocks, axis=0, return_inverse=True)
    energies, vectors = np.linalg.eig(blocks)
    order = np.argsort(energies.real)
    energies = np.take_along_axis(energies, order, 1)
    vectors = np.take_along_axis(vectors, order[:, None], 2)
    gaps = np.abs(energies[:, :, None] - energies[:, None]) + np.eye(blocks.shape[1])
    for i in np.flatnonzero(gaps.min(axis=(1, 2)) < 1e-6):
        pairs = [pair for each in lossy_motif_states(blocks[i], [], 1) for pair in each]
        energies[i], vectors[i] = pairs[-1][0], 0
        for j, (energy, phi) in enumerate(pairs):
            energies[i, j], vectors[i, :, j] = energy, phi
    return energies[which.ravel()], vectors[which.ravel()]


class LocalRatios:
    """The equation that each B orbital between two motifs gives, for one ``φ``.

    ``values`` are the `Couplings.coefficients` of that vector.

    Attributes
    ----------
    row, first, second, a, b
        The orbital, and its equation ``a c[first] + b c[second] = 0``. One of
        ``a`` and ``b`` may vanish.
    steps, kind
        The distinct steps from the first motif to the second, and each one's index.
    """

    def __init__(self, couplings: Couplings, values: np.ndarray) -> None:
        is_nonzero = couplings.on_B & (values != 0)
        terms = np.bincount(couplings.row, is_nonzero)[couplings.row]
        # A row may touch further motifs, if its hoppings to them vanish on φ.
        is_link = couplings.on_B & (couplings.touched == 2) & (terms > 0)
        pairs = np.flatnonzero(is_link | (is_nonzero & (terms == 2))).reshape(-1, 2).T
        self.row = couplings.row[pairs[0]]
        self.first, self.second = couplings.motif[pairs]
        self.a, self.b = values[pairs]
        self.cells = couplings.motifs.cells
        self.steps, self.kind = unique_rows(
            self.cells[self.second] - self.cells[self.first]
        )

    def of(self, support: np.ndarray) -> tuple[complex, ...] | None:
        """Return ``r`` of a state on the given motifs, or None if it is not geometric.

        Along an axis on which the state is one cell thick, ``r`` is what the
        adjoining B sites ask for, or else what the rest of the sample does.
        """
        inside = np.zeros(len(self.cells), bool)
        inside[support] = True
        first, second = inside[self.first], inside[self.second]
        ratios, agree = self._by_step(first & second)
        r = along_axes(ratios, self.cells.shape[1]) if agree else None
        for rows in (first | second, np.ones_like(first)):
            if r is None or not np.isnan(r).any():
                break
            if wider := along_axes(self._by_step(rows)[0], len(r)):
                r = tuple(np.where(np.isnan(r), wider, r).tolist())
        return r

    def _by_step(self, rows: np.ndarray) -> tuple[dict[tuple[int, ...], complex], bool]:
        """Return the ratio of each step whose rows agree, and whether all do."""
        ratios, agree = {}, True
        for kind in np.unique(self.kind[rows]):
            mine = rows & (self.kind == kind)
            z = ratio(self.a[mine], self.b[mine], 10 * SATISFIED)
            if z is None:
                agree = False
            else:
                ratios[tuple(self.steps[kind].tolist())] = z
        return ratios, agree
