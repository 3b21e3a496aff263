"""The total density of states, by Kwant's kernel polynomial method."""

from __future__ import annotations

import math
from dataclasses import dataclass

import kwant
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import (
    as_count,
    as_k,
    as_positive,
    as_real,
    check_limit,
    suggests_keywords,
    whole,
)
from .._numerics import WALL, row_sums, typical_hopping
from .._types import KwantSystem, Momentum, Params
from ..sweeps import sweep
from ..systems import System
from ..transport import refuse_loss
from ._task import has_leads

# The expansion reaches this many resolutions beyond the spectrum, to hold its tails.
_MARGIN = 5
# Kwant's parameter eps, by which it widens the bounds that it is given.
_EPS = 0.05
_MAX_MOMENTS = 1_000_000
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
    syst
        A builder or a finalized system without leads, finite or periodic.
    energies
        Where to evaluate the density. By default, on a grid over the whole spectrum.
    resolution
        The standard deviation of the nearly Gaussian peak that a level becomes. By
        default a twentieth of the typical hopping, or less for a narrow spectrum.
    samples
        The number of random vectors that estimate the trace. If it is at least the
        number of orbitals, the trace is taken exactly.
    seed
        The same seed gives the same vectors.
    k
        The momentum along each of the system's periods.
    params
        The values of the system's parameters.
    progress
        Whether to show a progress bar, as in `sweep`.
    check_hermiticity
        Loss and gain are refused either way. Add up `ldos` for those.

    Notes
    -----
    This is `kwant.kpm.SpectralDensity` with the Jackson kernel. The integral of the
    density is the number of orbitals. Peaks have the width ``resolution`` in the
    middle of the spectrum, and are narrower towards its ends. The relative error is
    about one over the root of ``samples`` times the number of levels in a peak.

    Hard walls are left out: on-site energies over 10⁴ times as far from ``energies``,
    or from zero, as the hopping and all the others.
    """
    if has_leads(syst):
        raise ValueError(
            "The system has leads, which this method cannot see. For the states in "
            "its scattering region, use kb.ldos(device, energies).values.sum(axis=-1)."
        )
    grid = None if energies is None else as_real("energies", energies)
    samples, first = as_count("samples", samples), whole(seed)
    if first is None or first < 0:
        raise ValueError(f"seed must be a whole number from 0 on, not {seed!r}.")
    system = System(syst, params, check_hermiticity=False)
    refuse_loss(system, h := system.hamiltonian(), _NEEDS_HERMITIAN)
    # Hoppings that cancel at this k still tell the unit of energy.
    hopping = typical_hopping(h.matrix(np.abs(h.data)))
    width = 0.0 if resolution is None else as_positive("resolution", resolution)
    matrix = _without_walls(h.at(as_k(k, system.periodic)), grid, hopping + width)
    size, onsite = matrix.shape[0], matrix.diagonal().real
    if samples < min(size, 2):
        raise ValueError("samples must be at least 2, so that the error can be told.")

    # Gershgorin's bounds are certain, and the expansion diverges beyond its own.
    radii = row_sums(matrix - sparse.diags(matrix.diagonal()))
    low, high = (onsite - radii).min(), (onsite + radii).max()
    span = high - low if high - low > 1e-12 * hopping else hopping
    width = width or float(np.clip(hopping / 20, span / 5000, span / 100))
    center, reach = (low + high) / 2, span / 2 + _MARGIN * width
    moments = _count_moments(reach / width, matrix.nnz * min(samples, size))
    if grid is None:
        grid = center + reach * np.linspace(-1, 1, 2 * moments + 1)
    scaled = (matrix - center * sparse.identity(size)) / reach
    x = (grid - center) / reach
    inside, is_exact = np.abs(x) <= 1, samples >= size

    def estimate(sample: int) -> np.ndarray:
        if is_exact:
            vector = np.sqrt(size) * np.eye(1, size, sample, dtype=complex)[0]
        else:
            vector = np.exp(
                2j * np.pi * np.random.default_rng([first, sample]).random(size)
            )
        expansion = kwant.kpm.SpectralDensity(
            scaled,
            num_vectors=1,
            num_moments=moments,
            vector_factory=[vector],
            bounds=(-1, 1),
            eps=_EPS,
            rng=0,
        )
        density = np.zeros(x.shape)
        density[inside] = expansion(x[inside]).real / reach
        return density

    estimates = np.array(sweep(estimate, range(min(samples, size)), progress=progress))
    error = np.zeros(x.shape)
    if not is_exact:
        error = estimates.std(axis=0, ddof=1) / np.sqrt(samples)
    return DensityOfStates(grid, estimates.mean(axis=0), error, width, size)


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """A total density of states.

    Attributes
    ----------
    energies
        The energies.
    values
        The states per unit of energy, at each of them.
    error
        The standard error of ``values``, from the spread of the random vectors.
    resolution
        The standard deviation of the peak of a level in the middle of the spectrum.
    orbitals
        The number of orbitals outside hard walls, which the density integrates to.
    """

    energies: np.ndarray
    values: np.ndarray
    error: np.ndarray
    resolution: float
    orbitals: int

    def __repr__(self) -> str:
        return (
            f"<DensityOfStates: {self.orbitals} orbitals, {self.energies.size} "
            f"energies, resolution {self.resolution:.3g}, standard error up to "
            f"{np.max(self.error, initial=0):.2g}>"
        )


def _without_walls(
    matrix: sparse.csr_array, grid: np.ndarray | None, scale: float
) -> sparse.csr_array:
    """Drop the orbitals that are much farther from the energies than all others."""
    low, high = (0, 0) if grid is None or not grid.size else (grid.min(), grid.max())
    distances = np.abs(matrix.diagonal() - (low + high) / 2) + (high - low) + scale
    ordered = np.sort(distances)
    if not len(below := ordered[:-1][ordered[1:] > WALL * ordered[:-1]]):
        return matrix
    kept = np.flatnonzero(distances <= below[0])
    return matrix[kept][:, kept]


def _count_moments(ratio: float, elements: int) -> int:
    """Return the order at which the half width of the expansion is ``ratio`` peaks."""
    moments = math.pi * ratio / (1 - _EPS / 2)
    check_limit(
        "resolution",
        moments,
        _MAX_MOMENTS,
        "Chebyshev moments",
        "Raise it, and delete any sites whose energy is far from the rest.",
        seconds_each=2e-9 * elements,
    )
    return math.ceil(moments)
