"""The total density of states, by the kernel polynomial method.

With H scaled so that its spectrum lies within (-1, 1), and with x = cos θ::

    ρ(x) = (g_0 μ_0 + 2 Σ g_n μ_n cos nθ) / (π sin θ),   μ_n = Tr T_n(H)

T_n are the Chebyshev polynomials, so the moments μ_n need only products of H with
vectors. The trace is estimated as the mean of ``<r|T_n(H)|r>`` over vectors r of random
phases. The Jackson kernel g_n damps the oscillations of the truncated series, and turns
each level into a nearly Gaussian peak.

This is the expansion of `kwant.kpm.SpectralDensity`, whose source refers to Rev. Mod.
Phys. 78, 275 (2006). Here several vectors go through the recursion together, each gives
an estimate of its own for the error, and the series is summed by FFT on any grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import kwant
import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, sparse

from .._checks import (
    as_count,
    as_k,
    as_positive,
    as_real,
    check_limit,
    suggests_keywords,
    whole,
)
from .._numerics import Report, hard_walls, real_if_possible, row_sums, typical_hopping
from .._progress import fraction_bar
from .._types import KwantSystem, Momentum, Params
from ..results import Labelled, Labels, Result, recorded
from ..sweeps import check_options
from ..systems import System
from ..transport import refuse_loss
from ._task import has_leads

# The grid reaches this many resolutions beyond the spectrum, to hold its tails.
_TAIL_RESOLUTIONS = 5
# That range takes this share of (-1, 1), and so stays clear of the poles of 1 / sin θ.
_USED_RANGE = 0.975
# A spectrum that is narrower than this, in units of the hopping, is a single level.
_SINGLE_LEVEL = 1e-12
_MAX_MOMENTS = 1_000_000
# Vectors go through the recursion together if they have this many entries in all. More
# would no longer stay in the processor's cache.
_ENTRIES_AT_ONCE = 20_000
# The FFT takes this many angles for each moment. A quintic spline through them then
# gives the series at any angle to about 1e-10 of its peak.
_ANGLES_PER_MOMENT, _SPLINE_ORDER = 12, 5
_NEEDS_HERMITIAN = (
    "The kernel polynomial method needs a Hermitian matrix. Use kb.ldos(syst, "
    "energies, check_hermiticity=False).values.sum(axis=-1)."
)


@suggests_keywords
def density_of_states(
    syst: KwantSystem,
    energies: ArrayLike | None = None,
    *,
    resolution: float | None = None,
    samples: int = 20,
    seed: int = 0,
    k: Momentum | None = None,
    params: Params | None = None,
    progress: bool | None = None,
    check_hermiticity: bool = True,
) -> DensityOfStates:
    """Estimate the total density of states of a sample of any size.

    Parameters
    ----------
    syst : kwant.Builder or a finalized system
        A system without leads, finite or periodic.
    energies : array_like, optional
        Where to evaluate the density. By default, on a grid over the whole spectrum.
    resolution : float, optional
        The standard deviation of the nearly Gaussian peak that a level becomes. By
        default a twentieth of the typical hopping, or less for a narrow spectrum.
    samples : int
        The number of random vectors that estimate the trace. If it is at least the
        number of orbitals, the trace is taken exactly.
    seed : int
        The same seed gives the same vectors.
    k : float or sequence of float, optional
        The momentum along each of the system's periods.
    params : dict, optional
        The values of the system's parameters.
    progress : bool, optional
        Whether to show a progress bar, as in `sweep`.
    check_hermiticity : bool
        Loss and gain are refused either way. Add up `ldos` for those.

    Returns
    -------
    density : DensityOfStates
        The states per unit of energy, with their statistical error.

    Notes
    -----
    This is the kernel polynomial method with the Jackson kernel, as in `kwant.kpm`. Its
    cost is linear in the size of the sample. The integral of the density is the number
    of orbitals. Peaks have the width ``resolution`` in the middle of the spectrum, and
    are narrower towards its ends. The relative error is about one over the root of
    ``samples`` times the number of levels in a peak.

    Hard walls are left out. They are the on-site energies that are over 10⁴ times as
    far from ``energies``, or from zero, as the hopping and all the others.

    Examples
    --------
    An SSH chain with an odd number of sites has one state in its gap.

    >>> model = kb.models.ssh(t1=0.5)
    >>> dos = kb.spectroscopy.density_of_states(model.build(10), params=model.params)
    >>> in_gap, step = abs(dos.energies) < 0.3, dos.energies[1] - dos.energies[0]
    >>> print(round(dos.values[in_gap].sum() * step, 2))
    1.0
    """
    check_options({"progress": progress})
    if has_leads(syst):
        raise ValueError(
            "The system has leads, which this method cannot see. For the states in "
            "its scattering region, use kb.ldos(device, energies).values.sum(axis=-1)."
        )
    grid = None if energies is None else as_real("energies", energies)
    samples, first_seed = as_count("samples", samples), whole(seed)
    if first_seed is None or first_seed < 0:
        raise ValueError(f"seed must be a whole number from 0 on, not {seed!r}.")
    system = System(syst, params, check_hermiticity=False)
    refuse_loss(system, h := system.hamiltonian(), _NEEDS_HERMITIAN)
    # Hoppings that cancel at this k still tell the unit of energy.
    hopping = typical_hopping(h.matrix(np.abs(h.data)))
    width = 0.0 if resolution is None else as_positive("resolution", resolution)
    matrix = _without_walls(h.at(as_k(k, system.periodic)), grid, hopping + width)
    size, onsite = matrix.shape[0], matrix.diagonal().real
    if samples < min(size, 2):
        raise ValueError(
            "samples must be at least 2, so that the error can be estimated."
        )

    # The recursion diverges if a level lies outside the bounds. Those from
    # Gershgorin's circle theorem are certain.
    radii = row_sums(matrix - sparse.diags(matrix.diagonal()))
    low, high = (onsite - radii).min(), (onsite + radii).max()
    span = high - low if high - low > _SINGLE_LEVEL * hopping else hopping
    width = width or float(np.clip(hopping / 20, span / 5000, span / 100))
    center, reach = (low + high) / 2, span / 2 + _TAIL_RESOLUTIONS * width
    scale, count = reach / _USED_RANGE, min(samples, size)
    order = _count_moments(scale / width, matrix.nnz * count)
    if grid is None:
        grid = center + reach * np.linspace(-1, 1, 2 * order + 1)
    scaled = sparse.csr_array(matrix - center * sparse.identity(size)) / scale

    is_exact = samples >= size
    with fraction_bar(progress, is_short=matrix.nnz * count * order < 10**7) as report:
        moments = _moments(
            scaled, order, count, None if is_exact else first_seed, report
        )
    if is_exact:
        moments = moments.sum(axis=0, keepdims=True)
    inside = np.abs(grid - center) <= reach
    estimates = np.zeros((len(moments), *grid.shape))
    for i, each in enumerate(moments):
        estimates[i, inside] = (
            _sum_series(each, (grid[inside] - center) / scale) / scale
        )
    error = np.zeros(grid.shape)
    if not is_exact:
        error = estimates.std(axis=0, ddof=1) / np.sqrt(samples)
    values = estimates.mean(axis=0)
    return DensityOfStates(grid, values, error, width, size, params=recorded(params))


@dataclass(frozen=True, eq=False)
class DensityOfStates(Result, Labelled):
    """A total density of states.

    Attributes
    ----------
    energies : numpy.ndarray
        The energies.
    values : numpy.ndarray
        The states per unit of energy, at each of them.
    error : numpy.ndarray
        The standard error of ``values``, from the spread of the random vectors.
    resolution : float
        The standard deviation of the peak of a level in the middle of the spectrum.
    orbitals : int
        The number of orbitals outside hard walls, which the density integrates to.
    params : dict
        The parameters.

    Examples
    --------
    >>> model = kb.models.ssh(t1=0.5)
    >>> dos = kb.spectroscopy.density_of_states(
    ...     model.build(10), 0, resolution=0.1, params=model.params
    ... )
    >>> dos
    <DensityOfStates: 19 orbitals, resolution 0.1; 4.158 ± 0 at the energy 0>
    """

    energies: np.ndarray
    values: np.ndarray
    error: np.ndarray
    resolution: float
    orbitals: int

    def __repr__(self) -> str:
        text = f"{self.orbitals} orbitals, resolution {self.resolution:.3g}"
        if self.energies.size:
            i = np.argmax(self.values)
            value, error, energy = (
                np.ravel(each)[i] for each in (self.values, self.error, self.energies)
            )
            text += (
                f", {self.energies.size} energies; peak" if self.energies.ndim else ";"
            )
            text += f" {value:.4g} ± {error:.2g} at the energy {energy:.4g}"
        return f"<DensityOfStates: {text}>"

    def _labels(self) -> Labels:
        return Labels(
            data={"dos": (("energy",), self.values)},
            axes={"energy": self.energies},
            extras={"error": (("energy",), self.error)},
        )


def _without_walls(
    matrix: sparse.csr_array, grid: np.ndarray | None, scale: float
) -> sparse.csr_array:
    """Drop the orbitals that are much farther from the energies than all others."""
    low, high = (0, 0) if grid is None or not grid.size else (grid.min(), grid.max())
    heights = np.abs(matrix.diagonal() - (low + high) / 2)
    if not (walls := hard_walls(heights, high - low + scale)):
        return matrix
    kept = np.flatnonzero(~walls[0])
    return matrix[kept][:, kept]


def _count_moments(ratio: float, elements: int) -> int:
    """Return the order N at which a peak has the width ``1 / ratio`` in x.

    The Jackson kernel gives a level at x = 0 the standard deviation π / N.
    """
    moments = math.pi * ratio
    check_limit(
        "resolution",
        moments,
        _MAX_MOMENTS,
        "Chebyshev moments",
        "Raise it, and delete any sites whose energy is far from the rest.",
        seconds_each=2e-9 * elements,
    )
    return math.ceil(moments)


def _moments(
    matrix: sparse.csr_array, order: int, count: int, seed: int | None, report: Report
) -> np.ndarray:
    """Return ``<r|T_n(matrix)|r>`` by vector r and n, for ``count`` vectors.

    The vectors have random phases, or without a ``seed`` they are the unit vectors.
    """
    size, doubled = matrix.shape[0], 2 * real_if_possible(matrix)
    steps, together = math.ceil(order / 2), max(_ENTRIES_AT_ONCE // size, 1)

    def start(number: int) -> np.ndarray:
        if seed is None:
            return np.eye(1, size, number, dtype=complex)[0]
        return np.exp(2j * np.pi * np.random.default_rng([seed, number]).random(size))

    def times_doubled(vectors: np.ndarray) -> np.ndarray:
        if doubled.dtype.kind == "c":
            return doubled @ vectors
        return (doubled @ vectors.view(float)).view(complex)

    def overlaps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if a.shape[1] == 1:
            return np.vdot(a, b).real
        parts = np.einsum("ij,ij->j", a.view(float), b.view(float))
        return parts[::2] + parts[1::2]

    products = np.empty((2 * steps, count))
    for first in range(0, count, together):
        own = range(count)[first : first + together]
        # v_n = T_n(matrix) r obeys v_(n+1) = 2 matrix v_n - v_(n-1), with v_(-1) = v_1.
        now = np.stack([start(number) for number in own], axis=1)
        before = times_doubled(now) / 2
        for n in range(steps):
            after = times_doubled(now)
            after -= before
            products[2 * n, first : own.stop] = overlaps(now, now)
            products[2 * n + 1, first : own.stop] = overlaps(after, now)
            before, now = now, after
            if n % 64 == 0:
                report((first + len(own) * n / steps) / count)
    # T_2n = 2 T_n T_n - T_0 and T_(2n+1) = 2 T_(n+1) T_n - T_1, so each product of the
    # matrix has given two moments.
    return (2 * products - np.tile(products[:2], (steps, 1)))[:order].T


def _sum_series(moments: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the density at each of ``x``, in a time of order N log N for N moments."""
    angles = fft.next_fast_len(_ANGLES_PER_MOMENT * len(moments), real=True)
    # A cosine transform gives the series at θ = π j / angles. It is even about both
    # ends, and the spline continues it in that way.
    series = fft.dct(kwant.kpm.jackson_kernel(moments), type=1, n=angles + 1)
    indices = np.arccos(x) * (angles / np.pi)
    at_x = ndimage.map_coordinates(
        series, [indices], order=_SPLINE_ORDER, mode="mirror"
    )
    return at_x / (np.pi * np.sqrt(1 - x**2))
