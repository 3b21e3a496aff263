"""Integrate the Schrödinger equation ``iħ dψ/dt = H(t) ψ`` with a sparse matrix.

The method is SciPy's DOP853, an explicit Runge-Kutta method of order 8 with adaptive
steps. Its steps are of the order of ``ħ / |H|``, so two things keep ``|H|`` small. The
zero of energy is moved into the spectrum, which changes only a phase. And hard walls
are eliminated adiabatically: the amplitude on a wall is no unknown, but follows its
neighbours at once, as ``ψ_w = -(H ψ)_w / H_ww``.

A constant matrix needs no small steps, since ``ψ(t) = exp(-i H t / ħ) ψ(0)``. The
exponential comes from its series in Chebyshev polynomials or, where that is quicker,
from the dense matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, sparse, special

from .._checks import as_positive, check_limit
from .._numerics import (
    WALL,
    blas_threads,
    hard_walls,
    leak_into_walls,
    real_if_possible,
    row_sums,
)
from .._tolerances import EPSILON
from .._types import Params
from .._warnings import AccuracyWarning, warn
from ..systems import System

Drive = Mapping[str, Callable[[float], object]]

# More steps than this take many hours, and point to a mistake in the units.
_MAX_STEPS = 100_000_000
# Above this number of steps, it pays to look for hard walls.
_MANY_STEPS = 10_000
# A larger error of the normalized state gets a warning.
_MAX_ERROR = 1e-4
# How often a run with loss is repeated at the most.
_MAX_REPEATS = 4
# SciPy takes no tolerance much below this.
_FINEST_TOLERANCE = 1e-13
# Beyond this logarithm of the norm, the weights overflow.
_MAX_LOG_NORM = 340
# The eigenvectors of a larger matrix would take gigabytes.
_MAX_DENSE = 4000
# With loss the Chebyshev polynomials grow, and fastest at the ends of their interval.
# The spectrum is scaled to this part of it.
_INNER_PART = 0.9


class DrivenHamiltonian:
    """The Hamiltonian over time, as one sparse matrix that is refilled in place.

    The matrix is ``H(t) - offset``. Arguments called ``walls`` are indices of orbitals.
    """

    def __init__(self, system: System, drive: Drive, k: np.ndarray) -> None:
        self.system, self.drive = system, drive
        first = system.hamiltonian()
        # The order that takes the elements of the system into the rows of the matrix.
        self.order = np.argsort(first.rows, kind="stable")
        self.phases = np.exp(1j * (first.shifts @ k))[self.order]
        self.rows, cols = first.rows[self.order], first.cols[self.order]
        self.is_hopping = self.rows != cols
        self.onsites = np.flatnonzero(
            ~self.is_hopping & ~first.shifts[self.order].any(axis=1)
        )
        self.offset = 0.0
        starts = np.searchsorted(self.rows, np.arange(system.size + 1))
        # Repeated entries of a row stay apart; a product with a vector sums them.
        arrays = first.data[self.order] * self.phases, cols, starts
        self.matrix = sparse.csr_array(arrays, shape=(system.size, system.size))

    def at(self, time: float) -> sparse.csr_array:
        """Return the matrix, which the next call overwrites."""
        if self.drive:
            values = {name: func(time) for name, func in self.drive.items()}
            self._fill(values)
        return self.matrix

    def center(self, time: float, walls: np.ndarray) -> None:
        """Move the zero of energy, ``offset``, to the median orbital outside walls."""
        self.offset = 0.0
        self._fill({})
        self.offset = float(np.median(np.delete(self.gershgorin_discs(time)[0], walls)))
        self._fill({})

    def gershgorin_discs(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and radii of discs that together hold all levels.

        A centre is an on-site energy. A radius is the sum of that orbital's hoppings,
        and of its loss beyond that of the least lossy orbital.
        """
        matrix = self.at(time)
        hoppings = np.abs(matrix.data) * self.is_hopping
        radii = np.bincount(self.rows, hoppings, self.system.size)
        diagonal = matrix.diagonal()
        return diagonal.real, radii + (diagonal.imag.max() - diagonal.imag)

    def width(self, time: float, walls: np.ndarray) -> float:
        """Bound the modulus of all levels but those of ``walls``."""
        energies, radii = self.gershgorin_discs(time)
        return float(np.delete(np.abs(energies) + radii, walls).max())

    def check_repeatable(self, time: float) -> None:
        """Refuse a drive that gives another Hamiltonian at each call."""
        first = self.at(time).data.copy()
        if not np.allclose(self.at(time).data, first, rtol=1e-10, atol=0):
            raise ValueError(
                f"The drive gives another Hamiltonian at each call with the time "
                f"{time:g}. For noise, draw the numbers once and interpolate them, "
                "as with np.interp."
            )

    def find_walls(self, psi: np.ndarray, times: np.ndarray, hbar: float) -> np.ndarray:
        """Return the orbitals that the normalized ``psi`` cannot enter at ``times``.

        They are far from all others in energy, the state starts outside them, and
        the drive is too slow to lift it there.
        """
        energy = self.gershgorin_discs(times[0])[0][np.abs(psi).argmax()]
        # The least and the greatest distance of each orbital from that energy.
        least, most, hopping = np.full(len(psi), np.inf), np.zeros(len(psi)), 0.0
        for energies, radii in map(self.gershgorin_discs, times):
            distance, hopping = np.abs(energies - energy), max(hopping, radii.max())
            least, most = np.minimum(least, distance), np.maximum(most, distance)
        for is_wall in hard_walls(most, hopping, least=least):
            bandwidth, height = most[~is_wall].max() + hopping, least[is_wall].min()
            # An eigenstate leaks into a wall, with an amplitude of hopping / height.
            is_outside = np.linalg.norm(most[is_wall] * psi[is_wall]) <= bandwidth
            if is_outside and self._is_slow(times, hbar / height, hbar):
                return np.flatnonzero(is_wall)
        return np.zeros(0, int)

    def _fill(self, values: Params) -> None:
        data = self.system.hamiltonian(values).data
        np.multiply(data[self.order], self.phases, out=self.matrix.data)
        self.matrix.data[self.onsites] -= self.offset

    def _is_slow(self, times: np.ndarray, instant: float, hbar: float) -> bool:
        """Tell whether what oscillates within ``instant`` is too weak to matter.

        Only a drive that fast is in resonance with a wall. The second difference of H
        over ``instant`` picks it out, and times the duration bounds what it can lift.
        """
        step = np.copysign(instant, times[-1] - times[0])
        for time in times[:-1] if self.drive else ():
            a, b, c = (self.at(time + n * step).data.copy() for n in range(3))
            if np.abs(a - 2 * b + c).max() * np.ptp(times) > hbar / WALL:
                return False
        return True


