"""Complex levels with their left and right vectors, and how far to trust them.

The eigenproblem itself is solved by `eigensystem`. This module tells it which orbitals
belong together in the lattice, adapts its states for the search of their location, and
words the warnings.
"""

from __future__ import annotations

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
from .._warnings import AccuracyWarning, warn
from ..systems import Layout

# The most orbitals that balancing mixes. Its unknowns grow as the square of this.
_MAX_MIXED = 16
# How far the product of a left and a right vector may be from 0 or 1.
_BIORTHONORMAL = 1e-8


def complex_levels(
    matrix: sparse.csr_array,
    layout: Layout,
    window: tuple[complex, int] | None,
    whole: bool,
    most: float,
) -> Eigensystem:
    """Return all levels, or at least those of a ``window`` of an energy and a count.

    With ``whole``, no degenerate level is cut short. If the sparse search fails, all
    levels are computed, unless that takes more than ``most`` vectors.
    """
    if window is not None:
        try:
            return eigensystem(matrix, _groupings(layout), window, whole, most)
        except (RuntimeError, TooManyLevels) as error:
            if most < matrix.shape[0]:
                if isinstance(error, TooManyLevels):
                    why = f"they have more than {most:,.0f} states"
                else:
                    why = (
                        "too many are about equally far from it. Move the energy "
                        "towards them, in its imaginary part too"
                    )
                raise ValueError(
                    f"The levels near {window[0]:.6g} were not found: {why}. Raising "
                    "max_orbitals allows a full diagonalization."
                ) from None
    return eigensystem(matrix, _groupings(layout))


def _groupings(layout: Layout) -> Iterator[np.ndarray]:
    """Label the orbitals by site, by cell, and by slice of a narrow strip.

    A skin effect may act in a rotated basis of any of these groups.
    """
    labels = [np.arange(len(layout.sites))]
    with suppress(ValueError, TypeError):  # Not every family has integer tags.
        tags = np.array([site.tag for site in layout.sites], int)
        # The sites of a cell share their tag, and those of a slice one entry of it.
        labels.append(unique_rows(tags)[1])
        labels += [unique_rows(column[:, None])[1] for column in tags.T]
    seen = set()  # Groupings with the same number and size of groups are tried once.
    for label in (np.repeat(each, np.diff(layout.offsets)) for each in labels):
        sizes = np.bincount(label)
        if 1 < sizes.max() <= _MAX_MIXED and (len(sizes), sizes.max()) not in seen:
            seen.add((len(sizes), sizes.max()))
            yield label


def surrogates(found: Eigensystem) -> tuple[np.ndarray, np.ndarray]:
    """Return real energies and unit vectors that stand in for a Hermitian system's.

    The search for the location of a state expects those. The energies keep the
    distances between successive levels. The vectors have the biorthogonal weights
    ``|L* R|``, which no skin effect changes. A degenerate level keeps its balanced
    right vectors, so that they can be combined into states on single boundaries.
    """
    sizes = np.sqrt(np.abs(found.products()))
    # At an exceptional point, L* R may vanish on every orbital.
    sizes = np.where(sizes.any(axis=0), sizes, np.abs(found.right))
    vectors = sizes * np.exp(1j * np.angle(found.right))
    vectors /= np.linalg.norm(vectors, axis=0)
    for level in rotatable(found):
        vectors[:, level] = found.right[:, level]
    distances = np.abs(np.diff(found.energies, prepend=found.energies[0]))
    return np.cumsum(distances), vectors


def rotatable(found: Eigensystem) -> list[np.ndarray]:
    """Return the degenerate levels, less those at an exceptional point."""
    sound = found.relative_errors <= LARGE_ERROR
    return [level for level in found.levels if len(level) > 1 and sound[level].all()]


def doubts(energies: np.ndarray, errors: np.ndarray, unit: float) -> list[str]:
    """Return the warning about ill-conditioned energies, if there are any."""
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


def warn_of_doubts(messages: Iterable[str], where: str = "") -> None:
    """Issue the messages as warnings, each with ``where`` before it."""
    for message in messages:
        warn(where + message, AccuracyWarning)
