"""Take sites out of a sample without harming its leads."""

from __future__ import annotations

import itertools

import kwant
from kwant.builder import Site

from .._checks import as_real, suggests_keywords
from .._types import Sites
from ..geometry import Depth, Region, Side, Span
from ..systems import site_name
from ._editing import detach, sample_sites
from ._metal import Metal
from ._random import SiteKeys, uniform
from ._regions import as_sample


@suggests_keywords
def add_vacancies(
    builder: kwant.Builder,
    fraction: float,
    *,
    on: Sites | None = None,
    seed: int | str = 0,
) -> list[Site]:
    """Remove each site with the probability ``fraction``, and return those removed.

    Parameters
    ----------
    builder
        A finite or periodic builder, which is changed in place.
    fraction
        A number between 0 and 1.
    on
        Site families, their names, or a predicate on sites. All sites by default.
    seed
        Fixes the fate of each site, as in `add_disorder`. With one seed, a larger
        fraction removes the same sites and more.

    Notes
    -----
    Sites to which a lead, contact or probe is attached are spared.
    """
    sites = sample_sites(builder, on)
    probability = as_real("fraction", fraction)
    if probability.ndim or not 0 <= probability <= 1:
        raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    is_drawn = uniform(SiteKeys().of(sites), "<vacancy>", seed) < probability
    attached = _attached(builder)
    drawn = itertools.compress(sites, is_drawn)
    return _remove(builder, [site for site in drawn if site not in attached])


@suggests_keywords
def cut_notch(
    builder: kwant.Builder, side: Side, *, span: Span = None, depth: Depth = 1
) -> list[Site]:
    """Cut a notch into a hinge, face or edge, and return the sites removed.

    The sites of `region` go, which describes the arguments. If they are A motifs, so
    does every B site that they would leave dangling: the notch is lined with A
    motifs, like the rest of the surface. A notch that reaches a lead, contact or
    probe is refused.
    """
    sample = as_sample(builder)
    notch = Region(sample, side, span, depth)
    if notch.is_whole:
        raise ValueError(
            f"A notch of depth {depth} would cut through the whole sample. Make it "
            "shallower, or the sample wider."
        )
    return _remove(builder, list(itertools.compress(sample.sites, notch.resting)))


@suggests_keywords
def remove_sites(builder: kwant.Builder, on: Sites) -> list[Site]:
    """Remove the sites that ``on`` selects, and return them.

    ``on`` is site families, their names, or a predicate on sites. Unlike ``del``,
    this refuses to remove a site to which a lead, contact or probe is attached.
    """
    return _remove(builder, sample_sites(builder, on))


def _remove(builder: kwant.Builder, sites: list[Site]) -> list[Site]:
    attached = _attached(builder)
    for site in sites:
        if site in attached:
            raise ValueError(
                f"The site {site_name(site)} cannot be removed, because lead "
                f"{attached[site]} is attached to it. Keep away from that lead, or "
                "make the device longer. Nothing was removed."
            )
    detach(builder)
    del builder[iter(sites)]
    return sorted(sites)


def _attached(builder: kwant.Builder) -> dict[Site, int]:
    """Map the sites on which the leads depend to the number of a lead."""
    attached = {}
    for number, lead in enumerate(builder.leads):
        for site in lead.interface:
            attached[site] = number
            if isinstance(site.family, Metal):
                attached.update(dict.fromkeys(builder.neighbors(site), number))
    return attached
