"""The states that a model predicts for its samples.

A model knows its states on the half-infinite lattice. In a sample that ends on A motifs
they are exact as they are. In a sample of whole unit cells they are cut off at the far
side, and the norm of what is cut off, the *tail*, bounds their error.

`Predictor` writes these states on a sample of whole cells, for `boundary_modes`.
`SampleOfModel` gives them along the bands of a user's system, once it has made sure
that this system is a sample of the model.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from .._checks import NotSolvableError
from .._interference import INFINITE
from .._numerics import median_strongest_hopping, unique_rows
from .._tolerances import CANCELLED, SAME_LEVEL
from .._types import Energy, Params
from ..exact import ExactState, Motifs, by_energy, regular_states
from ..lattices import (
    OUTLINES,
    BoundaryState,
    Bulk,
    Model,
    Placement,
    Solution,
    bulk_of,
    cell_mask,
    solve,
    weight_beyond,
)
from ..systems import Hamiltonian, System, parameters_of, read_graph, site_name
from ._ansatz import SublatticeAnsatz
from ._task import ExactBands

# A system is a sample of a model if their elements agree to this relative accuracy. A
# smaller difference could not move a level from its closed form by SAME_LEVEL.
_SAME_TERM = SAME_LEVEL
# A state lives on the orbitals on which it has more than this amplitude.
_OCCUPIED = 1e-8
# A boundary state is new if this much of its norm is orthogonal to the known modes.
_NEW_PART = 0.3
# A numerical state is followed this many localization lengths further out, where 1e-7
# of its tail's weight is left, but for no more cells than this.
_TAIL_LENGTHS, _MOST_CELLS = 8, 10_000


class Prediction(NamedTuple):
    """A mode in a sample of whole cells.

    Attributes
    ----------
    state
        The normalized part of it that lies in the sample.
    family
        The name of the sublattice that it lives on, or several joined by "+".
    side
        The end, edge, hinge or corner that it lives on.
    tail
        The norm of the half-infinite state beyond the sample, per norm within.
    r_left
        The ratios of the left eigenvector, where they are known.
    has_closed_form
        False if it comes from the numerical search of `Model.boundary_states`.
    """

    state: ExactState
    family: str
    side: tuple[str, ...]
    tail: float
    r_left: tuple[complex, ...] | None = None
    has_closed_form: bool = True


class Predictor:
    """Predicts the modes of ``system``, a model's sample of whole cells.

    With A sites, the `SublatticeAnsatz` gives them. Without, and for any simplex, they
    are the states of the half-infinite lattice at each of the sample's corners.
    """

    def __init__(
        self,
        model: Model,
        bulk: Bulk,
        system: System,
        shape: tuple[int, ...],
        outline: str,
    ) -> None:
        if not model.A and model.codim > 1 and outline not in ("box", "simplex"):
            raise ValueError(
                "Without A sites, the closed form is that of corners between lattice "
                f'vectors, and a {outline} has none. Use a "box" or a "simplex", or '
                "call model.boundary_states."
            )
        self.template, self.bulk, self.system = model.template, bulk, system
        self.shape, self.outline = shape, outline
        has_ansatz = model.A and outline != "simplex"
        self.ansatz = SublatticeAnsatz(system) if has_ansatz else None

    def __call__(self, bulk: Bulk, h: Hamiltonian, k: np.ndarray) -> list[Prediction]:
        """Return the modes in closed form, sorted by energy.

        ``bulk`` and the sample's ``h`` must be at the same parameters.
        """
        if self.ansatz:
            return [
                Prediction(
                    state, name, state.boundary or (), self._geometric_tail(state)
                )
                for state, name in self.ansatz(h, k)
            ]
        matrix, predictions = h.at(k), []
        for solution, corner in self._solutions(bulk, k):
            envelope = solution.amplitudes(self._larger_shape)
            with np.errstate(under="ignore"):
                amplitudes = np.multiply.outer(envelope, solution.phi)
            beyond = weight_beyond(solution, self._larger_shape)
            vector, tail = self._cut_off(
                amplitudes, solution.boundary, k, corner, beyond
            )
            r, r_left = (
                _along_periods(x, corner) for x in (solution.r, solution.r_left)
            )
            state = self._state(matrix, solution.energy, r, vector)
            side = tuple(
                "last" if axis == corner else word
                for axis, word in enumerate(solution.boundary)
            )
            family = self._families(np.abs(solution.phi))
            predictions.append(Prediction(state, family, side, tail, r_left))
        return sorted(predictions, key=lambda each: by_energy(each.state))

    def completed(
        self,
        predictions: list[Prediction],
        others: Iterable[BoundaryState],
        h: Hamiltonian,
        k: np.ndarray,
    ) -> list[Prediction]:
        """Add to the modes in closed form what is new in some numerical states.

        The ansatz knows closed forms that the model does not, such as those on B. So
        each state is first made orthogonal to the known modes of its level and side.
        """
        matrix, predictions = h.at(k), list(predictions)
        same_level = SAME_LEVEL * median_strongest_hopping(h.matrix(np.abs(h.data)))
        for other in others:
            # Beyond a long grid, only the slowest part of the state is left.
            [length], [cells] = other.localization_length, self._larger_shape
            cells += int(min(_TAIL_LENGTHS * length, _MOST_CELLS))
            left = math.exp(-2 * cells / length) if length else 0.0
            vector, tail = self._cut_off(
                other.amplitudes(cells), other.boundary, k, beyond=left / (1 - left)
            )
            known = [
                each
                for each in predictions
                if each.side == other.boundary
                and abs(each.state.energy - other.energy) <= same_level + other.error
            ]
            if known:  # These need not be orthogonal to each other.
                basis = np.transpose([each.state.vector for each in known])
                parts = np.linalg.lstsq(basis, vector, rcond=None)[0]
                vector = vector - basis @ parts
                pairs = zip(parts, known, strict=True)
                tail += sum(abs(part) * each.tail for part, each in pairs if part)
            if (norm := float(np.linalg.norm(vector))) < _NEW_PART:
                continue
            state = self._state(matrix, other.energy, None, vector / norm)
            weights = np.bincount(self._placement.orbital, np.abs(state.vector) ** 2)
            family = self._families(np.sqrt(weights))
            predictions.append(
                Prediction(state, family, other.boundary, tail / norm, None, False)
            )
        return sorted(predictions, key=lambda each: by_energy(each.state))

    def _solutions(
        self, bulk: Bulk, k: np.ndarray
    ) -> Iterator[tuple[Solution, int | None]]:
        """Yield each state, with the axis if it is on a far corner of a simplex."""
        bulk, h = bulk._replace(size_A=0), bulk.hamiltonian  # Any orbitals may hold it.
        if self.outline != "simplex":
            yield from ((solution, None) for solution in solve(bulk, k, "box"))
            return
        # Each corner of a simplex is the first corner of a box, along other periods.
        errors = []
        for corner in None, *range(bulk.codim):
            seen = replace(h, shifts=_seen_from(corner, h.shifts, bulk.codim))
            try:
                solutions = solve(bulk._replace(hamiltonian=seen), k, "box")
            except NotSolvableError as error:
                errors.append(error)
                continue
            yield from ((s, corner) for s in solutions if "last" not in s.boundary)
        if len(errors) > bulk.codim:  # No corner has a product form.
            raise errors[0]

    @cached_property
    def _placement(self) -> Placement:
        return Placement(self.template, self.bulk, self.system)

    @cached_property
    def _larger_shape(self) -> tuple[int, ...]:
        """A grid of cells that holds the sample, and all that its hoppings reach."""
        reach = np.abs(self.bulk.hamiltonian.shifts[:, : self.bulk.codim]).max()
        return tuple(size + max(size, int(reach)) for size in self.shape)

    def _cut_off(
        self,
        amplitudes: np.ndarray,
        boundary: tuple[str, ...],
        k: np.ndarray,
        corner: int | None = None,
        beyond: float = 0.0,
    ) -> tuple[np.ndarray, float]:
        """Return the normalized part of a state that is in the sample, and its tail.

        ``amplitudes`` is the normalized state on a grid larger than the sample, and is
        overwritten. On that scale, it has the weight ``beyond`` outside the grid.
        """
        across, codim = self._placement.across, len(self.shape)
        cells = _seen_from(corner, across, codim, self.shape[0] - 1)
        # The sample and the larger grid share the boundary that the state lives on.
        margin = np.subtract(amplitudes.shape[:-1], self.shape)
        cells = cells + margin * np.equal(boundary, "last")
        vector = self._placement.vector(amplitudes, k, cells)
        amplitudes[*cells.T] = 0
        with np.errstate(under="ignore"):
            norm = np.linalg.norm(vector)
            if not norm:  # The state starts further in than the sample reaches.
                return vector, np.inf
            return vector / norm, float(
                np.hypot(np.linalg.norm(amplitudes), beyond**0.5) / norm
            )

    def _geometric_tail(self, state: ExactState) -> float:
        """Return the tail of a state whose amplitudes are a product of powers of r.

        The sample holds the fraction ``Π (1 - |r|^2N)`` of its weight.
        """
        with np.errstate(all="ignore"):
            sizes = np.abs(np.array(state.r or np.nan, complex))
            beyond = np.minimum(sizes, 1 / sizes) ** (2 * np.array(self.shape))
            tail = np.sqrt(np.expm1(-np.log1p(-beyond).sum()))
        return np.inf if np.isnan(tail) else float(tail)

    def _state(
        self,
        matrix: sparse.csr_array,
        energy: Energy,
        r: tuple[complex, ...] | None,
        vector: np.ndarray,
    ) -> ExactState:
        """Describe a normalized vector. ``matrix`` is the sample's Hamiltonian."""
        # Unlike a sum of squares, hypot does not underflow for a tiny residual.
        residual = float(np.hypot.reduce(np.abs(matrix @ vector - energy * vector)))
        center = tuple((np.abs(vector) ** 2 @ self._placement.across).tolist())
        return ExactState(energy, r, vector, residual, center, self.system.layout)

    def _families(self, amplitudes: np.ndarray) -> str:
        """Name the families that hold a state, from its size on a cell's orbitals."""
        occupied = np.flatnonzero(amplitudes > _OCCUPIED)
        names = dict.fromkeys(str(self.bulk.sites[i].family.name) for i in occupied)
        return "+".join(names)


