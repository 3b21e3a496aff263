"""The period of a wire whose lead has a larger cell.

Kwant allows hoppings between adjacent cells only. Where they reach over ``n`` periods,
`kwant.Builder.attach_lead` and `attach_leads` put ``n`` periods into each cell.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from kwant.builder import Site, SiteFamily

from ..systems import Chains, Graph, parameter_names, periods_of, translated

Steps = dict[SiteFamily, np.ndarray]


class Period:
    """The ``count``-th part of the translation of a lead, which adds ``steps``."""

    def __init__(self, lead: Graph, count: int, steps: Steps) -> None:
        self.lead, self.count = lead, count
        self.steps = {family: step // count for family, step in steps.items()}
        self.vector = periods_of(lead.symmetry, lead.sites[0])[0] / count

    def moved(self, site: Site, times: int = 1) -> Site:
        """Return the image of a site."""
        if not times:
            return site
        return site.family(*(np.array(site.tag) + times * self.steps[site.family]))

    def which(self, site: Site) -> int:
        """Return the number of the period in which a site lies."""
        # By Hermite's identity, the sum of floor((m + j) / n) over j < n is m.
        which = self.lead.symmetry.which
        return sum(int(which(self.moved(site, j))[0]) for j in range(self.count))

    def images(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of the image of each site, or -1, and the cell it is in."""
        symmetry, sites = self.lead.symmetry, self.lead.sites
        index = {site: i for i, site in enumerate(sites)}
        images = [self.moved(site) for site in sites]
        return (
            np.array([index.get(symmetry.to_fd(site), -1) for site in images]),
            np.array([symmetry.which(site)[0] for site in images]),
        )


def wire_period(
    lead: Graph, count: int | None = None, keeps: Callable[[Period], bool] | None = None
) -> Period:
    """Return the period of the wire that a lead was made from.

    `attach_leads` notes the ``count`` of periods in a cell, but Kwant does not. A
    cell then counts as enlarged if it is just what Kwant would have made: ``n``
    equal parts, with hoppings that reach over ``n`` of them. ``keeps`` tells whether
    a translation keeps the Hamiltonian. Without it, parts must share their values.
    """
    count = count or getattr(lead.symmetry, "_wire_periods", None)
    # The parallel chains of a metal only look like parts of a cell.
    whole = count == 1 or isinstance(lead.sites[0].family, Chains)
    steps = {} if whole else _steps(lead)
    most = int(np.gcd.reduce(np.concatenate([[count or 0], *steps.values()])))
    for n in range(most if steps else 1, 1, -1):
        if most % n:
            continue
        period = Period(lead, n, steps)
        if (
            (period.images()[0] >= 0).all()
            and (keeps is None or keeps(period))
            and (count or _was_enlarged(period, same_values=keeps is None))
        ):
            return period
    return Period(lead, 1, steps)


def _steps(lead: Graph) -> Steps:
    """Return what a cell adds to the tags of each family, if it is a translation."""
    steps: Steps = {}
    for site in lead.sites:
        image = translated(lead.symmetry, [1], site)
        if image.family != site.family or not hasattr(site.family, "prim_vecs"):
            return {}
        step = np.subtract(image.tag, site.tag)
        if (steps.setdefault(site.family, step) != step).any():
            return {}
    return steps


def _was_enlarged(period: Period, same_values: bool) -> bool:
    """Whether the hoppings call for the larger cell, and its parts are copies.

    Parts that take different parameters are no copies, even where these are equal.
    """
    graph = period.lead
    turns = np.array([period.which(site) for site in graph.sites])
    tails, heads = graph.bonds.T
    spans = turns[heads] + period.count * graph.shifts[:, 0] - turns[tails]
    if np.abs(spans).max(initial=0) < period.count:
        return False
    images = period.images()[0]
    alone = np.arange(len(images))[:, None]
    for values, ends in (graph.onsites, alone), (graph.hoppings, graph.bonds):
        names = [parameter_names(value, ends.shape[1]) for value in values.distinct]
        kinds = [i if same_values else names[i] for i in values.which]
        if _terms(ends, kinds) != _terms(images[ends], kinds):
            return False
    return True


def _terms(ends: np.ndarray, kinds: Sequence[Hashable]) -> set[Hashable]:
    return set(zip(map(frozenset, ends.tolist()), kinds, strict=True))
