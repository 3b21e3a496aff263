"""How the Hamiltonian acts on each A motif, at one momentum."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._interference import (
    ROUNDING,
    ZERO,
    Link,
    lossy_motif_states,
    motif_scale,
    motif_states,
)
from .._numerics import unique_rows
from .._types import Energy
from ..systems import Hamiltonian
from ._local import LocalStates
from ._motifs import Motifs

_MAX_NUMBERS = 300_000_000


class Couplings:
    """The columns of ``H(k)`` that belong to A, cut into one *entry* per row and motif.

    A state that is ``c[m] φ`` on motif ``m`` is exact if, in every row, the entries
    times ``φ`` (less the energy) and weighted with ``c`` add up to zero.

    Attributes
    ----------
    row, motif, entries
        For each entry: its orbital, its motif, and its elements by slot. Entries
        are sorted by row, and then by motif.
    touched
        For each entry, how many motifs its row is joined to, zero hoppings included.
    row_size, unit
        For each entry, the size of its row, and that against which `ZERO` is measured.
    scale
        The typical size of the elements. A huge defect does not change it.
    blocks, h_A, odd
        The Hamiltonian of each motif, the most common of them, and by motif and
        slot where the others differ from it.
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
        if len(keys) * slots > _MAX_NUMBERS:
            raise ValueError(
                f"A motif of {slots:,} orbitals is too large to solve. If the system "
                "is a long piece of a wire, pass the periodic wire and k."
            )
        self.entries = np.zeros((len(keys), slots), complex)
        np.add.at(self.entries, (entry, motifs.slot[h.cols]), h.elements(k))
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
        self.unit = self.row_size * np.where(self.on_B, 1, 2 * ROUNDING / ZERO)

        self.blocks = np.zeros((count, slots, slots), complex)
        self.blocks[self.motif[self.own], self.own_slot] = self.entries[self.own]
        self.is_hermitian = h.is_hermitian or self._are_hermitian(self.blocks)
        present = motifs.orbitals >= 0
        marks = _marks(self.blocks / self.scale) + _marks(present)
        self.typical = int(_most_common(marks)[0])
        self.h_A = self.blocks[self.typical]
        self.odd = np.abs(self.blocks - self.h_A).max(axis=2) > ROUNDING * self.scale
        self.odd |= present != present[self.typical]

    def applied_to(self, energy: Energy, phi: np.ndarray) -> np.ndarray:
        """Return each entry of ``H - energy`` times ``phi``; rounding becomes zero."""
        values = self.entries @ phi
        values[self.own] -= energy * phi[self.own_slot]
        values /= self.unit
        if len(phi) > 1:
            # Where the rows of a link agree, the largest speaks for all. In the
            # small ones, rounding could pass for a vanishing amplitude.
            first, link = self.link_entries, self._links[1]
            pivots, torn = compare_rows(values[first], values[first + 1], link)
            spare = np.bincount(link, torn)[link] == 0
            spare[pivots] = False
            values[first[spare]] = values[first[spare] + 1] = 0
        return np.where(np.abs(values) > ZERO, values, 0)

    @cached_property
    def link_entries(self) -> np.ndarray:
        """The first of the two entries of each B orbital that joins two motifs."""
        return np.flatnonzero(self.on_B & (self.touched == 2))[::2]

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        """The linked pairs of motifs, and which pair each of `link_entries` joins."""
        return unique_rows(self.motif[self.link_entries[:, None] + [0, 1]])

    @cached_property
    def levels(self) -> list[list[tuple[Energy, np.ndarray]]]:
        """The eigenpairs of the typical motif, in the basis that suits the system."""
        slots = self.motifs.orbitals.shape[1]
        keep = self.motifs.orbitals[self.typical] >= 0
        if slots == 1:
            energy = self.h_A.item()
            return [
                [(energy.real if self.is_hermitian else energy, np.ones(1, complex))]
            ]
        square = np.ix_(keep, keep)
        links = [(a[:, keep], b[:, keep]) for a, b in self._typical_links()]
        slopes, damage = self._derivatives(), self._damage()[square]
        # The same loss on all orbitals only shifts the levels.
        h_A = self.h_A[square]
        shift = 0 if self.is_hermitian else 1j * float(h_A.diagonal().imag.mean())
        h_A = h_A - shift * np.eye(len(h_A))
        levels: Sequence[Sequence[tuple[Energy, np.ndarray]]]
        if self.is_hermitian or self._are_hermitian(h_A):
            levels = motif_states(h_A, links, self.scale, slopes, damage)
        else:
            levels = lossy_motif_states(h_A, links, self.scale)
        embedding = np.eye(slots)[:, keep]
        return [[(e + shift, embedding @ phi) for e, phi in level] for level in levels]

    def _are_hermitian(self, blocks: np.ndarray) -> bool:
        skew = np.abs(blocks - blocks.conj().swapaxes(-1, -2))
        return bool(skew.max() <= ZERO * self.scale)

    @cached_property
    def local(self) -> LocalStates:
        """The eigenpairs of every motif."""
        return LocalStates(self)

    def _typical_links(self) -> list[Link]:
        """Return the two most common links for each step between motifs."""
        first, cells = self.link_entries, self.motifs.cells
        a, b = (self.entries[first + i] / self.unit[first, None] for i in (0, 1))
        ends, link = self._links
        order = np.argsort(link, kind="stable")
        place = np.argsort(order) - np.searchsorted(link[order], link)
        marks = np.bincount(link, _marks(np.hstack([a, b])) * np.sqrt(2 + place))
        kinds, kind = unique_rows(cells[ends[:, 1]] - cells[ends[:, 0]])
        chosen: list[int] = []
        for members in (np.flatnonzero(kind == i) for i in range(min(len(kinds), 12))):
            chosen += members[_most_common(marks[members])[:2]].tolist()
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

    def _derivatives(self) -> list[tuple[np.ndarray, np.ndarray]]:
        slopes = [self.bands_of_motif.derivative(axis) for axis in range(len(self.k))]
        return [
            (slope.dense(self.k), slope.derivative(axis).dense(self.k))
            for axis, slope in enumerate(slopes)
        ]

    def _damage(self) -> np.ndarray:
        """Return an operator whose kernel is the vectors that no violation affects."""
        leaks = ~self.own & (~self.on_B | (self.touched == 1))
        rows = np.vstack([self.entries[leaks], (self.blocks - self.h_A)[self.odd]])
        rows /= np.maximum(1, np.abs(rows).max(axis=1, keepdims=True) / self.scale)
        largest = np.abs(rows).max(initial=0)
        rows = rows / largest if largest > ROUNDING * self.scale else rows[:0]
        return rows.conj().T @ rows


def compare_rows(
    a: np.ndarray, b: np.ndarray, link: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's largest row, and mark the rows whose ``a : b`` differs."""
    size = np.abs(a) + np.abs(b)
    order = np.lexsort([-size, link])
    pivots = order[np.unique(link[order], return_index=True)[1]]
    own = pivots[link]
    return pivots, np.abs(a * b[own] - b * a[own]) > ROUNDING * size[own]


def _marks(arrays: np.ndarray) -> np.ndarray:
    """Return one number per array, which differs if the arrays do."""
    size = int(np.prod(arrays.shape[1:]))
    weights = np.random.default_rng(0).normal(size=(size, 2)) @ [1, 1j]
    return (arrays.reshape(len(arrays), size) @ weights).real


def _most_common(marks: np.ndarray) -> np.ndarray:
    """Return the first index of each distinct mark, the most frequent first."""
    _, first, counts = np.unique(marks.round(11), return_index=True, return_counts=True)
    return first[np.lexsort([first, -counts])]
