"""The channels on the hinges or edges of a model, with no sample and no finite size.

A channel is a root of ``ε(k) = E`` on a band of boundary states. There are three ways
to find the roots, by what is known of the band:

- On A sites, ``ε(k)`` is a level of the motif's own Hamiltonian ``h_A(k)``. The roots
  of ``det(h_A(k) - E)``, a polynomial in ``exp(ik)``, come from one eigenproblem.
- In a closed form without A sites, the motif changes with ``k``. Its levels are
  followed across the zone, and their crossings are bracketed.
- With or without a closed form, a bound on the levels clears all momenta at which a
  boundary does not have the energy (`channel_momenta`). In each short range that is
  left, k·p theory on the states of `Model.boundary_states` gives the bands.

In each case the velocity is ``<ψ|dH/dk|ψ>``, by the Hellmann-Feynman theorem.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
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
    dagger,
    singular_phases,
    zero_crossings,
)
from .._progress import fraction_bar
from .._types import Params
from .._warnings import AccuracyWarning, IncompleteWarning, warn
from ..lattices import (
    CORNER_TOLERANCE,
    Boundaries,
    BoundaryState,
    Bulk,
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

# A channel of the search is one in closed form if their momenta are this close, and
# their velocities relative to the largest possible one.
_SAME_CHANNEL = 1e-4
# The search takes about this many momenta, which sets the pace of its progress bar.
_USUAL_MOMENTA = 100
# A level that is this many times further than a band moves in a range is left out of
# its k·p theory. It would change a velocity by less than one such part of the largest.
_NEIGHBOURS = 100
# The rounding of a level, in units of the hoppings.
_LEVEL_NOISE = 1e-14
# A state's velocity is summed over this many decay lengths, but no more cells.
_SUMMED_DECAY_LENGTHS, _MAX_SUMMED_CELLS = 12, 100_000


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
        By default, all channels in a gap of the continuum are found, and those in
        closed form at any energy. True gives only the latter, as from `Model.solve`,
        and takes no time to speak of. False gives only the former.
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

    Warns
    -----
    IncompleteWarning
        If the search cannot be done or finished, so that channels may be missing.

    Notes
    -----
    On an edge, no channel is missed that is over 1e-6 of the hoppings away from the
    bulk bands. A hinge takes some seconds. It is searched where the bands of the bulk
    and the faces keep 5% of their widest gap away from the energy.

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
    in_closed_form = _on_A_sites if model.A else _on_orbitals
    with at_energy(energy):
        exact = None
        if closed_form is None:
            with suppress(NotSolvableError):
                exact = list(in_closed_form(bulk, energy, model))
        if closed_form:
            found = list(in_closed_form(bulk, energy, model))
        else:
            found = _in_any_form(model, params, energy, exact, progress)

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


# In any form


def _in_any_form(
    model: Model,
    params: Params | None,
    energy: float,
    exact: list[HingeChannel] | None,
    progress: bool | None,
) -> list[HingeChannel]:
    """Add the search's channels to the ``exact`` ones, which are None if not known."""
    try:
        search = _ChannelSearch(boundaries_of(model, params), energy)
    except ValueError as error:
        if exact is None:
            raise
        warn(
            f"Only channels in closed form are listed. {error} With "
            "closed_form=True, no others are sought.",
            IncompleteWarning,
        )
        return exact
    known = exact or []
    with fraction_bar(progress) as report:
        return known + search.channels(known, report)


