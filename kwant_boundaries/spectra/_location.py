"""Tell where each state of a spectrum lives: what ``locate=True`` computes.

There are two answers for each state. Its *location* is the kind of boundary, such as
``"edge"`` or ``"corner"``, which `Codimension` reads from its weights. Its *side* says
which corner, hinge or edge that is.

Both need states that lie in one place. But an eigensolver returns arbitrary mixtures of
degenerate states, and tunnelling mixes the states of different corners. So close levels
``V`` are first rotated apart, by diagonalizing ``V† X V`` for an operator ``X`` that is
diagonal in space, as is done for hybrid Wannier functions. `Locator` takes three steps:

1. In each degenerate level, it sets apart the states that carry a boundary mode or have
   a sublattice to themselves, and rotates the rest with the nearness to the boundary.
2. A close multiplet that seems to lie on edges is rotated with the position. It belongs
   to the corners if all its states then do.
3. A level that carries a boundary mode is at least as far out as that mode.

`Sides` rotates with the number of the corner to which each site belongs.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._numerics import clusters
from .._tolerances import DEGENERATE
from ..geometry import Outline, Sample, Section, find_rims, true_cells
from ..systems import Hamiltonian, System
from ._ansatz import MIN_OVERLAP, SublatticeAnsatz
from ._codimension import Codimension

# A sample with fewer cells across has too little inside to tell from its boundary.
_FEWEST_CELLS = 4
# How far tunnelling across a sample may split levels, in units of the typical hopping.
_TUNNELLING = 0.05
# A state has a sublattice to itself if it has less than this weight elsewhere.
_ELSEWHERE = 1e-8
# This much is added to overlaps, to decide between those that are equal.
_OVERLAP_TIE_BREAK = 1e-4


class Locator:
    """Names the location of each state of one system, at any parameters.

    A state is judged by its own weights, and by the boundary mode that it carries. The
    modes are those that `boundary_modes` predicts. One may be spread over two levels,
    or hidden in a flat band, where the weights alone would not show it.

    Attributes
    ----------
    names
        The locations that the system has, by codimension.
    """

    def __init__(self, system: System) -> None:
        sample = _sample_of(system)
        self.system, self.sample = system, sample
        # A finite piece of a wire has ends too.
        cells = sample.cells[:, sample.open] if system.periodic else sample.cells
        outline = Outline(cells)
        self.by_tags = Codimension(system, outline, sample.rims, sample.rest)
        self.dim, self.names = outline.dim, outline.boundary_names(system.periodic)
        self.ansatz = None if sample.is_amorphous else SublatticeAnsatz(system)
        self.family = np.repeat(system.family_index, system.norbs)
        # A level with more states than two for each corner of a box is a flat band.
        self.few = max(8, 2 ** (self.dim + 1))
        self._latest: tuple[Hamiltonian, Codimension] | None = None

    def locate(
        self,
        h: Hamiltonian,
        k: np.ndarray,
        energies: np.ndarray,
        vectors: np.ndarray,
        unit: float,
    ) -> np.ndarray:
        """Name the location of each state, rotating degenerate vectors apart in place.

        ``unit`` is the typical hopping.
        """
        codim_of = self._in_true_cells(h)
        found = self.ansatz(h, k) if self.ansatz else []
        predicted = [state.vector for state, _ in found]
        mode_codims = np.array([codim_of(vector) for vector in predicted], int)
        modes = np.reshape(predicted, (-1, h.size))[mode_codims > 0].conj()
        mode_codims = mode_codims[mode_codims > 0]

        codims = np.zeros(len(energies), int)
        for level in clusters(energies, DEGENERATE * unit):
            for part in self._split_by_modes(level, vectors, modes):
                # A flat band has compact states everywhere, which are bound to nothing.
                # It is judged as a whole.
                if len(part) > self.few:
                    codims[part] = codim_of(vectors[:, part])
                else:
                    vectors[:, part] = _rotated(vectors[:, part], codim_of.ranking)
                    codims[part] = list(map(codim_of, vectors[:, part].T))

        # The even mixture of two corner states looks like a state of the edge between.
        for group in self._multiplets(energies, codims, DEGENERATE * unit):
            apart = _rotated(vectors[:, group], codim_of.position)
            if all(codim_of(vector) == self.dim for vector in apart.T):
                codims[group] = self.dim

        overlaps = np.abs(modes @ vectors) ** 2
        for codim in np.unique(mode_codims):
            own = overlaps[mode_codims == codim]
            carries = own.sum(axis=0) > MIN_OVERLAP
            # A mode that has mostly dissolved in a band is no longer anywhere.
            is_intact = own[:, ~carries].sum(axis=1) < 1 / 2
            carries &= own[is_intact].sum(axis=0) > MIN_OVERLAP
            codims[carries] = np.maximum(codims[carries], codim)
        return self.names[codims]

    def _in_true_cells(self, h: Hamiltonian) -> Codimension:
        """Measure depths in the unit cells of ``h``, if these span several tags."""
        if (latest := self._latest) and latest[0] is h:
            return latest[1]
        result, found = self.by_tags, true_cells(self.system, h, self.sample)
        if found and found.tags > 1 and found.is_whole:
            outline = Outline(found.cells)
            is_wide = np.ptp(found.cells, axis=0) + 1 >= _FEWEST_CELLS
            if is_wide.sum() == outline.dim == self.dim:
                rims = result.rims if self.system.periodic else find_rims(found.cells)
                result = Codimension(self.system, outline, rims, found.slots)
        self._latest = h, result
        return result

    def _multiplets(
        self, energies: np.ndarray, codims: np.ndarray, degenerate: float
    ) -> Iterator[slice]:
        """Yield the groups of a few close levels that seem to lie on faces or hinges.

        A group is less than half as wide as the gaps to the levels on either side.
        """
        gaps = np.diff(energies, prepend=-np.inf, append=np.inf)
        on_faces = (codims > 0) & (codims < self.dim)
        for start in np.flatnonzero(on_faces).tolist():
            for stop in range(start + 2, min(start + self.few, len(energies)) + 1):
                if not on_faces[stop - 1]:
                    break
                width = energies[stop - 1] - energies[start]
                if degenerate < width < min(gaps[start], gaps[stop]) / 2:
                    yield slice(start, stop)

    def _split_by_modes(
        self, level: np.ndarray, vectors: np.ndarray, modes: np.ndarray
    ) -> list[np.ndarray]:
        """Rotate out of a degenerate level the states that carry the modes."""
        if len(level) == 1:
            return [level]
        overlaps, count = modes @ vectors[:, level], 0
        if np.linalg.norm(overlaps) ** 2 > MIN_OVERLAP:
            if not np.iscomplexobj(vectors):  # Real vectors need a real rotation.
                overlaps = np.vstack([overlaps.real, overlaps.imag])
            _, sizes, rotation = np.linalg.svd(overlaps)
            vectors[:, level] = vectors[:, level] @ rotation.conj().T
            count = int(np.sum(sizes**2 > MIN_OVERLAP))
        parts = [level[:count], *self._split_by_family(level[count:], vectors)]
        return [part for part in parts if len(part)]

    def _split_by_family(
        self, level: np.ndarray, vectors: np.ndarray
    ) -> list[np.ndarray]:
        """Rotate out of a flat band the few states that have a family to themselves.

        The level's total weight on such a family is a small whole number.
        """
        if len(level) <= self.few:
            return [level]
        space = vectors[:, level]
        totals = np.bincount(self.family, np.linalg.norm(space, axis=1) ** 2)
        for family, count in enumerate(np.rint(totals).astype(int)):
            is_whole = abs(totals[family] - count) < _ELSEWHERE
            if is_whole and 0 < count < self.few:
                rotated = _rotated(space, self.family == family)[:, ::-1]
                elsewhere = rotated[self.family != family, :count]
                if np.linalg.norm(elsewhere) ** 2 < _ELSEWHERE:
                    vectors[:, level] = rotated
                    rest = self._split_by_family(level[count:], vectors)
                    return [level[:count], *rest]
        return [level]


class Sides:
    """Names the side of the states that are on the outermost kind of boundary.

    ``names`` are the locations that the system has, by codimension.
    """

    def __init__(self, system: System, names: np.ndarray) -> None:
        sample = _sample_of(system)
        self.layout, self.section = system.layout, Section(sample)
        self.codim = len(sample.open)
        if sample.rims:  # The rim of a hole is on no side.
            self.section.shares[sample.rims.is_at_hole] = 0
        self.outermost = names[max(1, min(self.codim, len(names) - 1)) :]
        # An operator with another eigenvalue on each corner's part of the sample.
        labels = self.section.shares @ np.sqrt(np.arange(len(self.section.hinges)))
        self.labels = np.repeat(labels, system.norbs)

    @property
    def positions(self) -> dict[Hashable, np.ndarray] | None:
        """The real-space position of each side, by name."""
        return (self.section.positions or None) if self.codim else None

    def __call__(
        self,
        energies: np.ndarray,
        vectors: np.ndarray,
        location: np.ndarray,
        unit: float,
    ) -> np.ndarray:
        """Return a word for each level and open direction, empty if it has no side."""
        sides = np.full((len(energies), self.codim), "", "U6")
        bound = np.flatnonzero(np.isin(location, self.outermost))
        if not len(bound):
            return sides
        for group in clusters(energies[bound], _TUNNELLING * unit):
            levels = bound[group]
            found = self._of_close_levels(energies[levels], vectors[:, levels])
            for level, side in zip(levels, found, strict=True):
                sides[level] = side or ""
        return sides

    def _of_close_levels(
        self, energies: np.ndarray, space: np.ndarray
    ) -> list[Hashable | None]:
        """Rotate close levels onto the sides, and give each the side of its match."""
        rotation = _eigenbasis(space, self.labels)
        weights = self.layout.weights(space @ rotation)
        sides = [self.section.hinge_of(each) for each in weights.T]
        for side in set(sides):  # On each side, go back to states of definite energy.
            own = [each == side for each in sides]
            part = rotation[:, own]
            rotation[:, own] = part @ _eigenbasis(part, energies - energies[0])
        # Match levels and rotated states one to one, by their overlaps. Even mixtures
        # take the sides in their order, whatever the rounding.
        order = np.arange(len(sides)) / len(sides)
        scores = np.abs(rotation) ** 2 + _OVERLAP_TIE_BREAK * np.outer(order, order)
        return [sides[i] for i in linear_sum_assignment(scores, maximize=True)[1]]


def _sample_of(system: System) -> Sample:
    """Return the cells of a system, or refuse one whose sites are nowhere."""
    sample = Sample(system.layout, system.symmetry, bin_amorphous=True)
    if not len(sample.vectors):
        raise ValueError(
            "locate=True needs sites from kwant.lattice, or a finite amorphous sample "
            "with many sites that have positions. Leave locate out, and look at the "
            "weights of the vectors."
        )
    return sample


def _rotated(space: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Return the combinations of some columns that diagonalize a diagonal operator."""
    return space @ _eigenbasis(space, diagonal) if space.shape[1] > 1 else space


def _eigenbasis(space: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Return the rotation of some columns that diagonalizes a diagonal operator."""
    return np.linalg.eigh((space.conj().T * diagonal) @ space)[1]
