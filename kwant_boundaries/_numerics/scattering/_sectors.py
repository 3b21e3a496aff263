"""Split a wire into symmetry sectors, whose modes are found apart.

The modes of a wire with ``n`` orbitals in a cell take a time of order ``n³``. A mirror
or a conserved spin halves ``n``, and a gauge in which the wire is real saves a further
factor of three. A conservation law that the user declares must be respected as well,
since its blocks are then terminals of their own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._tolerances import CANCELLED
from .._blocks import symmetry_adapted
from .._graphs import components
from .._scales import typical_hopping
from ._modes import Sector

# Relative to the hopping, the coupling that breaks a law. It is Kwant's own tolerance.
_BREAKS_LAW = 1e-8
# With so few orbitals, the search for symmetries takes longer than many energies do.
_NARROW_WIRE = 16
# Complex arithmetic takes about this many times as long as real.
_COMPLEX_COST = 3
# Two arbitrary weights of the hopping, at which no symmetry is an accident. The real
# one may show a gauge in which the wire is real.
_GENERIC_WEIGHTS = 0.7318, 0.7318 * np.exp(1.234j)


class _WirePart(NamedTuple):
    """The Hamiltonian of a wire on the orthonormal columns of ``basis``."""

    cell: sparse.csr_array
    hop: sparse.csr_array
    basis: sparse.csr_array


def sectors(
    cell: sparse.csr_array,
    hop: sparse.csr_array,
    mirrors: list[np.ndarray],
    projectors: Sequence[sparse.csr_array] = (),
) -> list[Sector]:
    """Divide a wire by its mirror, and by what its hoppings conserve, such as spin.

    Parameters
    ----------
    cell, hop
        The Hamiltonian of a cell, and the hopping to the next one.
    mirrors
        Permutations of the orbitals that may be symmetries. Each is checked.
    projectors
        The orthonormal columns of each block of a conservation law. Each sector then
        lies within one block.
    """
    unit = typical_hopping(cell, hop)
    if not projectors:
        parts = _cheapest_parts(cell, hop, mirrors, unit)
        return [Sector(*part, unit, 0) for part in parts]
    found = []
    for block, p in enumerate(projectors):
        inner, onward = (sparse.csr_array(p.conj().T @ h @ p) for h in (cell, hop))
        for part in _cheapest_parts(inner, onward, _mirrors_within(p, mirrors), unit):
            found.append(Sector(part.cell, part.hop, p @ part.basis, unit, block))
    return found


def mixes_blocks(
    cell: sparse.csr_array,
    hop: sparse.csr_array,
    projectors: Sequence[sparse.csr_array],
) -> bool:
    """Whether a wire couples the columns of one projector to those of another."""
    unit, basis = typical_hopping(cell, hop), sparse.hstack(projectors, format="csr")
    block = np.repeat(range(len(projectors)), [p.shape[1] for p in projectors])
    for h in cell, hop:
        # A hard wall leaves more rounding, but only on its own site.
        rounding = CANCELLED * abs(basis.T) @ abs(h) @ abs(basis)
        excess = sparse.coo_array(abs(basis.conj().T @ h @ basis) - rounding)
        between = excess.data[block[excess.row] != block[excess.col]]
        if (between > _BREAKS_LAW * unit).any():
            return True
    return False


def _mirrors_within(
    projector: sparse.csr_array, mirrors: list[np.ndarray]
) -> list[np.ndarray]:
    """Return the mirrors that swap the columns of a projector, as they act on them."""
    overlaps = (abs(projector.conj().T @ projector[image]) for image in mirrors)
    images = (np.ravel(overlap.argmax(axis=1)) for overlap in overlaps)
    return [image for image in images if (image[image] == np.arange(len(image))).all()]


def _cheapest_parts(
    cell: sparse.csr_array,
    hop: sparse.csr_array,
    mirrors: list[np.ndarray],
    unit: float,
) -> list[_WirePart]:
    """Return the division that takes the least time to solve, in units of ``unit``.

    Symmetries are sought in sums of ``cell`` and ``hop``. That only proposes a
    basis: the parts are read off the two matrices themselves.
    """
    if cell.shape[0] <= _NARROW_WIRE:
        orbitals = sparse.csr_array(np.eye(cell.shape[0]))
        return list(_uncoupled_parts(cell / unit, hop / unit, orbitals))
    options = []
    for z in _GENERIC_WEIGHTS:
        mixture = sparse.csr_array(cell + z * hop + np.conj(z) * hop.conj().T)
        basis = symmetry_adapted(mixture, mirrors)[1]
        options.append(list(_uncoupled_parts(cell / unit, hop / unit, basis)))
    return min(options, key=_cost)


def _uncoupled_parts(
    cell: sparse.csr_array, hop: sparse.csr_array, basis: sparse.csr_array
) -> Iterator[_WirePart]:
    """Yield the groups of basis states that the wire couples, real where possible."""
    adjoint = sparse.csr_array(basis.conj().T)
    matrices = [sparse.csr_array(adjoint @ h @ basis) for h in (cell, hop)]
    for matrix in matrices:
        matrix.data[np.abs(matrix.data) < CANCELLED] = 0
    rows, cols = (abs(matrices[0]) + abs(matrices[1])).nonzero()
    count, label = components(rows, cols, cell.shape[0])
    for each in range(count):
        (cell, hop), columns = matrices, basis
        if count > 1:  # Indexing a sparse matrix is slow, even to take all of it.
            own = np.flatnonzero(label == each)
            cell, hop, columns = cell[own][:, own], hop[own][:, own], basis[:, own]
        if all((np.abs(h.data.imag) < CANCELLED).all() for h in (cell, hop)):
            cell, hop = cell.real, hop.real
        yield _WirePart(cell, hop, columns)


def _cost(parts: list[_WirePart]) -> int:
    return sum(
        cell.shape[0] ** 3 * (_COMPLEX_COST if cell.dtype.kind == "c" else 1)
        for cell, _, _ in parts
    )
