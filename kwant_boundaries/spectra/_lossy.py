"""Complex levels with their left and right vectors, and how far to trust them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from .._numerics import (
    LARGE_ERROR,
    Eigensystem,
    TooManyLevels,
    eigensystem,
    relative_errors,
    unique_rows,
)
from ..systems import Layout

# The most orbitals that balancing mixes with each other.
_MAX_BLOCK = 16
# How far the product of a left and a right vector may be from 0 or 1.
_BIORTHONORMAL = 1e-8


def complex_levels(
    matrix: sparse.csr_array,
    layout: Layout,
    window: tuple[complex, int] | None,
    whole: bool,
    most: float,
) -> Eigensystem:
    """Call `eigensystem`, falling back on all levels if they fit in ``most``."""
    if window is not None:
        try:
            return eigensystem(matrix, _groupings(layout), window, whole, most)
        except (RuntimeError, TooManyLevels) as error:
            if most < matrix.shape[0]:
                why = (
                    f"they have more than {most:,.0f} states"
                    if isinstance(error, TooManyLevels)
                    else "too many are about equally far from it. Move the energy "
                    "towards them, in its imaginary part too"
                )
                raise ValueError(
                    f"The levels near {window[0]:.6g} were not found: {why}. Raising "
                    "max_orbitals allows a full diagonalization."
                ) from None
    return eigensystem(matrix, _groupings(layout))


def _groupings(layout: Layout) -> Iterator[np.ndarray]:
    """Label the orbitals by site, by cell, and by slice of a narrow strip."""
    labels = [np.arange(len(layout.sites))]
    with suppress(ValueError, TypeError):  # Not every family has integer tags.
        tags = np.array([site.tag for site in layout.sites], int)
        labels += [unique_rows(each)[1] for each in (tags, *tags.T[:, :, None])]
    seen = set()
    for label in (np.repeat(each, np.diff(layout.offsets)) for each in labels):
        sizes = np.bincount(label)
        if 1 < sizes.max() <= _MAX_BLOCK and (len(sizes), sizes.max()) not in seen:
            seen.add((len(sizes), sizes.max()))
            yield label


def surrogates(found: Eigensystem) -> tuple[np.ndarray, np.ndarray]:
    """Return real energies and unit vectors that stand in for a Hermitian system's.

    The energies keep the distances between successive levels. The vectors have the
    biorthogonal weights, which no skin effect changes. A degenerate level keeps its
    balanced right vectors, so that it can be rotated.
    """
    sizes = np.sqrt(np.abs(found.products()))
    sizes = np.where(sizes.any(axis=0), sizes, np.abs(found.right))
    vectors = sizes * np.exp(1j * np.angle(found.right))
    vectors /= np.linalg.norm(vectors, axis=0)
    for level in rotatable(found):
        vectors[:, level] = found.right[:, level]
    return np.cumsum(
        np.abs(np.diff(found.energies, prepend=found.energies[0]))
    ), vectors


def rotatable(found: Eigensystem) -> list[np.ndarray]:
    """Return the degenerate levels, but not the exceptional ones."""
    sound = found.relative_errors <= LARGE_ERROR
    return [level for level in found.levels if len(level) > 1 and sound[level].all()]


def doubts(energies: np.ndarray, errors: np.ndarray, unit: float) -> list[str]:
    """Say which energies are not to be trusted."""
    if not (large := relative_errors(energies, errors, unit) > LARGE_ERROR).any():
        return []
    worst = np.argmax(errors * large)
    return [
        f"{large.sum()} of {len(errors)} eigenvalue(s) are ill-conditioned: the one at "
        f"{energies[worst]:.6g} may be off by {errors[worst]:.1g}. Their vectors need "
        "not be biorthonormal. The cause is an exceptional point, or a skin effect "
        "that no balancing removes. Move away from that point, or use a smaller "
        "sample. Each level's estimate is in the result's errors."
    ]


def checked_vectors(found: Eigensystem) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the right and left vectors, and what is wrong beyond the `doubts`."""
    right, left, is_lost = found.vectors()
    sound, messages = found.relative_errors <= LARGE_ERROR, []
    if lost := np.sum(is_lost & sound):
        messages.append(
            f"The skin effect takes {lost} pair(s) of left and right vectors beyond "
            "the range of double precision. They are not biorthonormal, and may be "
            "wrong; the energies and the biorthogonal weights are not affected. For "
            "the vectors, use a shorter sample."
        )
    sound &= ~is_lost
    with np.errstate(under="ignore"):
        products = left[:, sound].conj().T @ right[:, sound]
    products[np.diag_indices_from(products)] -= 1
    if (error := np.abs(products).max(initial=0)) > _BIORTHONORMAL:
        messages.append(
            f"The left and right vectors are biorthonormal only to {error:.1g}, since "
            "a skin effect magnifies the rounding of their products. Each is an "
            "eigenvector, and the energies and the biorthogonal weights are not "
            "affected. To expand a state in them, use a shorter sample."
        )
    return right, left, messages


def warn(messages: Iterable[str], where: str = "", stacklevel: int = 4) -> None:
    """Pass on what is in doubt to the user."""
    for message in messages:
        warnings.warn(where + message, RuntimeWarning, stacklevel=stacklevel)
