"""Numbers by energy and site."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from kwant.builder import Site

from ..systems import Layout, site_name


@dataclass(frozen=True, eq=False, repr=False)
class Readings:
    """What a probe reads: ``values`` has the axes of ``energies``, then the sites."""

    energies: np.ndarray
    values: np.ndarray
    broadening: float
    indices: np.ndarray
    layout: Layout

    @cached_property
    def sites(self) -> list[Site]:
        """The sites along the last axis of ``values``."""
        return [self.layout.sites[i] for i in self.indices]

    @cached_property
    def _columns(self) -> dict[Site, int]:
        return {site: i for i, site in enumerate(self.sites)}

    def __getitem__(self, site: Site) -> np.ndarray:
        if not isinstance(site, Site):
            raise TypeError(
                f"Index a {type(self).__name__} by a site, not by {site!r}. Its "
                "array is .values."
            )
        if site not in self._columns:
            raise KeyError(f"{site_name(site)} is not among the sites of this result.")
        return self.values[..., self._columns[site]][()]

    def __repr__(self) -> str:
        energies = self.energies
        text = (
            f"{energies.size} energies" if energies.ndim else f"energy {energies:.6g}"
        )
        text += f", {len(self.indices)} site(s), broadening {self.broadening:g}"
        if (self.values > 0).any():
            peak = self.sites[np.nanargmax(self.values) % len(self.indices)]
            text += f"; at most {np.nanmax(self.values):.4g}, on {site_name(peak)}"
        return f"<{type(self).__name__}: {text}>"
