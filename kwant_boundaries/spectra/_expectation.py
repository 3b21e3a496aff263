"""The expectation values ``<ψ|O|ψ>`` of an operator: what ``operator=`` adds to bands.

An eigensolver returns any basis of a degenerate level, in which a spin could have any
value between up and down. So ``O`` is diagonalized within each level, as in degenerate
perturbation theory: the values are the slopes of the levels of ``H + λ O`` at λ = 0.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import kwant
import numpy as np
from kwant.builder import Site
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from .._numerics import JunctionLevel, clusters
from .._tolerances import SAME_LEVEL, SATISFIED
from .._types import Operator, Params
from ..interfaces import InterfaceReader
from ..lattices import Boundaries, BoundaryState
from ..systems import array_digest, parameter_names, read_operator, translated

# Against the operator, a term this small changes its eigenvalues by nothing that
# matters, but is far above rounding.
_OPERATOR_TIE_BREAK = 1e-9
# A state with this weight in the outer half of a grid has its square beyond the grid.
_OUTER_WEIGHT = 1e-5
# The most amplitudes of one state on a grid, which take 64 MB.
_MAX_ON_GRID = 4_000_000
# A function of a site is evaluated on at most about this many orbitals of each side.
_FOLLOWED_ORBITALS = 50_000
# A checkpoint recognizes an operator by its values on about this many cells.
_CELLS_IN_DIGEST = 1000


def read_observable(
    operator: Operator,
    sites: Sequence[Site],
    norbs: Sequence[int] | np.ndarray,
    params: Params,
    added: Iterable[Site] | None = None,
) -> sparse.csr_array:
    """Return what `read_operator` does, if that is Hermitian."""
    if isinstance(operator, kwant.operator.Density):
        raise TypeError(
            "As operator, pass the matrix or function itself, not its Density."
        )
    matrix = read_operator("operator", operator, sites, norbs, params, added=added)
    if abs(matrix - matrix.conj().T).max() > SATISFIED * abs(matrix).max():
        raise ValueError(
            "operator must be Hermitian, like a spin or a projector, to have real "
            "expectation values."
        )
    return matrix


def takes(operator: Operator | None, name: str) -> bool:
    """Tell whether an operator is a function of the parameter ``name``."""
    return callable(operator) and name in parameter_names(operator, 1)


def operator_digest(matrix: sparse.csr_array) -> np.ndarray:
    """Return a few numbers by which a checkpoint recognizes an operator."""
    # The product with a generic vector does not depend on how the matrix is stored.
    return array_digest(matrix @ np.exp(1j * np.sqrt(np.arange(matrix.shape[0]) + 2)))


def expectation_values(
    operator: sparse.csr_array,
    vectors: np.ndarray,
    levels: Iterable[np.ndarray],
    places: np.ndarray | None = None,
) -> np.ndarray:
    """Return the value of each column of ``vectors``, which are rotated in place.

    ``levels`` are the indices of each degenerate level, whose columns are orthonormal.
    Within one, the values ascend. If ``places`` has a row for each column that says
    where it lives, each rotated state takes a column of its own place instead.
    """
    applied = operator @ vectors
    values = np.einsum("ij,ij->j", vectors.conj(), applied).real
    for level in (each for each in levels if len(each) > 1):
        matrix = vectors[:, level].conj().T @ applied[:, level]
        place = np.zeros(len(level), int)
        if places is not None:
            place = np.unique(places[level], axis=0, return_inverse=True)[1].ravel()
        # Equal values in two places, such as spin up on both edges, must not mix.
        ties = _OPERATOR_TIE_BREAK * (np.abs(matrix).max() or 1) * np.diag(place)
        rotation = np.linalg.eigh(matrix + ties)[1]
        if place.any():
            weights = (place[:, None] == place) @ np.abs(rotation) ** 2
            order = linear_sum_assignment(weights, maximize=True)[1]
            order[np.argsort(place, kind="stable")] = order[np.lexsort([order, place])]
            rotation = rotation[:, order]
        vectors[:, level] = vectors[:, level] @ rotation
        values[level] = np.diag(rotation.conj().T @ matrix @ rotation).real
    return values


class BoundaryOperator:
    """An operator on the half-infinite lattice of a model, at fixed parameters.

    A state is written out on a grid of cells, which doubles until it holds the tail.
    A function of a site sees the corner or end of each boundary in the cell 0.
    """

    def __init__(self, operator: Operator, boundaries: Boundaries) -> None:
        self.operator, self.boundaries = operator, boundaries
        self._matrices: dict[tuple[int, ...], sparse.csr_array] = {}
        # Bad input is an error even if no point has a state.
        self._on_grid(1, (0,) * boundaries.bulk.codim)

    def __call__(self, states: Sequence[BoundaryState]) -> tuple[np.ndarray, list[str]]:
        """Return the values of states that are sorted by energy, and any doubts."""
        values, doubts = np.zeros(len(states)), []
        energies = np.array([state.energy for state in states])
        for side in {state.boundary for state in states}:
            own = np.flatnonzero([state.boundary == side for state in states])
            error = max(states[i].error for i in own.tolist())
            apart = SAME_LEVEL * self.boundaries.unit + 2 * error
            for level in clusters(energies[own], apart):
                members = [states[i] for i in own[level]]
                values[own[level]], is_whole = self._of_level(members)
                if not is_whole:
                    doubts.append(
                        f"The state at {members[0].energy:.6g} decays so slowly that "
                        "its expectation value leaves out a part of its tail."
                    )
        return values, doubts

    @cached_property
    def digest(self) -> np.ndarray:
        """The `operator_digest` on the cells around the cell 0."""
        codim = self.boundaries.bulk.codim
        size = round(_CELLS_IN_DIGEST ** (1 / codim))
        return operator_digest(self._on_grid(size, (size // 2,) * codim))

    def _of_level(self, level: list[BoundaryState]) -> tuple[np.ndarray, bool]:
        """Return the values of one level on one side, and whether its tail was held."""
        side, orbitals = level[0].boundary, len(self.boundaries.bulk.sites)
        lengths = np.array([state.localization_length for state in level])
        decays = np.isfinite(lengths).all(axis=0)
        # A closed form is one vector on all cells, whose constant value needs no tail.
        if len(level) == 1 and not callable(self.operator):
            decays &= level[0].solution is None
        size = 8 * max(1, int(self.boundaries.hoppings.reach.max())) + 1
        while True:
            shape = (size,) * len(side)
            corner = [{"first": 0, "last": size - 1}.get(x, size // 2) for x in side]
            vectors = np.stack([x.amplitudes(shape).ravel() for x in level], axis=1)
            cells = np.indices(shape).reshape(len(side), -1).T - corner
            is_outer = (np.abs(cells[:, decays]) >= size // 2).any(axis=1)
            outer = np.linalg.norm(vectors[np.repeat(is_outer, orbitals)]) ** 2
            if outer < _OUTER_WEIGHT or len(vectors) * 2 ** len(side) > _MAX_ON_GRID:
                break
            size = 2 * size - 1
        # Closed forms of one level may overlap.
        vectors, matrix = np.linalg.qr(vectors)[0], self._on_grid(size, tuple(corner))
        everything = [np.arange(len(level))]
        values = expectation_values(matrix, vectors, everything, lengths.round(6))
        return values, bool(outer < _OUTER_WEIGHT)

    def _on_grid(self, size: int, corner: tuple[int, ...]) -> sparse.csr_array:
        """Return the operator on a cube of cells, of which ``corner`` is the cell 0."""
        if (size, *corner) in self._matrices:
            return self._matrices[size, *corner]
        bulk, model = self.boundaries.bulk, self.boundaries.model
        count, norbs = size**bulk.codim, Counter(bulk.sites)
        sites, counts = list(norbs), list(norbs.values())
        if callable(self.operator):
            # `BoundaryState.amplitudes` counts a B site as in the cell of an A site.
            firsts = self.boundaries.firsts[np.cumsum(counts) - 1] + corner
            cells = np.argwhere(np.ones((size,) * bulk.codim))[:, None] - firsts
            steps = np.pad(cells.reshape(-1, bulk.codim), [(0, 0), (0, model.periodic)])
            moved = zip(steps.tolist(), itertools.cycle(sites))
            sites = [translated(model.template.symmetry, *each) for each in moved]
            matrix = read_observable(self.operator, sites, counts * count, bulk.params)
        else:
            cell = read_observable(self.operator, sites, counts, bulk.params)
            matrix = sparse.csr_array(sparse.kron(sparse.identity(count), cell))
        self._matrices[size, *corner] = matrix
        return matrix


class InterfaceOperator:
    """An operator on the given system and its infinite sides, at fixed parameters."""

    def __init__(self, operator: Any, reader: InterfaceReader, params: Params) -> None:
        self.operator, self.sides, self.params = operator, reader.sides, params
        region = reader.region
        self.matrix = read_observable(operator, region.sites, region.norbs, params)
        self._in_sides: dict[tuple[int, int], sparse.csr_array] = {}
        self._is_whole = (
            len(region.sites) > 1 and np.shape(operator) == self.matrix.shape
        )
        if self._is_whole:
            rows, cols = self.matrix.nonzero()
            joined = np.r_[rows[region.site_of(rows) != region.site_of(cols)], -1]
            if any(np.isin(side.orbitals[0], joined).any() for side in self.sides):
                raise ValueError(
                    "This matrix on all orbitals does not say how the operator acts in "
                    "the infinite sides. Give a matrix for each site, a dict by "
                    "family, or a function of a site."
                )

    def _in_side(self, number: int, cells: int) -> sparse.csr_array:
        """Return the operator on the first cells of a side."""
        if (number, cells) not in self._in_sides:
            side = self.sides[number]
            if self._is_whole:  # Its outermost cell repeats, like that of H.
                outer = self.matrix[side.orbitals[0]][:, side.orbitals[0]]
                matrix = sparse.csr_array(sparse.block_diag([outer] * cells))
            else:
                sites = [site for i in range(cells) for site in side.cell(i + 1)]
                norbs = np.tile(side.norbs, cells)
                matrix = read_observable(self.operator, sites, norbs, self.params)
            self._in_sides[number, cells] = matrix
        return self._in_sides[number, cells]

    def diagonalized(self, level: JunctionLevel) -> tuple[np.ndarray, JunctionLevel]:
        """Return the operator's eigenvalues within a level, and their states."""
        followed = _FOLLOWED_ORBITALS if callable(self.operator) else 0
        values, basis = np.linalg.eigh(
            level.elements(self.matrix, self._in_side, followed)
        )
        return values, level.rotated(basis)

    def digest(self) -> list[np.ndarray]:
        """Return a few numbers by which a checkpoint recognizes the operator."""
        sides = [self._in_side(i, 1) for i in range(len(self.sides))]
        return list(map(operator_digest, [self.matrix, *sides]))
