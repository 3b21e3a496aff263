"""Split a wire into blocks that do not mix."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._blocks import simplify
from .._graphs import components
from .._scales import typical_hopping
from ._modes import Sector

# Relative to a typical element, what a change of basis leaves of a zero.
_ROUNDING = 1e-14
# Complex arithmetic takes about this many times as long as real.
_COMPLEX_COST = 3


def sectors(
    cell: sparse.csr_array, hop: sparse.csr_array, mirrors: list[np.ndarray]
) -> list[Sector]:
    """Divide a wire by its mirror and by what its hoppings conserve, such as spin.

    Symmetries are sought in sums of ``cell`` and ``hop``. That only proposes a
    basis: the blocks are read off the two matrices themselves.
    """
    unit = typical_hopping(cell, hop)
    options = []
    for z in (0.7318, 0.7318 * np.exp(1.234j)):
        mixture = sparse.csr_array(cell + z * hop + np.conj(z) * hop.conj().T)
        basis = simplify(mixture, mirrors)[1]
        options.append(list(_blocks(cell / unit, hop / unit, basis)))
    return [Sector(*block, unit) for block in min(options, key=_cost)]


Block = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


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