class _ChannelSearch:
    """The roots of ``ε(k) = energy`` among all states in the gaps of the continuum."""

    def __init__(self, boundaries: Boundaries, energy: float) -> None:
        if not boundaries.is_uniform:
            raise NotSolvableError(
                "The search for channels needs a model whose samples have the terms of "
                "its bulk alone. Use kb.channels on a device instead."
            )
        boundaries.polytope()  # It refuses an outline that cannot be searched.
        self.boundaries, self.energy = boundaries, energy
        self.shifts, blocks = boundaries.hoppings.shifts, boundaries.hoppings.matrices
        self.slopes = 1j * self.shifts[:, -1, None, None] * blocks * boundaries.unit
        self.speed = float(np.linalg.norm(self.slopes, 2, axis=(1, 2)).sum())
        self._states_near = functools.cache(self._search_range)

    def channels(
        self, known: list[HingeChannel], report: Callable[[float], object]
    ) -> list[HingeChannel]:
        """Return the channels other than the ``known`` ones, and warn of any doubt."""
        solved = 0

        def count(momenta: int) -> None:
            nonlocal solved
            solved += momenta
            report(1 - 0.5 ** (solved / _USUAL_MOMENTA))

        crossings = self.boundaries.crossings(self.energy, count)
        if not all(each.is_complete for each in crossings.values()):
            warn(
                "Channels may be missing: a band stays very near to this energy over "
                "many momenta, or a gap is too narrow for the samples of its hinges. "
                "kb.bands of the model shows which. Try another energy.",
                IncompleteWarning,
            )
        found = [
            channel
            for boundary, (ranges, _) in crossings.items()
            for channel in self._on_boundary(boundary, ranges)
        ]
        for exact in known:
            same = [
                each
                for each in found
                if abs(wrapped(np.array(each.k - exact.k))) < _SAME_CHANNEL
                and abs(each.velocity - exact.velocity)
                < 10 * _SAME_CHANNEL * self.speed
            ]
            # On a polygon, a closed form has the name that it would have on a box.
            same.sort(key=lambda x: (x.boundary != exact.boundary, abs(x.k - exact.k)))
            found = [each for each in found if each not in same[:1]]
        errors = [each.state.error for each in found if each.state]
        if max(errors, default=0) > 10 * CORNER_TOLERANCE * self.boundaries.unit:
            warn(
                "A channel is so weakly bound that its momentum and velocity may have "
                "few digits. Its state.error tells that of the energy.",
                AccuracyWarning,
            )
        return found

    def _on_boundary(
        self, boundary: tuple[str, ...], ranges: np.ndarray
    ) -> Iterator[HingeChannel]:
        """Yield the channels in some short ranges of momentum."""
        middles, lengths = ranges.mean(axis=1), np.ptp(ranges, axis=1)
        for i, (k, length) in enumerate(zip(middles, lengths, strict=True)):
            for channel in self._roots(boundary, k, length):
                # A slow band may turn within the range. Its end has another slope then.
                if (speed := abs(channel.velocity)) < self.speed / _NEIGHBOURS:
                    at_end = self._roots(boundary, k + length / 2, 2 * length)
                    changes = [abs(x.velocity - channel.velocity) for x in at_end]
                    if min(changes, default=speed) + _MERGED * self.speed >= speed:
                        raise Singular("a band of boundary states has an edge there")
                # Several ranges may see a root, and the nearest one counts it.
                if (abs(wrapped(channel.k - middles)) - lengths / 2).argmin() == i:
                    yield channel

    def _roots(
        self, boundary: tuple[str, ...], k: float, length: float
    ) -> Iterator[HingeChannel]:
        """Yield the channels within a length of ``k``, by k·p theory.

        Among the states near the energy, ``H(k + q) = H(k) + q dH/dk``. Unlike straight
        lines through the levels, this also holds where two bands avoid a crossing.
        """
        states = [x for x in self._states_near(k, length) if x.boundary == boundary]
        if not states:
            return
        offsets = np.diag([state.energy - self.energy for state in states])
        error = 2 * max(x.error for x in states) + _LEVEL_NOISE * self.boundaries.unit
        slopes = self._slopes_among(k, states)
        roots, fastest = linalg.eigvals(-offsets, slopes), np.linalg.norm(slopes, 2)
        roots = roots[np.isfinite(roots)]
        roots = np.sort(roots.real[abs(roots.imag) * fastest <= error])
        for same in clusters(roots * fastest, error) if len(roots) else []:
            q = roots[same].mean()
            levels, vectors = np.linalg.eigh(offsets + q * slopes)
            basis = vectors[:, abs(levels).argsort()[: len(same)]]
            velocities, turn = np.linalg.eigh(dagger(basis) @ slopes @ basis)
            misses = (abs(basis @ turn) ** 2).T @ offsets.diagonal()
            own = np.linalg.norm(basis, axis=1).argsort()[-len(same) :]
            for j, v, miss in zip(own, velocities.tolist(), misses, strict=True):
                if abs(miss) <= length * abs(v) + error:
                    root = wrapped(np.array(k + q)).item()
                    yield HingeChannel(root, v, states[j].solution, states[j])

    def _search_range(self, k: float, length: float) -> list[BoundaryState]:
        """Return the states at ``k`` that shape the bands within a length."""
        reach = _NEIGHBOURS * self.speed * length
        window = self.energy - reach, self.energy + reach
        return self.boundaries.search(np.array([k]), window).states

    def _slopes_among(self, k: float, states: list[BoundaryState]) -> np.ndarray:
        """Return the matrix of ``dH/dk`` between some states of one boundary."""
        codim, longest = len(states[0].boundary), int(abs(self.shifts).max())
        length = max(max(state.localization_length) for state in states)
        cells = (
            min(_SUMMED_DECAY_LENGTHS * length, _MAX_SUMMED_CELLS ** (1 / codim))
            + 4 * longest
            + 4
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
        kets, images = (x.reshape(len(states), -1).T for x in (psi, image))
        norms = np.linalg.norm(kets, axis=0)
        return dagger(kets / norms) @ (images / norms)
