"""Surface states of slabs that are open along z and periodic along x and y."""

from __future__ import annotations

import numpy as np

from .._checks import suggests_keywords
from .._types import Params
from ..lattices import Linear, Model
from ._common import SIGMA_X, SIGMA_Y, numeric


@suggests_keywords
def weyl_semimetal(*, m: float = 2.0, v: float = 1.0) -> Model:
    """A Weyl semimetal, with an exact Fermi arc at ``v sin kx``.

    It has ``r = cos kx + cos ky - m``, so the arc changes surface at the nodes.
    """
    return _slab({(1, 0): np.eye(1)}, numeric(m=m, v=v))


@suggests_keywords
def strong_ti(*, m: float = 2.0, v: float = 1.0) -> Model:
    """A strong topological insulator, with exact surface Dirac cones.

    ``h_A = v (sin kx σy - sin ky σx)``, and ``r = cos kx + cos ky - m``.
    """
    return _slab({(1, 0): SIGMA_Y, (0, 1): -SIGMA_X}, numeric(m=m, v=v))


def _slab(sines: dict[tuple[int, int], np.ndarray], params: Params) -> Model:
    """Make the slab with ``h_A = -h_B = v Σ_d sines[d] sin(k·d)``."""
    one = np.eye(len(sines[1, 0]))
    cosines = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -one / 2)
    return Model.from_blocks(
        h_A={d: Linear(v=matrix / 2j) for d, matrix in sines.items()},
        h_B={d: Linear(v=-matrix / 2j) for d, matrix in sines.items()},
        h_plus={(0, 0): Linear(m=one), **cosines},
        h_minus=one,
        vectors=[(0, 0, 1), (1, 0, 0), (0, 1, 0)],
        params=params,
    )