def plan_steps(
    hamiltonian: DrivenHamiltonian,
    psi: np.ndarray,
    times: np.ndarray,
    hbar: float,
    max_step: float | None,
) -> tuple[float, np.ndarray]:
    """Center the Hamiltonian, and return the longest step and the hard walls."""
    duration, spacing = np.ptp(times), np.abs(np.diff(times)).max()
    longest = spacing if max_step is None else as_positive("max_step", max_step)

    def check(name: str, steps: float, remedy: str) -> None:
        seconds = 2e-4 + 5e-8 * hamiltonian.matrix.nnz
        check_limit(name, steps, _MAX_STEPS, "steps", remedy, seconds_each=seconds)

    def probes(count: float) -> np.ndarray:
        """Return times from first to last, in step with no periodic drive."""
        # The multiples of an irrational number cover the interval evenly.
        inner = np.arange(count if hamiltonian.drive else 0) * np.sqrt(0.5) % 1
        return times[0] + (times[-1] - times[0]) * np.r_[0, np.sort(inner[1:]), 1]

    def centered_widths(walls: np.ndarray) -> list[float]:
        hamiltonian.center(times[0], walls)
        return [hamiltonian.width(time, walls) for time in probes(8)]

    check("max_step", duration / longest, "Raise it, or shorten the evolution.")
    for time in probes(4):
        hamiltonian.check_repeatable(time)
    walls = np.zeros(0, int)
    widths = centered_widths(walls)
    if duration * np.mean(widths) / hbar > _MANY_STEPS:
        count = np.clip(2 * duration / longest, 100, _MANY_STEPS)
        walls = hamiltonian.find_walls(psi, probes(count), hbar)
        widths = centered_widths(walls)
    check(
        "times",
        duration * np.mean(widths) / hbar,
        f"The levels span up to {2 * max(widths):.2g}. Check that times, hbar and the "
        "Hamiltonian are in the same units, and delete the sites of any hard wall.",
    )
    if max_step is None and widths[0]:
        # A state at rest would otherwise let the steps grow past a later pulse.
        longest = min(longest, 2 * hbar / widths[0])
    return longest, walls


