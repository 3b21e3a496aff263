"""The rules for exact states, each as a search for the sites that break it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from kwant.builder import Site

from .._checks import listing
from .._interference import ROUNDING, ZERO
from .._numerics import components, unique_rows
from ..systems import site_name
from ._couplings import Couplings, compare_rows
from ._network import Ratios, multiply
from ._ratios import LocalRatios
from ._search import MAX_TANGLED, Search

_MESSAGES = {
    "direct hopping": "A direct hopping joins the A motifs of {}. Motifs may touch "
    "only B sites: remove it.",
    "odd motif": "The A motif of {} differs from the rest. All motifs need the same "
    "sites and the same Hamiltonian.",
    "single neighbour": "The B site {} has a single A neighbour, so nothing cancels "
    "the hopping from it. Remove the site, or couple it to a second motif.",
    "different r": "The orbitals of the B site {} ask for different r. Its hoppings "
    "to the two motifs must be parallel on the motif's eigenvector.",
    "loop": "The ratios disagree around the loop through {}. Their product must be 1.",
    "many neighbours": "The B site {} touches more than two A motifs, so it fixes no "
    f"ratio. Such sites are solved together, for up to {MAX_TANGLED} motifs.",
    "undecided": "A level of the motif of {} may have further states, which are no "
    "product of ratios. The sample is too large to tell: try a smaller one.",
    "rounding": "Rounding errors add up over the sample of {}, and leave the state "
    "with too large a residual. Try a shorter sample.",
}

# A rule, and the indices of the sites that break it.
_Breach = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class Violation:
    """One place where a rule for exact states is broken.

    Attributes
    ----------
    rule
        ``"direct hopping"``, ``"odd motif"``, ``"single neighbour"``,
        ``"different r"``, ``"loop"``, ``"many neighbours"``, ``"undecided"`` or
        ``"rounding"``.
    sites
        The Kwant sites at fault.
    message
        The sites, the rule and the remedy in words.
    """

    rule: str
    sites: tuple[Site, ...]
    message: str

    def __repr__(self) -> str:
        return f"<Violation: {self.message}>"


def violations(outcome: Search) -> list[Violation]:
    """List every breach of a rule, by any eigenvector of the typical motif."""
    couplings = outcome.couplings
    site = couplings.motifs.site_of_orbital[couplings.row]
    felt = np.abs(couplings.entries).max(axis=1) > ZERO * couplings.unit
    lone = couplings.on_B & felt & (couplings.touched == 1)
    breaches = [*_direct_hoppings(couplings), *_odd_motifs(couplings)]
    breaches += _each("single neighbour", site[lone])

    one_sided: list[_Breach] = []
    for energy, phi in (state for level in couplings.levels for state in level):
        values = couplings.applied_to(energy, phi)
        breaches += _bad_links(couplings, LocalRatios(couplings, values), one_sided)
        alone = np.bincount(couplings.row, values != 0)[couplings.row] == 1
        alone &= couplings.on_B & (couplings.touched > 2)
        one_sided += _each("single neighbour", site[alone])

    if outcome.skipped or not outcome.states:
        many = couplings.on_B & (np.bincount(couplings.row, felt)[couplings.row] > 2)
        breaches += _each("many neighbours", site[many])
    if outcome.undecided and not outcome.skipped:
        motif = couplings.local.at(outcome.undecided[:1]).any(axis=1).argmax()
        breaches += _each(
            "undecided", site[couplings.own & (couplings.motif == motif)][:1]
        )
    if not outcome.states and not breaches:
        breaches = one_sided or _each("rounding", site[:1])

    result = []
    for rule, indices in dict.fromkeys(breaches):
        sites = tuple(couplings.motifs.system.sites[i] for i in indices)
        names = listing(map(site_name, sites[:8])) + ", ..." * (len(sites) > 8)
        result.append(Violation(rule, sites, _MESSAGES[rule].format(names)))
    return result


def _each(rule: str, sites: np.ndarray) -> list[_Breach]:
    return [(rule, (i,)) for i in np.unique(sites).tolist()]


def _direct_hoppings(couplings: Couplings) -> Iterator[_Breach]:
    motifs = couplings.motifs
    felt = np.abs(couplings.entries) > ZERO * couplings.unit[:, None]
    entry, slot = np.nonzero(felt & ~(couplings.own | couplings.on_B)[:, None])
    ends = [couplings.row[entry], motifs.orbitals[couplings.motif[entry], slot]]
    pairs, _ = unique_rows(np.sort(motifs.site_of_orbital[np.transpose(ends)], axis=1))
    for pair in pairs.tolist():
        yield "direct hopping", tuple(pair)


def _odd_motifs(couplings: Couplings) -> Iterator[_Breach]:
    motifs = couplings.motifs
    for motif in np.flatnonzero(couplings.odd.any(axis=1)):
        orbitals, present = motifs.orbitals[motif], motifs.orbitals[motif] >= 0
        # If only absent sites differ, those that are left stand for the motif.
        odd = couplings.odd[motif] & present
        sites = motifs.site_of_orbital[orbitals[odd if odd.any() else present]]
        yield "odd motif", tuple(np.unique(sites).tolist())


def _bad_links(
    couplings: Couplings, ratios: LocalRatios, one_sided: list[_Breach]
) -> Iterator[_Breach]:
    """Check the links for one motif state.

    B sites that feel one motif only are in order if all of their kind do, since
    that is ``r = 0`` or infinity. They go to ``one_sided``, as a last explanation.
    """
    site = couplings.motifs.site_of_orbital[ratios.row]
    _, link = unique_rows(np.column_stack([site, ratios.first, ratios.second]))
    pivot, torn = compare_rows(ratios.a, ratios.b, link)
    a, b, kind = ratios.a[pivot], ratios.b[pivot], ratios.kind[pivot]
    yield from _each("different r", site[torn])

    sound = ~np.isin(site[pivot], site[torn])
    for vanishes in (sound & (a == 0), sound & (b == 0)):
        usual = np.bincount(kind, vanishes) > np.bincount(kind) / 2
        one_sided += _each("single neighbour", site[pivot][vanishes & usual[kind]])
        yield from _each("single neighbour", site[pivot][vanishes & ~usual[kind]])

    edges = pivot[sound & (a != 0) & (b != 0)]
    network = Ratios(ratios.first, ratios.second, ratios.a, ratios.b).where(edges)
    for loop in _loops(network, len(ratios.cells)):
        yield "loop", tuple(sorted(site[edges[loop]].tolist()))


def _loops(network: Ratios, size: int) -> Iterable[list[int]]:
    """Yield short loops of equations whose ratios do not multiply to 1.

    One bad bond makes a whole line of equations fail against a spanning tree. So
    add them back from the root outward, and judge each by its shortest loop.
    """
    products = multiply(network, components(network.first, network.second, size)[1])
    failing = np.flatnonzero(products.mismatch != 1)
    if not len(failing):
        return
    first, second = network.first.tolist(), network.second.tolist()
    mismatch = products.mismatch.tolist()
    neighbours = defaultdict(list)

    def add(edge: int) -> None:
        neighbours[first[edge]].append((second[edge], edge, 1))
        neighbours[second[edge]].append((first[edge], edge, -1))

    for edge in np.flatnonzero(products.mismatch == 1).tolist():
        add(edge)
    depth = products.depth[network.first] + products.depth[network.second]
    for edge in failing[np.argsort(depth[failing], kind="stable")].tolist():
        came_by: dict[int, tuple[int, int, int]] = {second[edge]: (-1, edge, 1)}
        queue = [second[edge]]
        for node in queue:
            for other, step, sign in neighbours[node]:
                if other not in came_by:
                    came_by[other] = node, step, sign
                    queue.append(other)
            if first[edge] in came_by:
                break
        node, loop, factor = first[edge], [], 1 + 0j
        while node >= 0:
            node, step, sign = came_by[node]
            loop.append(step)
            factor *= mismatch[step] ** sign
        if abs(factor - 1) > ROUNDING:
            yield loop
        add(edge)
