"""Read symmetry operators, and say which ones the sites of a cell allow."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_limit
from .._numerics import (
    MAX_OPERATOR_ELEMENTS,
    SIX_DIGITS,
    Ansatz,
    Relation,
    Series,
    agree,
    dagger,
    generic_points,
)
from .._types import Operator
from ..systems import as_matrix
from ._errors import SymmetryError
from ._zone import Zone

# The samples per direction of an operator that depends on k.
_SAMPLES = 9


def moving_to(zone: Zone, images: np.ndarray) -> Ansatz:
    """Return the operators that take each orbital to those at its image position."""
    offsets = images[:, None] - zone.positions
    steps = np.rint(offsets @ np.linalg.pinv(zone.periods))
    misses = np.linalg.norm(offsets - steps @ zone.periods, axis=-1)
    rows, cols = np.nonzero(misses < SIX_DIGITS * np.abs(zone.periods).max())
    shifts = np.zeros((len(rows), zone.bulk.dim), int)
    shifts[:, : len(zone.periods)] = steps[rows, cols]
    return Ansatz(zone.bulk.size, rows, cols, shifts)


def within_cell(zone: Zone, images: np.ndarray) -> Ansatz:
    """Return those of them that leave each orbital in its cell, on the slice."""
    ansatz = moving_to(zone, images)
    same = ~ansatz.shifts.any(axis=1)
    shifts = ansatz.shifts[same][:, zone.running]
    return Ansatz(ansatz.size, ansatz.rows[same], ansatz.cols[same], shifts)


def as_operator(name: str, value: Operator, zone: Zone) -> Series:
    """Read a matrix on the cell or on each site, or a function of ``k`` giving one."""
    if not callable(value):
        return Series.constant(as_cell_matrix(name, value, zone), zone.bulk.dim)
    dim, size = len(zone.periods), zone.bulk.size

    check_limit(
        f"{name}, as a function of {dim} momenta,",
        _SAMPLES**dim * size**2,
        MAX_OPERATOR_ELEMENTS,
        "matrix elements",
        "Pass a constant matrix.",
        bytes_each=48,
    )

    def sample(points: Iterable[ArrayLike]) -> np.ndarray:
        matrices = [as_cell_matrix(name, value(np.array(k)), zone) for k in points]
        return np.array(matrices)

    grid = itertools.product(np.arange(_SAMPLES) * 2 * np.pi / _SAMPLES, repeat=dim)
    fit = Series.from_samples(sample(grid).reshape(*[_SAMPLES] * dim, size, size))
    probes = generic_points(8, dim)
    if not agree(fit.at(probes), sample(probes)):
        raise ValueError(
            f"{name}(k) must be a sum of terms exp(i k·d) with integer d up to "
            f"{_SAMPLES // 2}. As in model.bloch, phases count whole cells, not the "
            "positions of the sites."
        )
    return Series(np.pad(fit.shifts, [(0, 0), (0, zone.bulk.dim - dim)]), fit.matrices)


def as_cell_matrix(name: str, value: object, zone: Zone) -> np.ndarray:
    """Read a matrix on the orbitals of the cell, or one to repeat on each site."""
    matrix, size = as_matrix(value), zone.bulk.size
    norbs = set(zone.crystal.norbs.tolist())
    sizes = {size, *norbs} if len(norbs) == 1 else {size}
    if matrix is None or matrix.shape not in [(n, n) for n in sizes]:
        on_site = f", or {min(sizes)} × {min(sizes)} to act on each site alike"
        raise ValueError(
            f"{name} must be a matrix of the size of model.bloch(k), {size} × {size}"
            f"{on_site if min(sizes) not in (1, size) else ''}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return np.kron(np.eye(size // len(matrix)), matrix)


def as_sector(sector: Operator, zone: Zone) -> tuple[Series, float]:
    """Read a conserved projector on the slice. Return it with its commutator's norm."""
    if isinstance(sector, numbers.Integral):
        sector = _declared_block(int(sector), zone)
    projector = as_operator("sector", sector, zone).sliced(zone.k)
    p = projector.at(generic_points(8, projector.dim))
    if not agree(p @ dagger(p), p):
        raise ValueError(
            "sector must be a projector, such as np.diag([1, 0]) for spin up. For an "
            "operator S with the eigenvalues ±1, pass (1 + S) / 2 or (1 - S) / 2."
        )
    relation = Relation(zone.hamiltonian, np.eye(projector.dim))
    if size := relation.violation(projector):
        raise SymmetryError(
            "The sector is not conserved: its commutator with the Bloch matrix has "
            f"elements of {size:.3g}. Its orbitals are ordered as in model.bloch."
        )
    return projector, relation.asymmetry(projector)


def _declared_block(index: int, zone: Zone) -> ArrayLike:
    """Return the projector on a block of the conservation law, numbered as in Kwant."""
    if (law := zone.crystal.declared("conservation_law")) is None:
        if index in (0, 1) and (zone.crystal.norbs == 1).all():
            return index  # A projector on each site.
        raise ValueError(
            f"sector={index} names a block of the builder's conservation_law, but it "
            "declares none. Pass a projector, such as np.diag([1, 0]) for spin up."
        )
    values, vectors = np.linalg.eigh(law)
    blocks = np.r_[0, np.cumsum(np.diff(values) > SIX_DIGITS * np.abs(values).max())]
    if index not in blocks:
        raise ValueError(
            f"sector is {index}, but the conservation law has the blocks 0 to "
            f"{blocks[-1]}, in the order of its eigenvalues."
        )
    return vectors[:, blocks == index] @ dagger(vectors[:, blocks == index])
