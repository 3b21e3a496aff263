"""Split a wire into blocks that do not mix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from .._blocks import simplify
from .._graphs import components
from .._scales import typical_hopping
from ._modes import Sector

# Relative to a typical element, what a change of basis leaves of a zero.
_ROUNDING = 1e-14
# Relative to a typical hopping, the coupling that breaks a conservation law.
_MIXED = 1e-8
# Complex arithmetic takes about this many times as long as real.
_COMPLEX_COST = 3


def sectors(
    cell: sparse.csr_array,
    hop: sparse.csr_array,
    mirrors: list[np.ndarray],
    projectors: Sequence[sparse.csr_array] = (),
) -> list[Sector]:
    """Divide a wire by its mirror and by what its hoppings conserve, such as spin.

    If there are ``projectors``, each sector lies within the columns of one.
    """
    unit = typical_hopping(cell, hop)
    if not projectors:
        return [Sector(*part, unit, 0) for part in _cheapest(cell, hop, mirrors, unit)]
    found = []
    for number, p in enumerate(projectors):
        inner, onward = (sparse.csr_array(p.conj().T @ h @ p) for h in (cell, hop))
        for *matrices, basis in _cheapest(inner, onward, _within(p, mirrors), unit):
            found.append(Sector(matrices[0], matrices[1], p @ basis, unit, number))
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
        rounding = _ROUNDING * abs(basis.T) @ abs(h) @ abs(basis)
        excess = sparse.coo_array(abs(basis.conj().T @ h @ basis) - rounding)
        if (excess.data[block[excess.row] != block[excess.col]] > _MIXED * unit).any():
            return True
    return False


Block = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


def _within(projector: sparse.csr_array, mirrors: list[np.ndarray]) -> list[np.ndarray]:
    """Return the mirrors that swap the columns of a projector, as they act on them."""
    overlaps = (abs(projector.conj().T @ projector[image]) for image in mirrors)
    images = (np.ravel(overlap.argmax(axis=1)) for overlap in overlaps)
    return [image for image in images if (image[image] == np.arange(len(image))).all()]


def _cheapest(
    cell: sparse.csr_array,
    hop: sparse.csr_array,
    mirrors: list[np.ndarray],
    unit: float,
) -> list[Block]:
    """Return the blocks that take the least time to solve.

    Symmetries are sought in sums of ``cell`` and ``hop``. That only proposes a
    basis: the blocks are read off the two matrices themselves.
    """
    options = []
    for z in (0.7318, 0.7318 * np.exp(1.234j)):
        mixture = sparse.csr_array(cell + z * hop + np.conj(z) * hop.conj().T)
        basis = simplify(mixture, mirrors)[1]
        options.append(list(_blocks(cell / unit, hop / unit, basis)))
    return min(options, key=_cost)


def _blocks(
    cell: sparse.csr_array, hop: sparse.csr_array, basis: sparse.csr_array
) -> Iterator[Block]:
    """Yield the two matrices and the basis of each block."""
    matrices = [sparse.csr_array(basis.conj().T @ h @ basis) for h in (cell, hop)]
    for matrix in matrices:
        matrix.data[np.abs(matrix.data) < _ROUNDING] = 0
    rows, cols = (abs(matrices[0]) + abs(matrices[1])).nonzero()
    count, label = components(rows, cols, cell.shape[0])
    for each in range(count):
        own = np.flatnonzero(label == each)
        cell, hop = (matrix[own][:, own] for matrix in matrices)
        if all((np.abs(h.data.imag) < _ROUNDING).all() for h in (cell, hop)):
            cell, hop = cell.real, hop.real
        yield cell, hop, basis[:, own]


def _cost(blocks: list[Block]) -> int:
    return sum(
        cell.shape[0] ** 3 * (_COMPLEX_COST if cell.dtype.kind == "c" else 1)
        for cell, _, _ in blocks
    )
