"""The channels on the hinges or edges of a model, with no sample and no finite size.

A channel is a root of ``ε(k) = E`` on a band of boundary states. There are three ways
to find the roots, by what is known of the band:

- On A sites, ``ε(k)`` is a level of the motif's own Hamiltonian ``h_A(k)``. The roots
  of ``det(h_A(k) - E)``, a polynomial in ``exp(ik)``, come from one eigenproblem.
- In a closed form without A sites, the motif changes with ``k``. Its levels are
  followed across the zone, and their crossings are bracketed.
- Without a closed form, `Model.boundary_states` gives the levels at each ``k``, and
  Newton's method finds the roots.

In each case the velocity is ``<ψ|dH/dk|ψ>``, by the Hellmann-Feynman theorem.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._checks import NotSolvableError, listing, suggests_keywords
from .._interference import half_infinite_states, motif_levels, open_blocks
from .._numerics import (
    BAND_EDGE,
    FLAT_BAND,
    Singular,
    clusters,
    momentum_grid,
    singular_phases,
    zero_crossings,
)
from .._progress import fraction_bar
from .._types import Params
from .._warnings import AccuracyWarning, warn
from ..lattices import (
    Boundaries,
    BoundaryState,
    Bulk,
    Findings,
    Model,
    Solution,
    boundaries_of,
    bulk_of,
    check_model,
    format_r,
    solve,
)
from ..results import Result, Table, recorded
from ..sweeps import check_options
from ..systems import Hamiltonian
from ._basis import wrapped
from ._scatterer import as_energy, at_energy

# The two roots that merge at a band edge are known to the square root of rounding.
_MERGED = 1e-6
# The zone is first cut here, off the symmetric momenta. A continuum model on a fine
# grid has all its features near k = 0.
_NEAR_ZERO = 0.07 * np.outer([1, -0.9], 3.0 ** -np.arange(8))
_GRID = np.sort(np.append(np.linspace(-np.pi, np.pi, 25) + 0.1137, _NEAR_ZERO))

# Without a closed form: the momenta of the first grid, and the most of the refined one.
_POINTS, _MAX_POINTS = 24, 500
# How often a step of it is halved, for edges and for hinges. Near the continuum a hinge
# state needs a large sample, so a close look there would take long.
_HALVINGS = 10, 5
_NEWTON_STEPS = 30
# A state's velocity is summed over this many decay lengths, but no more cells.
_DECAY_LENGTHS, _MAX_CELLS = 12, 100_000


@suggests_keywords
def hinge_channels(
    model: Model,
    energy: float,
    *,
    params: Params | None = None,
    closed_form: bool | None = None,
    progress: bool | None = None,
) -> list[HingeChannel]:
    """Find the channels on the hinges or edges of a model, with no sample built.

    Parameters
    ----------
    model
        A model with one periodic direction.
    energy
        The energy of the channels.
    params
        Values that override ``model.params``.
    closed_form
        True gives the channels of the bands in closed form, as from `Model.solve`.
        False searches all `Model.boundary_states`, which takes some seconds. The
        default is the closed form if the model has one, and else the search. Pass False
        for a model that has a closed form for only some of its bands.
    progress
        Whether to show a progress bar. By default a long search does, as in `sweep`.

    Returns
    -------
    channels : list of HingeChannel
        Those that move either way, sorted by ``k``. Without A sites, they are the
        states of the half-infinite lattice that decay away from a hinge or an edge. The
        list prints as a table.

    Raises
    ------
    SingularEnergyError
        If one of the bands is flat at this energy, or has an edge there.
    NotSolvableError
        With ``closed_form=True``, if the model has none.

    Notes
    -----
    The search may miss a channel that is about to join the continuum: within about 1e-4
    of the largest velocity on an edge, and 1e-2 on a hinge. Such a channel reaches far
    into the sample.

    Examples
    --------
    >>> kb.transport.hinge_channels(kb.models.qwz(), 0.2)
       k         velocity  boundary  localization_length  closed form
    0  -0.20136  -0.9798   last      0.6609               yes
    1  0.20136   0.9798    first     0.6609               yes
    """
    check_model(model, "For the channels of a device, call kb.channels.")
    if model.periodic != 1:
        raise ValueError(
            "Channels need a model with one periodic direction, but this one has "
            f"{model.periodic}."
        )
    if closed_form not in (True, False, None):
        raise ValueError(
            f"closed_form must be True, False or None, not {closed_form!r}."
        )
    check_options({"progress": progress})
    energy, bulk = as_energy(energy), bulk_of(model, params)
    with at_energy(energy):
        found = None
        if closed_form is None or closed_form:
            try:
                found = list(
                    (_on_A_sites if model.A else _on_orbitals)(bulk, energy, model)
                )
            except NotSolvableError:
                if closed_form:
                    raise
        if found is None:
            with fraction_bar(progress) as report:
                found = _Search(boundaries_of(model, params), energy, report).channels()

    shared, axis = recorded(bulk.params), np.array(bulk.periods[-1], float)
    found.sort(key=lambda channel: (round(channel.k, 9), channel.velocity))
    return Table(replace(channel, axis=axis, params=shared) for channel in found)


@dataclass(frozen=True, eq=False)
class HingeChannel(Result):
    """A propagating mode on a hinge or an edge of the unbounded lattice.

    Attributes
    ----------
    k, velocity : float
        The momentum along the hinge in (-π, π], and ``dε/dk``.
    solution : Solution or None
        The closed form at this momentum, if there is one.
    state : BoundaryState or None
        The state at this momentum, if the channel was searched for. Where two bands
        of one boundary cross at this very energy, it may be a mixture of both.
    axis : numpy.ndarray
        The real-space vector of the period that ``k`` and ``velocity`` refer to.
    params : dict
        The parameters of the model.

    Examples
    --------
    >>> backward, forward = kb.transport.hinge_channels(kb.models.qwz(), 0.2)
    >>> forward.boundary, round(forward.wavenumber, 4)
    (('first',), 0.2014)
    """

    k: float
    velocity: float
    solution: Solution | None = field(repr=False)
    state: BoundaryState | None = None
    axis: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def r(self) -> tuple[complex, ...] | None:
        """The ratio between neighbouring motifs, per open direction, or None."""
        return None if self.solution is None else self.solution.r

    @property
    def boundary(self) -> tuple[str, ...]:
        """``"first"``, ``"last"`` or ``"extended"``, per open direction."""
        return self._described_by.boundary

    @property
    def localization_length(self) -> tuple[float, ...]:
        """The cells over which it decays by a factor e, per open direction."""
        return self._described_by.localization_length

    @property
    def wavenumber(self) -> float:
        """The momentum in the inverse unit of the positions, ``k / |axis|``."""
        return self.k / (float(np.linalg.norm(self.axis)) or 1.0)

    @property
    def _described_by(self) -> BoundaryState | Solution:
        found = self.solution if self.state is None else self.state
        assert found is not None
        return found

    def table_row(self) -> dict[str, str]:
        """Return the texts that a printed list shows for this channel.

        Returns
        -------
        row : dict
            The texts by the heading of their column.

        Examples
        --------
        >>> kb.transport.hinge_channels(kb.models.qwz(), 0.2)[0].table_row()["k"]
        '-0.20136'
        """
        return {
            "k": f"{round(self.k, 12) + 0:.5g}",
            "velocity": f"{self.velocity:.5g}",
            "boundary": listing(self.boundary),
            "localization_length": listing(
                f"{x:.4g}" for x in self.localization_length
            ),
            "closed form": "no" if self.solution is None else "yes",
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle lacks the period, so its wavenumber is not known.
        super().__setstate__({"axis": np.array([np.nan])} | state)

    def __repr__(self) -> str:
        return (
            f"HingeChannel(k={self.k:.5g}, velocity={self.velocity:.5g}, "
            f"r={format_r(self.r)}, boundary={self.boundary})"
        )


# In closed form


class _Scales(NamedTuple):
    """The hopping along the hinge, and the error of a level of the motif."""

    unit: float
    rounding: float

    @classmethod
    def of(cls, h: Hamiltonian, fallback: float) -> _Scales:
        unit = h.part(h.shifts[:, -1] != 0).scale or h.scale or fallback
        return cls(unit, 1e-12 * unit + 1e-15 * h.scale)


def _on_A_sites(bulk: Bulk, energy: float, model: Model) -> Iterator[HingeChannel]:
    """Yield the channels of the exact bands, whose energies are the levels of h_A."""
    h = bulk.hamiltonian
    is_in_motif = np.maximum(h.rows, h.cols) < bulk.size_A
    h = h.part(is_in_motif & ~h.shifts[:, :-1].any(axis=1))
    h_A = Hamiltonian(bulk.size_A, h.rows, h.cols, h.shifts[:, -1:], h.data)
    scales = _Scales.of(h_A, bulk.hamiltonian.scale)
    solve(bulk, np.ones(1), model.outline)  # It raises if there is no closed form.

    for k in _distinct(_determinant_roots(h_A, energy, scales)):
        slope = h_A.derivative(0).dense(k)
        for solution in solve(bulk, k, model.outline):
            velocity = solution.phi.conj() @ slope @ solution.phi
            yield from _channel_if_at(energy, k, velocity, solution, scales)


def _determinant_roots(h_A: Hamiltonian, energy: float, scales: _Scales) -> np.ndarray:
    """Return the sorted real roots of ``det(h_A(k) - energy)``."""
    # A level that has this energy at three arbitrary momenta has it at all.
    generic = np.linalg.eigvalsh(h_A.dense(np.array([[0.4], [1.1], [-2.3]])))
    if np.abs(generic - energy).min(axis=1).max() <= scales.rounding:
        raise Singular(f"the motif {FLAT_BAND}")
    n, reach = h_A.size, int(np.abs(h_A.shifts).max(initial=0))
    if not reach:
        return np.zeros(0)
    coefficients = np.zeros((2 * reach + 1, n, n), complex)
    np.add.at(coefficients, (h_A.shifts[:, 0] + reach, h_A.rows, h_A.cols), h_A.data)
    coefficients[reach] -= energy * np.eye(n)
    return np.sort(wrapped(singular_phases(coefficients / scales.unit, _MERGED)))


def _on_orbitals(bulk: Bulk, energy: float, model: Model) -> Iterator[HingeChannel]:
    """Yield the channels of a closed form whose motif is a combination of orbitals."""
    h = bulk.hamiltonian
    scales = _Scales.of(h, h.scale)

    @functools.cache
    def misses(k: float) -> np.ndarray:
        return motif_levels(h.series, np.array([k])) - energy

    # This raises if there is no closed form.
    probes = [k for k in _GRID.tolist() if len(misses(k))] or [1.0]
    solve(bulk, np.array([probes[len(probes) // 3]]), model.outline)

    # A flat level at the energy does no harm if its state decays nowhere. It is then
    # left out, since it would be a root at every momentum.
    flat = min(np.count_nonzero(np.abs(misses(k)) <= scales.rounding) for k in probes)
    for k in probes if flat else []:
        solutions = solve(bulk, np.array([k]), model.outline)
        if any(abs(each.energy - energy) <= scales.rounding for each in solutions):
            raise Singular(f"the motif {FLAT_BAND}")

    def moving(k: float) -> np.ndarray:
        return np.delete(misses(k), np.abs(misses(k)).argsort()[:flat])

    for root in _distinct(zero_crossings(moving, _GRID, scales.rounding / 100)):
        slopes = open_blocks(h.derivative(-1).series, root)
        solutions = solve(bulk, root, model.outline)
        states = half_infinite_states(h.series, root)
        for state, solution in zip(states, solutions, strict=True):
            velocity = state.phi.conj() @ state.project(slopes) @ state.phi
            yield from _channel_if_at(energy, root, velocity, solution, scales)


def _channel_if_at(
    energy: float, k: np.ndarray, slope: complex, solution: Solution, scales: _Scales
) -> Iterator[HingeChannel]:
    """Yield the channel of a solution if its band has the energy right beside ``k``."""
    miss, velocity = energy - solution.energy, float(slope.real)
    if abs(miss) <= scales.rounding + _MERGED * abs(velocity):
        if abs(velocity) < _MERGED * scales.unit:
            raise Singular(f"the motif {BAND_EDGE}")
        yield HingeChannel(wrapped(k + miss / velocity).item(), velocity, solution)


def _distinct(momenta: np.ndarray) -> list[np.ndarray]:
    """Merge sorted roots that coincide, and return each as a momentum."""
    groups = clusters(momenta, _MERGED) if len(momenta) else []
    return [momenta[group].mean(keepdims=True) for group in groups]


# Without a closed form


class _Level(NamedTuple):
    """A boundary state, with its velocity and what it lacks of the wanted energy."""

    state: BoundaryState
    velocity: float
    miss: float

    def is_root(self, distance: float) -> bool:
        """Whether its band has the energy within this distance in momentum."""
        return abs(self.miss) <= distance * abs(self.velocity) + 2 * self.state.error


class _Search:
    """The roots of ``ε(k) = energy`` among all boundary states.

    No level moves faster than the norm of ``dH/dk``, and no edge of the continuum does.
    So the zone is sampled until, between two samples, no state can both come out of the
    continuum and reach the energy. Each root then belongs to a state that is seen at a
    neighbouring sample, from which Newton's method starts.
    """

    def __init__(
        self, boundaries: Boundaries, energy: float, report: Callable[[float], object]
    ) -> None:
        if not boundaries.is_uniform:
            raise NotSolvableError(
                "The search for channels needs a model whose samples have the terms of "
                "its bulk alone. Use kb.channels on a device instead."
            )
        self.boundaries, self.energy, self.report = boundaries, energy, report
        self.shifts, blocks = boundaries.hoppings.shifts, boundaries.hoppings.matrices
        self.slopes = 1j * self.shifts[:, -1, None, None] * blocks * boundaries.unit
        self.speed = float(np.linalg.norm(self.slopes, 2, axis=(1, 2)).sum())
        # A little more than a level can move in half a step of the first grid.
        self.reach = 1.1 * np.pi / _POINTS * (self.speed or boundaries.unit)
        self._findings: dict[float, Findings] = {}
        self._known_levels: dict[float, list[_Level]] = {}

    def channels(self) -> list[HingeChannel]:
        """Return the channels, and warn if the states leave a doubt."""
        grid, roots = self._grid(), set()
        steps = np.diff(grid, prepend=grid[-1] - 2 * np.pi, append=grid[0] + 2 * np.pi)
        for i, k in enumerate(grid):
            for level in self._levels(k):
                roots.add(self._newton(k, level, max(steps[i], steps[i + 1])))
            self.report(0.5 + 0.5 * (i + 1) / len(grid))

        found, doubts = [], []
        seen: list[float] = []
        for k in sorted(root for root in roots if root is not None):
            if (abs(wrapped(k - np.array(seen))) < 10 * _MERGED).any():
                continue
            seen.append(k)
            doubts += self._at(k).doubts
            for level in (x for x in self._levels(k) if x.is_root(10 * _MERGED)):
                if abs(level.velocity) <= 10 * _MERGED * self.speed:
                    raise Singular(
                        "a band of boundary states is flat there, or has an edge"
                    )
                root = wrapped(np.array(k + level.miss / level.velocity)).item()
                state = level.state
                found.append(HingeChannel(root, level.velocity, state.solution, state))
        if doubts:
            warn(
                "A channel is so weakly bound that its momentum and velocity may have "
                "few digits. model.boundary_states at its k tells the error.",
                AccuracyWarning,
            )
        return found

    def _at(self, k: float) -> Findings:
        """Return the states and the gaps within reach of the energy."""
        if k not in self._findings:
            window = self.energy - self.reach, self.energy + self.reach
            self._findings[k] = self.boundaries.search(np.array([k]), window)
        return self._findings[k]

    def _grid(self) -> list[float]:
        """Sample the zone, more closely where the continuum comes near the energy."""

        def clearance(k: float) -> float:
            edges = self._at(k).states.gaps
            self.report(0.5 - 0.5 ** (1 + len(self._findings) / _POINTS))
            return float(abs(edges - self.energy).min(initial=self.reach))

        grid = (momentum_grid(_POINTS) - np.pi).tolist()
        for _ in range(_HALVINGS[self.boundaries.bulk.codim > 1]):
            ends = [(k, clearance(k)) for k in grid]
            ends.append((grid[0] + 2 * np.pi, ends[0][1]))
            middles = [
                (a + b) / 2
                for (a, at_a), (b, at_b) in itertools.pairwise(ends)
                if at_a + at_b < self.speed * (b - a)
            ]
            if not middles or len(grid) + len(middles) > _MAX_POINTS:
                break
            grid = sorted(grid + middles)
        return grid

    def _newton(self, start: float, level: _Level, step: float) -> float | None:
        """Follow a level to the energy, or give up beyond the next sample."""
        k = start
        for _ in range(_NEWTON_STEPS):
            if level.is_root(_MERGED):
                return k
            if abs(level.miss) > self.speed * step or not level.velocity:
                return None
            move = float(np.clip(level.miss / level.velocity, -step / 2, step / 2))
            if abs(k + move - start) > 1.25 * step:
                return None
            # Rounded momenta let equal hinges share their searches.
            k = round((k + move) / _MERGED) * _MERGED
            expected = level.miss - level.velocity * move, level.velocity * move
            previous, boundary = level, level.state.boundary
            levels = [x for x in self._levels(k) if x.state.boundary == boundary]
            if not levels:  # It has joined the continuum.
                return None
            distances = [
                math.dist(expected, (x.miss, x.velocity * move)) for x in levels
            ]
            level = levels[int(np.argmin(distances))]
            if abs(level.miss) >= abs(previous.miss) and level.miss * previous.miss > 0:
                return None  # The band turns round before it gets there.
        return None

    def _levels(self, k: float) -> list[_Level]:
        """Return the states at a momentum, with their velocities."""
        if k not in self._known_levels:
            levels = self._known_levels[k] = []
            states = list(self._at(k).states)
            for boundary in dict.fromkeys(state.boundary for state in states):
                own = [state for state in states if state.boundary == boundary]
                energies = np.array([state.energy for state in own])
                for group in clusters(energies, 2 * max(x.error for x in own)):
                    same = [own[i] for i in group]
                    velocities = self._velocities(k, same).tolist()
                    misses = (self.energy - energies[group]).tolist()
                    levels += map(_Level, same, velocities, misses)
        return self._known_levels[k]

    def _velocities(self, k: float, states: list[BoundaryState]) -> np.ndarray:
        """Return the eigenvalues of ``dH/dk`` within a degenerate level."""
        codim, longest = len(states[0].boundary), int(abs(self.shifts).max())
        length = max(max(state.localization_length) for state in states)
        cells = (
            min(_DECAY_LENGTHS * length, _MAX_CELLS ** (1 / codim)) + 4 * longest + 4
        )
        size = 2 * int(cells / 2) + 1  # A hexagon needs an odd number.
        psi = np.array([state.amplitudes((size,) * codim) for state in states])

        image = np.zeros(psi.shape, complex)
        for (*across, along), slope in zip(
            self.shifts.tolist(), self.slopes, strict=True
        ):
            if along:
                here = (slice(max(-n, 0), size - max(n, 0)) for n in across)
                there = (slice(max(n, 0), size - max(-n, 0)) for n in across)
                image[:, *here] += psi[:, *there] @ slope.T * np.exp(1j * k * along)
        bras = psi.reshape(len(states), -1).conj()
        velocity, overlap = (bras @ x.reshape(bras.shape).T for x in (image, psi))
        return linalg.eigvalsh(velocity, overlap)
