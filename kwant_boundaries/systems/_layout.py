"""The sites and bonds that the vectors of a result refer to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from kwant.builder import Site


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The geometry of a system, or of one cell if it is periodic.

    Attributes
    ----------
    sites
        The sites, in the order of the finalized system.
    offsets
        Site ``i`` holds the orbitals ``offsets[i]:offsets[i + 1]``.
    periods
        The translation vectors, as rows.
    bonds
        The two site indices of each hopping.
    shifts
        For each hopping, the periods by which its second site is translated.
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
        """Return the weight on each site of a vector, or of each column."""
        return np.add.reduceat(np.abs(vectors) ** 2, self.offsets[:-1], axis=0)

    def __repr__(self) -> str:
        return (
            f"<Layout: {len(self.sites)} sites, {self.offsets[-1]} orbitals, "
            f"{len(self.periods)} periodic direction(s)>"
        )
