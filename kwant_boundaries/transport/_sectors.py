"""Split a wire into blocks that do not mix."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..exact._motifs import components
from ..systems._hamiltonian import Hamiltonian
from ..systems._system import System


def sector_bases(system: System, h: Hamiltonian) -> list[sparse.csr_array]:
    """Return an orthonormal basis for each block."""
    count, label = components(h.rows[h.data != 0], h.cols[h.data != 0], h.size)
    basis = sparse.csr_array(sparse.identity(h.size))
    return [basis[:, np.flatnonzero(label == i)] for i in range(count)]
