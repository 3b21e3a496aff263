"""Tell on which kind of boundary each state of a spectrum lives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._numerics import clusters
from ..systems import Hamiltonian, System
from ._places import Places
from ._trials import SHARE, Trials

# Levels closer than this fraction of the typical hopping are degenerate.
DEGENERATE = 1e-11


class Locator:
    """Names the place of each state, by its own weights or by the mode it carries.

    The modes are those that `boundary_modes` predicts. One may be spread over two
    levels, or hidden in a flat band, where the weights alone would not show it.
    """

    def __init__(self, system: System) -> None:
        self.layout = system.layout
        self.places, self.trials = Places(system), Trials(system)
        self.names = self.places.outline.boundary_names(system.periodic)
        self.family = np.repeat(system.family_index, system.norbs)
        self.few = max(8, 2 ** (self.places.dim + 1))

    def locate(
        self,
        h: Hamiltonian,
        k: np.ndarray,
        energies: np.ndarray,
        vectors: np.ndarray,
        unit: float,
    ) -> np.ndarray:
        """Name the place of each state, rotating degenerate vectors apart in place."""
        trials = [state.vector for state, _ in self.trials(h, k)]
        places = np.array([self._codim(vector) for vector in trials], int)
        modes = np.reshape(trials, (-1, h.size))[places > 0].conj()
        places = places[places > 0]

        codims = np.zeros(len(energies), int)
        for level in clusters(energies, DEGENERATE * unit):
            for part in self._split(level, vectors, modes):
                codims[part] = self._of_level(part, vectors)

        for group in self._multiplets(energies, codims, DEGENERATE * unit):
            if self._on_corners(vectors[:, group]):
                codims[group] = self.places.dim

        shares = np.abs(modes @ vectors) ** 2
        for codim in np.unique(places):
            mine = shares[places == codim]
            carriers = mine.sum(axis=0) > SHARE
            # A mode that has dissolved in a band is no longer anywhere.
            found = mine[:, ~carriers].sum(axis=1) < 0.5
            carriers &= mine[found].sum(axis=0) > SHARE
            codims[carriers] = np.maximum(codims[carriers], codim)
        return self.names[codims]

    def _codim(self, vector: np.ndarray) -> int:
        return self.places.codim(self.layout.weights(vector))

    def _multiplets(
        self, energies: np.ndarray, codims: np.ndarray, degenerate: float
    ) -> Iterator[slice]:
        """Yield the groups of a few close levels that seem to lie on faces."""
        gaps = np.diff(energies, prepend=-np.inf, append=np.inf)
        on_faces = (codims > 0) & (codims < self.places.dim)
        for start in np.flatnonzero(on_faces).tolist():
            for stop in range(start + 2, min(start + self.few, len(energies)) + 1):
                if not on_faces[stop - 1]:
                    break
                width = energies[stop - 1] - energies[start]
                if degenerate < width < min(gaps[start], gaps[stop]) / 2:
                    yield slice(start, stop)

    def _on_corners(self, space: np.ndarray) -> bool:
        """Whether states are corner states, which tunnelling has mixed and split."""
        outline = self.places.outline
        place = outline.cells @ np.e ** -np.arange(outline.cells.shape[1])
        place = np.repeat(place[outline.cell], np.diff(self.layout.offsets))
        apart = space @ np.linalg.eigh(space.conj().T * place @ space)[1]
        return all(self._codim(vector) == self.places.dim for vector in apart.T)

    def _of_level(self, level: np.ndarray, vectors: np.ndarray) -> list[int]:
        space = vectors[:, level]
        # A flat band has compact states everywhere, which are bound to nothing.
        if len(level) > self.few:
            weights = self.layout.weights(space).mean(axis=1)
            return [self.places.codim(weights)] * len(level)
        if len(level) > 1:
            operator = (space.conj().T * self.places.ranking) @ space
            vectors[:, level] = space = space @ np.linalg.eigh(operator)[1]
        return [self._codim(vector) for vector in space.T]

    def _split(
        self, level: np.ndarray, vectors: np.ndarray, modes: np.ndarray
    ) -> list[np.ndarray]:
        """Rotate out of a degenerate level the states that carry the modes."""
        if len(level) == 1:
            return [level]
        overlaps, count = modes @ vectors[:, level], 0
        if np.linalg.norm(overlaps) ** 2 > SHARE:
            if not np.iscomplexobj(vectors):
                overlaps = np.vstack([overlaps.real, overlaps.imag])
            _, sizes, rotation = np.linalg.svd(overlaps)
            vectors[:, level] = vectors[:, level] @ rotation.conj().T
            count = int(np.sum(sizes**2 > SHARE))
        parts = [level[:count], *self._by_family(level[count:], vectors)]
        return [part for part in parts if len(part)]

    def _by_family(self, level: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        """Rotate out of a flat band the few states that have a family to themselves."""
        if len(level) > self.few:
            space = vectors[:, level]
            counts = np.bincount(self.family, np.linalg.norm(space, axis=1) ** 2)
            for family in np.flatnonzero((counts > 0.5) & (counts < self.few)):
                count, part = round(counts[family]), space[self.family == family]
                if abs(counts[family] - count) > 1e-8:
                    continue
                shares, rotation = np.linalg.eigh(part.conj().T @ part)
                if shares[-count] > 1 - 1e-8:
                    vectors[:, level] = space @ rotation[:, ::-1]
                    return [level[:count], *self._by_family(level[count:], vectors)]
        return [level]
