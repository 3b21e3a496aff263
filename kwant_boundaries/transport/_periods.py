"""The period of a wire whose lead has a larger cell.

Kwant allows hoppings between adjacent cells only. Where they reach over ``n`` periods,
`kwant.Builder.attach_lead` and `attach_leads` put ``n`` periods into each cell.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from kwant.builder import Site, SiteFamily
from scipy import sparse

from .._types import KwantSystem
from ..systems import Hamiltonian, System, parameter_names, read_graph, translated
from ._leads import BuilderLead, orbitals_of

# Relative to each element or to the hopping, what rounding leaves of a difference.
_EQUAL = 1e-11


class Period:
    """The ``count``-th part of the translation of a lead."""

    def __init__(
        self, system: System, count: int, steps: dict[SiteFamily, np.ndarray]
    ) -> None:
        self.system, self.count = system, count
        self.steps = {family: step // count for family, step in steps.items()}
        self.vector = system.layout.periods[0] / count

    def moved(self, site: Site, times: int = 1) -> Site:
        """Return the image of a site."""
        if not times:
            return site
        return site.family(*(np.array(site.tag) + times * self.steps[site.family]))

    def which(self, site: Site) -> int:
        """Return the number of the period in which a site lies."""
        # By Hermite's identity, the sum of floor((m + j) / n) over j < n is m.
        which = self.system.symmetry.which
        return sum(int(which(self.moved(site, j))[0]) for j in range(self.count))

    def images(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of the image of each site, or -1, and the cell it is in."""
        symmetry, sites = self.system.symmetry, self.system.sites
        index = {site: i for i, site in enumerate(sites)}
        images = [self.moved(site) for site in sites]
        return (
            np.array([index.get(symmetry.to_fd(site), -1) for site in images]),
            np.array([symmetry.which(site)[0] for site in images]),
        )

    def on_orbitals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `images` of the orbitals."""
        images, cells = self.images()
        offsets = self.system.layout.offsets
        return orbitals_of(offsets, images), np.repeat(cells, self.system.norbs)


def own_period(lead: BuilderLead, count: int | None = None) -> Period:
    """Return the period of the wire that an evaluated lead was made from.

    `attach_leads` notes the ``count`` of periods in a cell, but Kwant does not. A
    cell then counts as enlarged if it is just what Kwant would have made: ``n``
    equal parts, with hoppings that reach over ``n`` of them.
    """
    assert lead.hamiltonian
    system = lead.system
    count = count or getattr(system.symmetry, "_wire_periods", None)
    steps = {} if count == 1 else _steps(system)
    most = int(np.gcd.reduce(np.concatenate([[count or 0], *steps.values()])))
    for n in range(most if steps else 1, 1, -1):
        if most % n:
            continue
        period = Period(system, n, steps)
        if (
            (period.images()[0] >= 0).all()
            and _keeps(period, lead.hamiltonian, lead.unit)
            and (count or _was_enlarged(period, lead.lead))
        ):
            return period
    return Period(system, 1, steps)


def _steps(system: System) -> dict[SiteFamily, np.ndarray]:
    """Return what a cell adds to the tags of each family, if it is a translation."""
    steps: dict[SiteFamily, np.ndarray] = {}
    for site in system.sites:
        image = translated(system.symmetry, [1], site)
        if image.family != site.family or not hasattr(site.family, "prim_vecs"):
            return {}
        step = np.subtract(image.tag, site.tag)
        if (steps.setdefault(site.family, step) != step).any():
            return {}
    return steps


def _keeps(period: Period, h: Hamiltonian, unit: float) -> bool:
    """Whether a translation leaves the Hamiltonian as it is."""
    images, cells = period.on_orbitals()

    def by_cell(
        rows: np.ndarray, cols: np.ndarray, shifts: np.ndarray
    ) -> sparse.csr_array:
        places = rows, (shifts + 2) * h.size + cols
        return sparse.csr_array((h.data, places), (h.size, 5 * h.size))

    shifts = h.shifts[:, 0]
    before = by_cell(h.rows, h.cols, shifts)
    shifts = shifts + cells[h.cols] - cells[h.rows]
    after = by_cell(images[h.rows], images[h.cols], shifts)
    return bool((abs(after - before) - _EQUAL * abs(before)).max() <= _EQUAL * unit)


def _was_enlarged(period: Period, lead: KwantSystem) -> bool:
    """Whether the hoppings call for the larger cell, and its parts are copies.

    Parts that take different parameters are no copies, even where these are equal.
    """
    graph = read_graph(lead)
    turns = np.array([period.which(site) for site in graph.sites])
    tails, heads = graph.bonds.T
    spans = turns[heads] + period.count * graph.shifts[:, 0] - turns[tails]
    if np.abs(spans).max(initial=0) < period.count:
        return False
    images = period.images()[0]
    alone = np.arange(len(images))[:, None]
    for values, ends in (graph.onsites, alone), (graph.hoppings, graph.bonds):
        names = [parameter_names(value, ends.shape[1]) for value in values.distinct]
        taken = [names[i] for i in values.which]
        if _terms(ends, taken) != _terms(images[ends], taken):
            return False
    return True


def _terms(ends: np.ndarray, names: Sequence[tuple[str, ...]]) -> set[Hashable]:
    return set(zip(map(frozenset, ends.tolist()), names, strict=True))
