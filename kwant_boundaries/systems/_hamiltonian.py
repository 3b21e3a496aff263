"""What is read from a system: its `Hamiltonian`, and the `Layout` of its sites.

Both are plain arrays, and no longer depend on the builder or on its functions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from kwant.builder import Site
from numpy.typing import ArrayLike
from scipy import sparse

from .._numerics import FourierSeries
from ._families import orbital_order


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The matrix elements ``data = <0, rows|H|shifts, cols>``, in both directions.

    Elements that happen to be zero are kept, so ``rows``, ``cols`` and ``shifts``
    are the same for all parameter values. ``H(k)`` is the sum of the elements
    times ``exp(i k·shifts)``. A finite system takes an empty ``k``.

    Only on-site blocks can make ``is_hermitian`` false.
    """

    size: int
    rows: np.ndarray
    cols: np.ndarray
    shifts: np.ndarray
    data: np.ndarray
    is_hermitian: bool = True

    @property
    def scale(self) -> float:
        """The largest matrix element, which sets the unit of energy."""
        return float(np.abs(self.data).max(initial=0))

    def elements(self, k: np.ndarray) -> np.ndarray:
        """Return ``data`` with the Bloch phases."""
        return self.data * np.exp(1j * (self.shifts @ k)) if len(k) else self.data

    def matrix(self, elements: np.ndarray) -> sparse.csr_array:
        """Sum one number per element into a sparse matrix."""
        shape = (self.size, self.size)
        return sparse.csr_array((elements, (self.rows, self.cols)), shape=shape)

    def at(self, k: np.ndarray) -> sparse.csr_array:
        """Return ``H(k)``."""
        if not len(k) or len(self.data) < 2 * self.size**2:
            return self.matrix(self.elements(k))
        # In a slab of a real crystal, each entry is a sum over many shifts. One phase
        # for each shift is then far cheaper than one for each element.
        shifts, by_entry, entries = self._by_entry
        values = np.ravel(by_entry @ np.exp(1j * (shifts @ k)))[entries]
        shape = (self.size, self.size)
        return sparse.csr_array((values, divmod(entries, self.size)), shape=shape)

    @cached_property
    def _by_entry(self) -> tuple[np.ndarray, sparse.coo_array, np.ndarray]:
        """The shifts, the elements by flat entry and shift, and the entries in use."""
        shifts, which = self._distinct_shifts()
        entry, shape = self.rows * self.size + self.cols, (self.size**2, len(shifts))
        by_entry = sparse.coo_array((self.data, (entry, which)), shape=shape)
        return shifts, by_entry, np.flatnonzero(np.bincount(entry))

    def _distinct_shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct shifts, and which of them each element has."""
        # The elements of a block follow one another and share their shift, so only
        # the first of each run needs sorting.
        is_first = np.zeros(len(self.data), bool)
        is_first[:1] = True
        for column in self.shifts.T:
            is_first[1:] |= column[1:] != column[:-1]
        shifts, which = np.unique(self.shifts[is_first], axis=0, return_inverse=True)
        return shifts, which.ravel()[np.cumsum(is_first) - 1]

    @cached_property
    def series(self) -> FourierSeries:
        """The same Hamiltonian with a dense block for each shift, for a small cell."""
        shifts, which = self._distinct_shifts()
        hoppings = np.zeros(len(shifts) * self.size**2, complex)
        index = (which * self.size + self.rows) * self.size + self.cols
        np.add.at(hoppings, index, self.data.astype(complex, copy=False))
        hoppings.flags.writeable = False  # All callers share it.
        return FourierSeries(shifts, hoppings.reshape(-1, self.size, self.size))

    def dense(self, k: np.ndarray) -> np.ndarray:
        """Return ``H(k)`` of a small cell; leading axes of ``k`` give a stack."""
        return self.series.at(k)

    def derivative(self, axis: int) -> Hamiltonian:
        """Return ``dH/dk`` along a periodic direction."""
        return replace(self, data=1j * self.shifts[:, axis] * self.data)

    def part(self, keep: np.ndarray) -> Hamiltonian:
        """Return the sum of the elements that a mask selects."""
        names = "rows", "cols", "shifts", "data"
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def recentered(self, cell: np.ndarray) -> Hamiltonian:
        """Choose another unit cell: orbital ``i`` now counts as in ``cell[i]``.

        An eigenvector of the result, times ``exp(i k·cell)``, is one of ``self``.
        """
        return replace(self, shifts=self.shifts + cell[self.cols] - cell[self.rows])


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The geometry of a system, or of one cell if it is periodic.

    Attributes
    ----------
    sites : sequence of kwant.builder.Site
        The sites, in the order of the finalized system.
    offsets : numpy.ndarray
        Site ``i`` holds the orbitals ``offsets[i]:offsets[i + 1]``.
    periods : numpy.ndarray
        The translation vectors, as rows.
    bonds : numpy.ndarray
        The indices of the two sites of each hopping, as rows.
    shifts : numpy.ndarray
        For each hopping, the periods by which its second site is translated.

    Examples
    --------
    Printing a layout shows the order of the orbitals.

    >>> model = kb.models.ssh()
    >>> print(kb.spectrum(model.build(2), params=model.params).layout)
    <Layout: 3 sites, 3 orbitals, 0 periodic direction(s)>
    Orbitals 0: A(0); 1: A(1); 2: B(0)
    """

    sites: Sequence[Site]
    offsets: np.ndarray
    periods: np.ndarray
    bonds: np.ndarray
    shifts: np.ndarray

    @cached_property
    def positions(self) -> np.ndarray:
        """The position of each site, padded with zeros to a common dimension."""
        positions = [tuple(site.pos) for site in self.sites]
        dim = max(map(len, positions))
        return np.array([pos + (0.0,) * (dim - len(pos)) for pos in positions])

    def weights(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``|ψ|²`` on each site, summed over its orbitals.

        Parameters
        ----------
        vectors : numpy.ndarray
            A wave function by orbital, or several as columns.

        Returns
        -------
        weights : numpy.ndarray
            The same shape, with sites in place of orbitals.

        Examples
        --------
        >>> model = kb.models.ssh()
        >>> layout = kb.spectrum(model.build(2), params=model.params).layout
        >>> layout.weights(np.array([0.6, 0.8j, 0])).round(2)
        array([0.36, 0.64, 0.  ])
        """
        return np.add.reduceat(np.abs(vectors) ** 2, self.offsets[:-1], axis=0)

    def __repr__(self) -> str:
        return (
            f"<Layout: {len(self.sites)} sites, {self.offsets[-1]} orbitals, "
            f"{len(self.periods)} periodic direction(s)>"
        )

    def __str__(self) -> str:
        order = orbital_order(self.sites, np.diff(self.offsets))
        return f"{self!r}\nOrbitals {order}"


def orbitals_of(offsets: np.ndarray, sites: ArrayLike) -> np.ndarray:
    """Return the orbitals of the sites with the given indices, in turn."""
    sites = np.asarray(sites, int)
    counts = np.diff(offsets)[sites]
    starts = offsets[sites] - np.cumsum(counts) + counts
    return np.repeat(starts, counts) + np.arange(counts.sum())
