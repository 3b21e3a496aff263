"""The exact states of a model over a surface Brillouin zone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import NotSolvableError, as_real, suggests_keywords
from ..lattices import Model
from ..lattices._solution import solve
from ._bands import _padded, boundaries


@suggests_keywords
def surface_map(
    model: Model,
    *,
    kx: Any = None,
    ky: Any = None,
    params: Mapping[str, Any] | None = None,
) -> SurfaceMap:
    """Solve a model with two periodic directions on a grid of momenta."""
    default = np.linspace(-np.pi, np.pi, 101)
    kx, ky = (default if k is None else as_real("k", k) for k in (kx, ky))
    bulk, energies, r = model._bulk(params), [], []
    for k in np.stack(np.meshgrid(kx, ky, indexing="ij"), -1).reshape(-1, 2):
        try:
            solutions = solve(bulk, k, model.outline)
        except NotSolvableError:
            solutions = []
        energies.append(np.array([s.energy for s in solutions]))
        r.append(np.array([s.r for s in solutions], complex).reshape(-1, model.codim))
    shape = len(kx), len(ky), -1
    return SurfaceMap(
        kx,
        ky,
        _padded(energies).reshape(shape),
        _padded(r).reshape(*shape, model.codim),
    )


@dataclass(frozen=True, eq=False)
class SurfaceMap:
    """Exact states on a grid of momenta.

    Attributes
    ----------
    kx, ky
        The momenta along the first and the second periodic direction.
    energies
        The exact energies, indexed by ``kx``, ``ky`` and state. They are sorted at
        each point, and padded with NaN where it has fewer states than others.
    r
        The ratio of each entry of ``energies``, with a last axis for the open
        directions.
    """

    kx: np.ndarray
    ky: np.ndarray
    energies: np.ndarray
    r: np.ndarray

    @property
    def boundary(self) -> np.ndarray:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``; "" for NaN."""
        return boundaries(self.r)

    def __repr__(self) -> str:
        nx, ny, states = self.energies.shape
        return f"<SurfaceMap: {states} exact band(s) on {nx} × {ny} momenta>"