def _seen_from(
    corner: int | None, cells: np.ndarray, codim: int, last: int = 0
) -> np.ndarray:
    """Count cells from another corner of a simplex, along the edges that meet there.

    ``corner`` is the axis on which that corner lies, in the cell ``last``. In the new
    coordinates it is the origin, and the simplex is the same set of cells as before.
    For differences of cells, such as hoppings, ``last`` is 0.
    """
    if corner is None:
        return cells
    seen = cells.copy()
    seen[:, corner] = last - cells[:, :codim].sum(axis=1)
    return seen


def _along_periods(r: tuple[complex, ...], corner: int | None) -> tuple[complex, ...]:
    """Turn ratios in the coordinates of `_seen_from` into those along the periods.

    A step along any period is also one step back along the new axis ``corner``.
    """
    if corner is None:
        return r
    steps = [1 if axis == corner else z for axis, z in enumerate(r)]
    if r[corner]:
        return tuple(z / r[corner] for z in steps)
    return tuple(INFINITE if z else complex(np.nan) for z in steps)


class SampleOfModel:
    """A user's system, recognized as a sample of ``model``.

    The system may have been written by hand, so nothing is taken on trust. The model
    builds the sample that has the same sites, and at each point the two Hamiltonians
    are compared element by element.
    """

    def __init__(self, model: Model, system: System, params: Params) -> None:
        self.model, self.system = model, system
        # The model refuses a misspelt parameter, which must not fall back on a default.
        foreign = set(system.parameters) - set(
            parameters_of(read_graph(model.template))
        )
        own = {name: params[name] for name in params.keys() - foreign}
        bulk = bulk_of(model, own, of_samples=False, with_loss=True)
        _check_periods(system.layout.periods, bulk.periods[model.codim :])

        placement = Placement(model.template, bulk, system)
        for orbital in np.flatnonzero(placement.orbital < 0)[:1]:
            site = system.site_of(orbital)
            _refuse(
                f"the model has no site like {site_name(system.sites[site])}, with "
                f"{system.norbs[site]} orbital(s)"
            )
        if not placement.motifs.size:
            _refuse("it has no A site")
        self.shape = placement.motifs.shape
        bulk = bulk_of(model, own, with_loss=True, shape=self.shape)
        self.outline = _outline_of(model, placement.motifs)

        for termination in ("A", "cell") if model.A else ("cell",):
            built = model.build(
                self.shape,
                termination=termination,
                outline=self.outline,
                max_sites=None,
            )
            self.sample = System(
                built,
                model.params | dict(params),
                check_hermiticity=system.check_hermiticity,
            )
            in_sample = Placement(model.template, bulk, self.sample)
            if (order := _same_orbitals(placement, in_sample)) is not None:
                break
        else:
            _refuse(f"its sites are not those of a sample of the shape {self.shape}")
        # For each of the system's orbitals: its index in the sample, and by how many
        # periods the two have chosen different images of it.
        self.order, self.periods_apart = order, placement.along - in_sample.along[order]
        self.predictor = None
        if termination == "cell":
            self.predictor = Predictor(
                model, bulk, self.sample, self.shape, self.outline
            )

    def exact_bands(
        self, points: Sequence[tuple[Params, np.ndarray]]
    ) -> list[ExactBands]:
        """Return the closed forms at each pair of changed parameters and momentum."""
        bands, errors, bulk = [], [], None
        is_same, known = False, {}
        for i, (change, k) in enumerate(points):
            if change or bulk is None:
                h = self.sample.hamiltonian(change)
                given = self.system.hamiltonian(change)
                params = {**self.sample.params, **change}
                taken = {name: params[name] for name in self.sample.parameters}
                bulk = bulk_of(self.model, taken, with_loss=True, shape=self.shape)
                if not change:  # All points share these Hamiltonians.
                    is_same = self._has_same_terms(given, h)
                    known = self._regular(bulk, h, np.array([k for _, k in points]))
            if not is_same:
                self._compare(given, h, k, change)
            try:
                states = known.get(i) or self._states(bulk, h, k)
            except NotSolvableError as error:
                states = []
                errors.append(error)
            bands.append(self._as_arrays(states))
        # A point may lack a state because none decays there. That is no error.
        if not any(len(each.energies) for each in bands) and 2 * len(errors) > len(
            bands
        ):
            raise NotSolvableError(
                "None of the points has a state in closed form. "
                f"{errors[len(errors) // 2]} For the bands of the sample alone, leave "
                "model out. For the boundary states, call kb.bands(model, ...)."
            )
        return bands

    def _regular(
        self, bulk: Bulk, h: Hamiltonian, momenta: np.ndarray
    ) -> dict[int, list[_Row]]:
        """Return by point the closed forms that can be read off the sample at once."""
        # A narrower sample may lack a hopping that spoils a state of the lattice.
        reach = np.abs(bulk.hamiltonian.shifts[:, : bulk.codim]).max(initial=0)
        if self.predictor or min(self.shape) <= 2 * reach:
            return {}
        is_A = np.array([site.family in self.model.A for site in self.sample.sites])
        found = regular_states(Motifs(self.sample, is_A), h, momenta)
        return {
            i: list(map(_Row, each.energies, each.r, each.center, each.r))
            for i, each in enumerate(found)
            if each
        }

    def _states(self, bulk: Bulk, h: Hamiltonian, k: np.ndarray) -> list[_Row]:
        if self.predictor:
            unknown = (np.nan,) * bulk.codim
            return [
                _Row(s.energy, s.r or unknown, s.center, r_left or unknown)
                for s, r_left in (
                    (p.state, p.r_left) for p in self.predictor(bulk, h, k)
                )
            ]
        cells, rows = np.indices(self.shape).reshape(bulk.codim, -1), []
        for solution in solve(bulk, k, self.outline):
            center = cells @ np.abs(solution.amplitudes(self.shape).ravel()) ** 2
            rows.append(_Row(solution.energy, solution.r, center, solution.r))
        return rows

    def _as_arrays(self, states: list[_Row]) -> ExactBands:
        is_complex = not self.system.check_hermiticity
        shape = len(states), self.model.codim
        r_left = np.array([state.r_left for state in states], complex).reshape(shape)
        return ExactBands(
            np.array(
                [state.energy for state in states], complex if is_complex else float
            ),
            np.array([state.r for state in states], complex).reshape(shape),
            np.array([state.center for state in states], float).reshape(shape),
            # Only without A sites does the left state have a say in what is bound.
            r_left if is_complex and not self.model.A else None,
        )

    def _has_same_terms(self, given: Hamiltonian, h: Hamiltonian) -> bool:
        """Whether the system's ``given`` is the sample's ``h`` at every momentum."""
        moved = given.recentered(self.periods_apart)
        places = np.r_[
            np.c_[self.order[moved.rows], self.order[moved.cols], moved.shifts],
            np.c_[h.rows, h.cols, h.shifts],
        ]
        term, data = unique_rows(places)[1], np.r_[given.data, -h.data]
        excess = np.hypot(np.bincount(term, data.real), np.bincount(term, data.imag))
        return bool((excess <= CANCELLED * np.bincount(term, np.abs(data))).all())

    def _compare(
        self, given: Hamiltonian, h: Hamiltonian, k: np.ndarray, change: Params
    ) -> None:
        """Refuse the system unless its matrix, ``given``, is the sample's ``h``."""
        apart = self.periods_apart[given.cols] - self.periods_apart[given.rows]
        elements = given.elements(k) * np.exp(1j * apart @ k)
        positions = self.order[given.rows], self.order[given.cols]
        reordered = sparse.csr_array((elements, positions), shape=(h.size, h.size))
        # A large element, such as a hard wall, may differ by more than the others.
        sizes = h.matrix(np.abs(h.data))
        excess = (abs(reordered - h.at(k)) - _SAME_TERM * sizes).tocoo()
        if excess.data.max(initial=0) > _SAME_TERM * median_strongest_hopping(sizes):
            row = np.flatnonzero(self.order == excess.row[excess.data.argmax()])[0]
            site = site_name(self.system.sites[self.system.site_of(row)])
            at = "".join(f" for {name} = {value}" for name, value in change.items())
            _refuse(f"its Hamiltonian differs at {site}{at}")


