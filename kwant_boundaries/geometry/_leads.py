"""What the leads of a device tell about its wire: the direction, and the period.

Each lead points away from the scattering region, so one of two runs against the wire.
`direction` gives the sign with which all of them report the momenta of one wire.

Kwant allows hoppings between adjacent cells of a lead only. Where they reach over ``n``
periods, `kwant.Builder.attach_lead` and `attach_leads` put ``n`` periods into each
cell, which folds the Brillouin zone. `wire_period` recovers the original period.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import kwant
import numpy as np
from kwant.builder import BuilderLead, InfiniteSystem, Site, SiteFamily, Symmetry

from ..systems import Chains, Graph, parameter_names, periods_of, translated
from ._cells import cells_of, frame_for, steps_of

# Two directions are the same if their cosine exceeds this. It allows for lattice
# vectors that were typed with five digits.
PARALLEL = 1 - 1e-9

#: What a translation adds to the tags of each family.
Steps = dict[SiteFamily, np.ndarray]

# The direction of a wire


class End(NamedTuple):
    """A lead that has sites, one of these sites, and the number of the lead."""

    wire: kwant.Builder | InfiniteSystem
    site: Site
    number: int

    @property
    def symmetry(self) -> Symmetry:
        """The symmetry of the lead."""
        return self.wire.symmetry

    @property
    def vector(self) -> np.ndarray:
        """The translation of the lead in real space."""
        return periods_of(self.symmetry, self.site)[0]


def ends_of(leads: Sequence[object]) -> list[End]:
    """Return those leads, finalized or not, that have sites and are no probes."""
    ends = (_as_end(lead, number) for number, lead in enumerate(leads))
    return [end for end in ends if end and not is_probe(end.site)]


def _as_end(lead: object, number: int) -> End | None:
    """Return None for a lead that is given by its self-energy or its modes alone."""
    if isinstance(lead, BuilderLead):
        return End(lead.builder, next(iter(lead.builder.sites())), number)
    if isinstance(lead, InfiniteSystem):
        return End(lead, lead.sites[0], number)
    return None


def is_probe(site: Site) -> bool:
    """Whether a site belongs to the metal of a probe, as `add_probe` names it."""
    return isinstance(site.family, Chains) and site.family.name.startswith("probe")


def direction(leads: Sequence[object], number: int) -> int:
    """Return 1 if a lead with sites points along its wire, and -1 if against it."""
    end = _as_end(leads[number], number)
    assert end
    pair = list(filter(None, map(_as_end, leads[:2], range(2))))
    # A model's wire runs along the first period that it keeps.
    if frame := frame_for([end.site.family], *(e.symmetry for e in [end, *pair])):
        along = steps_of(end.symmetry, end.site, frame.cells)[0, frame.codim :]
        if along.any():
            return int(np.sign(along[along != 0][0]))
    # Any other wire runs from lead 0 to lead 1.
    if not hasattr(end.site, "pos"):
        return 1 if number else -1
    if len(pair) == 2 and cosine(pair[0].vector, pair[1].vector) < -PARALLEL:
        alignment = cosine(end.vector, pair[1].vector)
        if abs(alignment) > PARALLEL:
            return int(np.sign(alignment))
    # A side arm runs along the nearest Cartesian axis.
    return int(np.sign(end.vector[np.abs(end.vector).argmax()]))


def cosine(a: np.ndarray, b: np.ndarray) -> float:
    """Return the cosine between two vectors, or 0 if they are in different spaces."""
    if a.shape != b.shape:
        return 0.0
    return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


# The period of a wire


class Period:
    """The period of a wire, of which the cell of its lead holds ``count``.

    Attributes
    ----------
    steps, vector
        What one period adds to the tags of each family, and to a position.
    """

    def __init__(self, lead: Graph, count: int, cell_steps: Steps) -> None:
        self.lead, self.count = lead, count
        self.steps = {family: step // count for family, step in cell_steps.items()}
        self.vector = periods_of(lead.symmetry, lead.sites[0])[0] / count

    def moved(self, site: Site, times: int = 1) -> Site:
        """Return the image of a site under a number of periods."""
        if not times:
            return site
        return site.family(*(np.array(site.tag) + times * self.steps[site.family]))

    def which(self, sites: Sequence[Site]) -> np.ndarray:
        """Return the number of the period in which each site lies."""
        # Kwant tells the cell floor(m / n) of a site in period m. By Hermite's
        # identity, the sum of floor((m + j) / n) over j < n is m.
        total = cells_of(self.lead.symmetry, sites)
        for j in range(1, self.count):
            shifts = {family: j * step for family, step in self.steps.items()}
            total += cells_of(self.lead.symmetry, sites, shifts)
        return total[:, 0]

    def images(self) -> tuple[np.ndarray, np.ndarray]:
        """Move the sites of the lead's cell by one period.

        Returns the index of each image among these sites, or -1 if it is none of
        them, and the cell in which it has landed.
        """
        symmetry, sites = self.lead.symmetry, self.lead.sites
        index = {site: i for i, site in enumerate(sites)}
        images = [self.moved(site) for site in sites]
        return (
            np.array([index.get(symmetry.to_fd(site), -1) for site in images]),
            cells_of(symmetry, images)[:, 0],
        )


def wire_period(
    lead: Graph, count: int | None = None, keeps: Callable[[Period], bool] | None = None
) -> Period:
    """Return the period of the wire that a lead was made from.

    Parameters
    ----------
    lead
        The sites and bonds of the lead.
    count
        The number of periods in its cell, if that is known. `attach_leads` notes it,
        but Kwant does not. A cell then counts as enlarged if it is just what Kwant
        would have made: ``n`` equal parts, with hoppings that reach over ``n`` of them.
    keeps
        Tells whether a translation keeps the Hamiltonian. Without it, the parts are
        equal if they share their values.
    """
    count = count or getattr(lead.symmetry, "_wire_periods", None)
    # The parallel chains of a metal only look like parts of a cell.
    is_single = count == 1 or isinstance(lead.sites[0].family, Chains)
    steps = {} if is_single else _cell_steps(lead)
    # A period is a lattice vector, so n divides every component of the cell's step.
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


def _cell_steps(lead: Graph) -> Steps:
    """Return what a cell adds to the tags, or nothing if it is no plain translation."""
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
    periods = period.which(graph.sites)
    tails, heads = graph.bonds.T
    spans = periods[heads] + period.count * graph.shifts[:, 0] - periods[tails]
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
    """Return each term as its sites, in no order, and the kind of its value."""
    return set(zip(map(frozenset, ends.tolist()), kinds, strict=True))
