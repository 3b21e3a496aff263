"""The sites and values of a user's own subclass of `kwant.system.FiniteSystem`."""

from __future__ import annotations

from typing import Any

import kwant
import numpy as np
from kwant.builder import FiniteSystem, Site, SiteFamily

from ._values import Value


class _Nodes(SiteFamily):
    """The nodes of a graph, which have a number and no position."""

    def __init__(self) -> None:
        super().__init__("nodes of a low-level system", "node", 1)
        self.norbs = None  # The on-site blocks tell. Kwant warns if given None.

    def normalize_tag(self, tag: Any) -> tuple[int]:
        return (int(tag[0]),)


class _Element(Value):
    """A block of the system's Hamiltonian."""

    def __init__(self, syst: kwant.system.FiniteSystem, arity: int) -> None:
        super().__init__(arity, sorted(getattr(syst, "parameters", None) or ()))
        self.syst = syst

    def __call__(self, *args: Any) -> Any:
        i, j = args[0].tag[0], args[self.arity - 1].tag[0]
        params = dict(zip(self.names, args[self.arity :], strict=True))
        return self.syst.hamiltonian(i, j, params=params or None)


def is_low_level(syst: object) -> bool:
    """Whether a system is finite and finalized, but does not come from a builder."""
    finite = isinstance(syst, kwant.system.FiniteSystem)
    return finite and not isinstance(syst, FiniteSystem)


def low_level_terms(
    syst: kwant.system.FiniteSystem,
) -> tuple[list[Site], np.ndarray, Value, Value]:
    """Return the sites, the bonds, and the one value for all of each."""
    family = _Nodes()
    sites = [family(i) for i in range(syst.graph.num_nodes)]
    bonds = sorted({(i, j) for i, j in syst.graph if i < j})
    values = _Element(syst, 1), _Element(syst, 2)
    return sites, np.array(bonds, int).reshape(-1, 2), *values
