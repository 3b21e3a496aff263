"""Choose the sites of a hinge, face or edge, and take sites out of a sample.

`geometry.Region` finds the sites of a side. Removing sites must not harm the leads:
Kwant notices a missing interface site only when the system is finalized.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress

import kwant
from kwant.builder import Site

from .._checks import as_real, suggests_keywords
from .._types import Sites
from ..geometry import Depth, Region, Sample, Side, Span
from ..systems import Chains, read_graph, site_name
from ._disorder import SiteKeys, uniform
from ._editing import detach, sample_sites


@suggests_keywords
def region(
    builder: kwant.Builder, side: Side, *, span: Span = None, depth: Depth = 1
) -> Callable[[Site], bool]:
    """Select the sites of a hinge, face, edge or corner of a sample.

    Parameters
    ----------
    builder : kwant.Builder
        Any builder with sites from `kwant.lattice`: finite or periodic, with leads
        or without. A finite, amorphous sample is put on a grid along x, y and z.
    side : str or tuple
        ``"first"``, ``"last"`` or None for each open direction. It may also be a name
        from a result: the ``boundary`` of a state, the ``hinge`` of a `Channel`, or
        the ``side`` of a level.
    span : pair of int, optional
        ``(start, stop)``: the periods along the hinge, counted from lead 0 as in
        `range`. The whole length by default.
    depth : int or tuple of int
        The number of layers of cells, or of A motifs if the sample has any. At a
        hinge of a box they form a wedge. A number for each word of ``side``, such as
        ``(3, 3)``, selects a block. At a corner of a triangle or a hexagon, the layers
        run along the faces that meet there.

    Returns
    -------
    predicate : callable
        A function for the argument ``on``. It holds for the sites of the outermost
        cells on that side, or for the outermost A motifs and the B sites among them.

    Notes
    -----
    On a box, ``("first", "last")`` is a hinge and ``("first", None)`` a face. A
    diamond has its hinges on the axes, so there it is the other way round. The words
    ``"extended"`` and ``"middle"`` stand for None, except in the name of a corner of
    another polygon: on a hexagon, ``("last", "middle")`` is a hinge and
    ``("last", None)`` a face.

    The open directions are a model's, or else the lattice vectors other than the
    periods or the direction of lead 0. ``side`` may also have a word for every
    lattice vector, and ``span`` then counts along the one that has None. With a word
    less, a finite builder without leads is a wire along its longest direction, or
    along the last if none is the longest. If an oblique lattice is cut to a rectangle,
    the directions are x, y and z instead.

    Where a sample without A sites is so narrow that a side has no site within
    ``span``, as a Hall bar is between its arms, the outline of that part counts.

    Examples
    --------
    >>> device = kb.models.qwz().device(4, length=6)
    >>> edge = kb.devices.region(device, "last", span=(2, 4))
    >>> sorted(tuple(site.tag) for site in device.sites() if edge(site))
    [(3, 2), (3, 3)]
    """
    sample = as_sample(builder)
    inside = Region(sample, side, span, depth).inside
    return frozenset(compress(sample.sites, inside)).__contains__


def as_sample(builder: kwant.Builder) -> Sample:
    """Return the geometry of a builder that is to be edited."""
    sample_sites(builder)  # It refuses all that cannot be edited.
    graph = read_graph(builder)
    return Sample(graph, builder.symmetry, builder.leads, bin_amorphous=True)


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
    builder : kwant.Builder
        A finite or periodic builder, which is changed in place.
    fraction : float
        A number between 0 and 1.
    on : families, names, sites or callable, optional
        Site families, their names, or a predicate on sites. All sites by default.
    seed : int or str
        Fixes the fate of each site, as in `add_disorder`. With one seed, a larger
        fraction removes the same sites and more.

    Returns
    -------
    removed : list of Site
        The sites that were removed, sorted.

    Notes
    -----
    Sites to which a lead, contact or probe is attached are spared.

    Examples
    --------
    >>> device = kb.models.qwz().device(10, length=10)
    >>> len(kb.devices.add_vacancies(device, 0.1, seed=1))
    4
    """
    sites = sample_sites(builder, on)
    probability = as_real("fraction", fraction)
    if probability.ndim or not 0 <= probability <= 1:
        raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    is_drawn = uniform(SiteKeys().of(sites), "<vacancy>", seed) < probability
    attached = _attached(builder)
    drawn = compress(sites, is_drawn)
    return _remove(builder, [site for site in drawn if site not in attached])


@suggests_keywords
def cut_notch(
    builder: kwant.Builder, side: Side, *, span: Span = None, depth: Depth = 1
) -> list[Site]:
    """Cut a notch into a hinge, face or edge, and return the sites removed.

    Parameters
    ----------
    builder : kwant.Builder
        A finite or periodic builder, which is changed in place.
    side : str or tuple
        The side to cut into, such as ``("first", "last")``. See `region`.
    span : pair of int, optional
        ``(start, stop)``: the periods along the hinge. The whole length by default.
    depth : int or tuple of int
        The number of layers to remove, or one for each word of ``side``.

    Returns
    -------
    removed : list of Site
        The sites that were removed, sorted.

    Notes
    -----
    The sites of `region` go. If they are A motifs, so does every B site that they
    would leave dangling: the notch is lined with A motifs, like the rest of the
    surface. A notch that reaches a lead, contact or probe is refused.

    Examples
    --------
    >>> device = kb.models.qwz().device(4, length=6)
    >>> removed = kb.devices.cut_notch(device, "first", span=(2, 3), depth=2)
    >>> [tuple(site.tag) for site in removed]
    [(0, 2), (1, 2)]
    """
    sample = as_sample(builder)
    notch = Region(sample, side, span, depth)
    if notch.is_whole:
        raise ValueError(
            f"A notch of depth {depth} would cut through the whole sample. Make it "
            "shallower, or the sample wider."
        )
    return _remove(builder, list(compress(sample.sites, notch.resting)))


@suggests_keywords
def remove_sites(builder: kwant.Builder, on: Sites) -> list[Site]:
    """Remove the chosen sites, and return them.

    Unlike ``del``, this refuses to remove a site to which a lead, contact or probe is
    attached.

    Parameters
    ----------
    builder : kwant.Builder
        A finite or periodic builder, which is changed in place.
    on : families, names, sites or callable
        Site families, their names, a list of sites, or a predicate on sites.

    Returns
    -------
    removed : list of Site
        The sites that were removed, sorted.

    Examples
    --------
    >>> device = kb.models.qwz().device(4, length=6)
    >>> len(kb.devices.remove_sites(device, lambda site: site.tag == (1, 3)))
    1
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
            if isinstance(site.family, Chains):
                # A metal's interface is its own first site, so spare what that touches.
                attached.update(dict.fromkeys(builder.neighbors(site), number))
    return attached
