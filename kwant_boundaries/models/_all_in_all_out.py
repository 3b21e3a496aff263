"""Electrons on an all-in-all-out spin texture: the pyrochlore, and one layer of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import suggests_keywords
from ..lattices import Linear, Model
from ._common import FIRST, KAGOME_CHAINS, PYROCHLORE_CHAINS, SECOND, SIGMA_X, numeric

_CHAIN = {0: Linear(t=SIGMA_X / 2**0.5), 1: Linear(t=SECOND @ FIRST.T / 2**0.5)}


@suggests_keywords
def pyrochlore_all_in_all_out(
    *, t: float = 1.0, t_perp: float = 1.0, t_layer: float = 1.0
) -> Model:
    """The all-in-all-out pyrochlore: hinge bands ``±√2 t cos(k/2)`` among bulk ones.

    ``t`` runs along the A chains, ``t_perp`` onto B and ``t_layer`` onto B'.
    """
    links = _triangles("t_perp", 1 + 1j), _triangles("t_layer", (1 - 1j) / 2)
    h_plus, h_minus = zip(*links, strict=True)
    between = Linear(t_layer=2**-0.5)
    return Model.from_blocks(
        _CHAIN,
        h_plus,
        h_minus,
        bonds={("B", "B'", (0, 0)): between, ("B", "B'", (1, -1)): between},
        A_orbitals=(1, 1),
        params=numeric(t=t, t_perp=t_perp, t_layer=t_layer),
        **PYROCHLORE_CHAINS,
    )


@suggests_keywords
def kagome_chern(*, t: float = 1.0, t_perp: float = 1.0) -> Model:
    """A kagome Chern insulator, with exact chiral edge bands ``±√2 t cos(k/2)``."""
    return Model.from_blocks(
        _CHAIN,
        *_triangles("t_perp", 1 + 1j),
        A_orbitals=(1, 1),
        params=numeric(t=t, t_perp=t_perp),
        **KAGOME_CHAINS,
    )


def _triangles(name: str, amplitude: complex) -> tuple[Any, Any]:
    """Return ``h_+`` and ``h_-``: an amplitude from A1, and its conjugate from A2."""
    first, second = amplitude * FIRST, np.conj(amplitude) * SECOND
    return (
        Linear(**{name: first + second}),
        {0: Linear(**{name: first}), 1: Linear(**{name: second})},
    )
