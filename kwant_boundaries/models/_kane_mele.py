"""Kane-Mele kagome layers: a single one, and a pyrochlore stack of them."""

from __future__ import annotations

import kwant
import numpy as np

from .._checks import suggests_keywords
from ..lattices import Linear, Model
from ._common import (
    FIRST,
    KAGOME_CHAINS,
    PYROCHLORE_CHAINS,
    SECOND,
    SIGMA_0,
    SIGMA_Y,
    SIGMA_Z,
    numeric,
)

# In each Kronecker product, the first factor is A1 or A2 and the second the spin.
_UP, _DOWN = FIRST, SECOND
_CHAIN = {
    0: Linear(V=np.kron(SIGMA_Z, SIGMA_0), t=np.kron(SIGMA_Y, SIGMA_Z) / 2),
    1: Linear(
        t2=np.kron(SIGMA_Z, SIGMA_Z) / 2j, t=0.5j * np.kron(SECOND @ FIRST.T, SIGMA_Z)
    ),
}
_PLUS = Linear(t_perp=np.kron(FIRST + SECOND, SIGMA_0))
_MINUS = {
    0: Linear(t_perp=np.kron(FIRST, SIGMA_0)),
    1: Linear(t_perp=np.kron(SECOND, SIGMA_0)),
}


@suggests_keywords
def kagome_kane_mele(
    *,
    t: float = 1.0,
    t2: float = 0.25,
    V: float = 1 / 6,
    V1: float = 5 / 24,
    t_perp: float = 1.0,
) -> Model:
    """A kagome quantum spin Hall insulator, with exact helical edge bands.

    ``t`` and ``t2`` are spin-orbit hoppings along the A chains and ``t_perp`` the
    hopping onto B. A1 has the energy ``V``, A2 has ``-V`` and B has ``V1``. The
    two orbitals of each site are spin up and spin down.
    """
    return Model.from_blocks(
        _CHAIN,
        _PLUS,
        _MINUS,
        h_B=Linear(V1=SIGMA_0),
        A_orbitals=(2, 2),
        params=numeric(t=t, t2=t2, V=V, V1=V1, t_perp=t_perp),
        **KAGOME_CHAINS,
    )


@suggests_keywords
def pyrochlore_kane_mele(
    *,
    t: float = 1.0,
    t2: float = 0.25,
    V: float = 1 / 6,
    V1: float = 5 / 24,
    t_perp: float = 1.0,
    t_layer: float = 0.1,
    t_surface: float = 1.0,
) -> Model:
    """A pyrochlore with one chiral mode on each of its four hinges.

    Layers of `kagome_kane_mele` are joined by B' sites of one orbital, which couple
    to spin down in one layer and to spin up in the next. Those bonds are
    ``t_layer``, or ``t_surface`` if the B' site is in the first or last row.
    """
    plus = Linear(t_layer=np.kron(FIRST + SECOND, _DOWN))
    minus = {
        0: Linear(t_layer=np.kron(FIRST, _UP)),
        1: Linear(t_layer=np.kron(SECOND, _UP)),
    }
    layer = {"t": t, "t2": t2, "V": V, "V1": V1, "t_perp": t_perp}
    return _WithSurfaceBonds.from_blocks(
        _CHAIN,
        [_PLUS, plus],
        [_MINUS, minus],
        h_B=[Linear(V1=SIGMA_0), Linear(V1=1)],
        bonds={
            ("B", "B'", (0, 0)): Linear(t_layer=_DOWN),
            ("B", "B'", (1, -1)): Linear(t_layer=_UP),
        },
        A_orbitals=(2, 2),
        params=numeric(**layer, t_layer=t_layer, t_surface=t_surface),
        **PYROCHLORE_CHAINS,
    )


class _WithSurfaceBonds(Model):
    """A model whose samples have ``t_surface`` on the bonds onto the outer B' sites."""

    def _cut(
        self,
        shape: tuple[int, ...],
        outline: str,
        termination: str,
        *,
        periodic: bool = True,
    ) -> kwant.Builder:
        syst = super()._cut(shape, outline, termination, periodic=periodic)
        renamed: dict[Linear, Linear] = {}
        for (tail, head), value in list(syst.hopping_value_pairs()):
            outer = head.family.name == "B'" and head.tag[0] in (0, shape[0] - 1)
            if outer and isinstance(value, Linear):
                surface = Linear(2, t_surface=value.coefficients[0])
                syst[tail, head] = renamed.setdefault(value, surface)
        return syst