class _Row(NamedTuple):
    """One state's entries in `ExactBands`."""

    energy: Energy
    r: Sequence[complex]
    center: Sequence[float]
    r_left: Sequence[complex]


def _check_periods(given: np.ndarray, expected: np.ndarray) -> None:
    if len(given) == len(expected) == 0:
        return
    tolerance = 1e-9 * np.abs(expected).max(initial=0)
    if given.shape != expected.shape or np.abs(given - expected).max() > tolerance:
        _refuse(f"its periods are {given.tolist()}, not {expected.tolist()}")


def _outline_of(model: Model, motifs: np.ndarray) -> str:
    """Return the name of the outline that has these cells."""
    for outline in OUTLINES:
        with suppress(ValueError):  # Not every lattice has a hexagon.
            if np.array_equal(cell_mask(model, motifs.shape, outline), motifs):
                return outline
    _refuse(f"its sites are not those of a sample of the shape {motifs.shape}")


def _same_orbitals(first: Placement, second: Placement) -> np.ndarray | None:
    """Return the index in ``second`` of each orbital of ``first``, if they match."""
    keys = [np.column_stack([each.orbital, each.across]) for each in (first, second)]
    ranks = [np.lexsort(each.T) for each in keys]
    if not np.array_equal(keys[0][ranks[0]], keys[1][ranks[1]]):
        return None
    return ranks[1][np.argsort(ranks[0])]


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"The system is not a sample of the model: {reason}. The model's closed form "
        "does not hold for it. Pass model.build(shape) as it comes, or leave model out."
    )