class Trajectory(NamedTuple):
    """The state at each time is ``exp(growth) * vectors``, to a relative ``error``."""

    vectors: np.ndarray
    growth: np.ndarray
    error: float


@dataclass
class Integrator:
    """The Schrödinger equation for a normalized ``psi`` that is zero on ``walls``."""

    hamiltonian: DrivenHamiltonian
    psi: np.ndarray
    walls: np.ndarray
    times: np.ndarray
    hbar: float

    def exponential(self) -> Trajectory:
        """Apply the exponential of a constant Hermitian matrix without walls."""
        matrix, durations = self._constant_problem()
        size, width = len(self.psi), row_sums(matrix).max() or 1.0
        eigh_time = size**3 / 3 + 100 * size**2
        if size <= _MAX_DENSE and eigh_time < _series_time(matrix, durations):
            vectors = _eigenvector_evolution(matrix, self.psi, durations)
        else:
            propagate, states = _chebyshev_propagator(matrix / width), [self.psi]
            for interval in np.diff(width * durations):
                states.append(propagate(states[-1], interval))
            vectors = np.array(states)
        return Trajectory(vectors, np.zeros(len(vectors)), _norm_drift(vectors))

    def exponential_with_loss(self, tolerance: float) -> Trajectory | None:
        """Do the same for any constant matrix, or return None if two runs disagree."""
        matrix, durations = self._constant_problem()
        coarse, rows = (
            _lossy_evolution(matrix, start, durations, refinement)
            for start, refinement in ((self.psi, 1), (_last_digit_changed(self.psi), 2))
        )
        self._check_growth(rows)
        if (error := _difference(coarse, rows)) <= min(tolerance, _MAX_ERROR):
            return Trajectory(rows[:, :-1], rows[:, -1].real, error)
        return None

    def unitary(self, tolerance: float, step: float) -> Trajectory:
        """Integrate with a Hermitian matrix. The drift of the norm is the error."""
        vectors = self._runge_kutta(self.psi, tolerance, step)
        drift = _norm_drift(vectors)
        if drift > _MAX_ERROR:
            warn(
                f"The norm of the state drifted by {drift:.1e}, so the result is no "
                f"more accurate than that. Lower tolerance, which is {tolerance:g}.",
                AccuracyWarning,
            )
        return Trajectory(vectors, np.zeros(len(vectors)), drift)

    def with_loss(self, tolerance: float, step: float) -> Trajectory:
        """Integrate with any matrix, in finer and finer steps until two runs agree.

        With ``ψ = exp(g) φ``, the unknowns are the unit vector ``φ`` and, last in each
        row, the logarithm ``g`` of the norm. So the tolerance refers to what is left of
        the state. An error may still grow faster than the state, which only another
        run shows.
        """
        start, goal = np.append(self.psi, 0), min(1e3 * tolerance, _MAX_ERROR)
        rows = self._runge_kutta(start, tolerance, step)
        self._check_growth(rows)
        for _ in range(_MAX_REPEATS):
            tolerance, step = max(tolerance / 100, _FINEST_TOLERANCE), step / 2
            start = _last_digit_changed(start)
            coarse, rows = rows, self._runge_kutta(start, tolerance, step)
            if (error := _difference(coarse, rows)) <= goal:
                break
        if error > _MAX_ERROR:
            warn(
                f"Runs with different steps differ by {error:.1e} of the state, so it "
                "is no more accurate than that. Rounding errors grow if other states "
                "outlive this one. Shorten the evolution.",
                AccuracyWarning,
            )
        return Trajectory(rows[:, :-1], rows[:, -1].real, error)

    def _constant_problem(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the matrix, and the times since the first in units of ħ."""
        matrix = self.hamiltonian.matrix.copy()
        matrix.sum_duplicates()
        return matrix, (self.times - self.times[0]) / self.hbar

    def _check_growth(self, rows: np.ndarray) -> None:
        if rows[:, -1].real.max() > _MAX_LOG_NORM:
            time = self.times[(rows[:, -1].real > _MAX_LOG_NORM).argmax()]
            raise ValueError(
                f"By the time {time:g}, the gain makes the state too large for "
                "floating point. Shorten the evolution, or add a uniform loss."
            )

    def _runge_kutta(
        self, start: np.ndarray, tolerance: float, step: float
    ) -> np.ndarray:
        """Return the unknowns at each time, as rows."""
        # Time runs from 0 to 1, so that the integrator does not see the units.
        times, walls, size = self.times, self.walls, len(self.psi)
        span = times[-1] - times[0]

        def derivative(fraction: float, psi: np.ndarray) -> np.ndarray:
            matrix = self.hamiltonian.at(times[0] + fraction * span)
            product = matrix @ leak_into_walls(matrix, psi, walls)
            product[walls] = 0
            return (-1j * span / self.hbar) * product

        def with_norm(fraction: float, unknowns: np.ndarray) -> np.ndarray:
            change = derivative(fraction, psi := unknowns[:-1])
            # dg/dt = Re <φ|dψ/dt> / <φ|φ>, and taking that off keeps |φ| constant.
            rate = np.vdot(psi, change).real / np.vdot(psi, psi).real
            return np.append(change - rate * psi, rate)

        solution = integrate.solve_ivp(
            derivative if len(start) == size else with_norm,
            (0, 1),
            start,
            method="DOP853",
            t_eval=(times - times[0]) / span,
            rtol=tolerance,
            atol=tolerance / np.sqrt(size),
            max_step=step / abs(span),
        )
        if not solution.success:
            raise RuntimeError(
                f"The integration failed: {solution.message} Check that the drive "
                "stays finite, or raise tolerance."
            )
        return np.asarray(solution.y.T)


def _eigenvector_evolution(
    matrix: sparse.csr_array, psi: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return ``Σ_n exp(-i E_n t) |n><n|ψ>`` at each of the times."""
    with blas_threads(len(psi)):
        levels, states = linalg.eigh(real_if_possible(matrix).toarray(), driver="evd")
        amplitudes = states.conj().T @ psi
        return (np.exp(-1j * np.outer(times, levels)) * amplitudes) @ states.T


def _chebyshev_propagator(
    matrix: sparse.csr_array, growth: float = 1.0
) -> Callable[[np.ndarray, float], np.ndarray]:
    """Return the function of ``ψ`` and ``t`` that gives ``exp(-i H t) ψ``.

    The levels must lie within ±1. The series is the Jacobi-Anger expansion::

        exp(-i H t) = J_0(t) + 2 Σ_n (-i)^n J_n(t) T_n(H)

    The Chebyshev polynomials obey ``T_{n+1} = 2 H T_n - T_{n-1}``, so each term takes
    one product with the matrix. They stay within ``growth**n``.
    """
    doubled = 2 * matrix

    @functools.lru_cache(maxsize=16)
    def coefficients(time: float) -> np.ndarray:
        # Beyond n = t, the Bessel functions die out within some t^(1/3) orders.
        reach = abs(time) * growth
        orders = np.arange(int(reach + 12 * reach ** (1 / 3)) + 16)
        bessel = special.jv(orders, time)
        last = np.flatnonzero(np.abs(bessel) > EPSILON / growth**orders)[-1]
        factors = 2 * np.array([1, -1j, -1, 1j])[orders % 4] * bessel
        factors[0] /= 2
        return factors[: last + 2]

    def propagate(psi: np.ndarray, time: float) -> np.ndarray:
        factors = coefficients(time)
        previous, current = psi, matrix @ psi
        total = factors[0] * previous + factors[1] * current
        for factor in factors[2:]:
            previous, current = current, doubled @ current - previous
            total += factor * current
        return total

    return propagate


def _lossy_evolution(
    matrix: sparse.csr_array, psi: np.ndarray, times: np.ndarray, refinement: int
) -> np.ndarray:
    """Return for each time the unit vector, followed by the logarithm of the norm.

    Each interval is cut into pieces in which the loss changes an amplitude by at most
    a factor e. ``refinement`` multiplies their number.
    """
    size, identity = len(psi), sparse.identity(len(psi), format="csr")
    # A uniform loss is only a factor. What is left is as much gain as loss.
    rates = matrix.diagonal().imag
    uniform = (rates.max() + rates.min()) / 2
    matrix = sparse.csr_array(matrix - 1j * uniform * identity)
    width = row_sums(matrix + matrix.conj().T).max() / 2
    loss = row_sums(matrix - matrix.conj().T).max() / 2
    intervals = np.diff(times)
    pieces = refinement * np.ceil(loss * np.abs(intervals)).clip(min=1).astype(int)

    # Equal intervals share one dense exponential, which takes about ten products.
    offsets = times - np.linspace(0, times[-1], len(times))
    is_even = np.abs(offsets).max() <= 8 * EPSILON * abs(times[-1])
    expm_time = 3 * size**3 + 2 * size**2 * pieces.sum()
    if is_even and size <= _MAX_DENSE and expm_time < _series_time(matrix, times):
        pieces[:] = pieces.max()
        with blas_threads(size):
            piece = times[-1] / pieces.sum()
            dense = linalg.expm(-1j * piece * matrix.toarray())

        def propagate(psi: np.ndarray, time: float) -> np.ndarray:
            return dense @ psi

    else:
        # All levels lie in a rectangle, at whose corner the polynomials grow fastest.
        scale = max(width / _INNER_PART, loss) or 1.0
        growth = np.exp(abs(np.arccos((width + 1j * loss) / scale).imag))
        series = _chebyshev_propagator(matrix / scale, growth)

        def propagate(psi: np.ndarray, time: float) -> np.ndarray:
            return series(psi, scale * time)

    rows, logarithm = [np.append(psi, 0)], 0.0
    for interval, count, time in zip(intervals, pieces, times[1:], strict=True):
        for _ in range(count):
            psi = propagate(psi, interval / count)
            norm = np.linalg.norm(psi)
            psi, logarithm = psi / norm, logarithm + np.log(norm)
        rows.append(np.append(psi, logarithm + uniform * time))
    return np.array(rows)


def _series_time(matrix: sparse.csr_array, times: np.ndarray) -> float:
    """Estimate the time of a Chebyshev series in nanoseconds, to choose a route."""
    products = row_sums(matrix).max() * abs(times[-1]) + 12 * len(times)
    return float(products * (10_000 + 4 * matrix.nnz))


def _last_digit_changed(start: np.ndarray) -> np.ndarray:
    """Perturb a state so that a second run has rounding errors of its own."""
    return start * (1 + 1e-15j * np.cos(np.arange(len(start)) ** 2))


def _difference(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Compare two runs whose rows are a unit vector and the logarithm of its norm."""
    ratios = np.exp((coarse - fine)[:, -1:].real.clip(max=1))
    return float(np.linalg.norm(ratios * coarse[:, :-1] - fine[:, :-1], axis=1).max())


def _norm_drift(vectors: np.ndarray) -> float:
    return float(np.abs(np.linalg.norm(vectors, axis=1) - 1).max())
