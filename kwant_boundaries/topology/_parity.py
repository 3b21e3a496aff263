"""The parities of the filled bands, and the Z4 index that follows from them.

Inversion keeps the momenta with ``k = -k``, so each state there is even or odd. In an
atomic insulator, the numbers of odd filled states at the eight such momenta of a 3D
zone add up to a multiple of 4, or of 8 if they come in Kramers pairs. The remainder is
a symmetry indicator: if it is not zero, the boundary cannot be gapped everywhere
(Khalaf, Po, Vishwanath and Watanabe, arXiv:1711.11589, for Kramers pairs).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._checks import listing
from .._numerics import (
    BandsTouch,
    FourierSeries,
    Symmetry,
    SymmetryCondition,
    dagger,
    invariant_momenta,
)
from .._types import Operator, Params
from .._warnings import AssumptionWarning, warn
from ..results import Labelled, Labels, Result, components
from ._bands import BandChoice, BandGroup, select_bands
from ._errors import SymmetryError
from ._symmetry import (
    OrbitalPositions,
    as_involution,
    best_of,
    distinct,
    find_time_reversal,
    invariant_slice,
    placements,
    spatial_candidates,
    squares_to,
)
from ._zone import Periodic, Slice, invariant, read_zone

# Terms that break time reversal count as the noise of a fit up to this part of the
# bandwidth. Larger ones are a field, which makes an axion insulator of a strong one.
_FITTED = 1e-3


@invariant
def parity_index(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    inversion: Operator | None = None,
    kramers: bool | None = None,
) -> ParityIndex:
    """Count the odd filled states at the invariant momenta, and return the Z4 index.

    Parameters
    ----------
    syst, k, params, bands, fermi
        As in `chern_number`. One, two or three momenta may run, and a fixed one must be
        0 or π.
    inversion : array, dict or function, optional
        The unitary ``P(k)`` with ``P(k) H(k) P(k)† = H(-k)``. It depends on ``k`` if it
        moves a site to another cell. By default it is found from the positions.
    kramers : bool, optional
        Whether ``z4`` counts Kramers pairs. By default it does if a time reversal with
        ``T² = -1`` commutes with inversion. Terms that break it are taken for noise up
        to 1e-3 of the bandwidth, so pass False for a magnetic field as weak as that.

    Returns
    -------
    parities : ParityIndex
        ``odd`` has the number of odd states at each momentum, and ``z4`` the index.

    Raises
    ------
    SymmetryError
        If there is no inversion symmetry, or no unique one. Terms that break it are
        dropped if they are below 1/20 of the gap.
    ClosedGapError
        If ``bands`` touch another band at an invariant momentum. The gap at other
        momenta is not checked, since the parities also tell of semimetals. With
        ``fermi``, no band may reach that energy anywhere. In a large 3D cell, such a
        band is only searched for, as in `z2_index`.

    Warns
    -----
    UserWarning
        If ``kramers`` is left out, and time reversal is broken by more than noise but
        by less than 1/20 of the gap. The warning states ``z4`` for both readings.

    Notes
    -----
    In three dimensions, the index says this about a crystal whose Chern numbers and
    weak indices vanish:

    ======  ==============================  =============================
    z4      With Kramers pairs              Without
    ======  ==============================  =============================
    1 or 3  A strong topological insulator  A Weyl semimetal
    2       Helical hinge modes             An axion insulator, with
                                            chiral hinge modes
    0       Nothing that parities can show  Nothing that parities can show
    ======  ==============================  =============================

    In fewer dimensions, only whether ``z4`` is odd has a meaning of its own. In two, it
    tells whether the Chern number, or with Kramers pairs the Z2 index, is odd.

    An inversion that is found has its centre on the first site of the cell if it can,
    and else halfway between that site and its image in the cell. Its sign makes the
    first nonzero diagonal element of ``P(0)`` positive, or without one, its first
    nonzero element. The other sign swaps even and odd, and ``z4`` of 1 and 3. Moving
    the centre by half a lattice vector swaps them where that momentum is π. This
    changes a 3D index, by 2, only if a weak index or a Chern number is odd.

    Examples
    --------
    >>> parities = kb.topology.parity_index(kb.models.strong_ti())
    >>> print(parities.odd, parities.z4)
    [2 2 2 2 0 2 2 2] 3
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A parity index", 1, 2, 3)
    zone = invariant_slice(zone, "Inversion")
    if not isinstance(kramers, bool | np.bool_ | None):
        raise TypeError(f"kramers must be True, False or None, not {kramers!r}.")
    group = select_bands(zone, bands, None, fermi).checked()
    reversal, origin = _time_reversal(group), np.zeros(zone.bulk.dim)
    unitary = None if reversal is None else reversal.operator.at(origin)
    group, symmetry, center = _with_inversion(group, inversion, unitary)

    running = invariant_momenta(len(zone.running))
    with group.bundle() as bundle:
        turns = running / (2 * np.pi)
        gaps = bundle.gaps(turns)
        if gaps.min() <= bundle.closed_gap:
            raise BandsTouch(gaps.min(), turns[gaps.argmin()])
        filled = bundle.frames(turns)
    parity = symmetry.operator.sliced(zone.k).at(running)
    odd = (np.linalg.eigvalsh(dagger(filled) @ parity @ filled) < 0).sum(axis=1)

    matrix = symmetry.operator.at(origin)
    if kramers is None:
        kramers = _are_pairs(reversal, matrix, odd, _FITTED * zone.bulk.scale)
    elif kramers and (odd % 2).any():
        raise SymmetryError(
            f"kramers is True, but the numbers of odd states, {listing(odd)}, are not "
            "all even. So these states make no Kramers pairs."
        )
    group.warn_of_filling()
    zone.warn_of_layers("parity_index")
    momenta = np.array([zone.point(angles) for angles in running])
    return ParityIndex(
        momenta,
        odd,
        len(group.bands) - odd,
        bool(kramers),
        center,
        matrix,
        params=zone.params,
    )


@dataclass(frozen=True, eq=False)
class ParityIndex(Result, Labelled):
    """The parities of the filled states at the momenta with ``k = -k``.

    Attributes
    ----------
    momenta : numpy.ndarray
        Those momenta, as rows of 0 and π in ascending order. The first is Γ.
    odd, even : numpy.ndarray
        The numbers of odd and of even filled states at each of them. Both states of a
        Kramers pair count.
    kramers : bool
        Whether the states come in Kramers pairs.
    center : numpy.ndarray or None
        The position of the centre of inversion, or None if the operator was given.
    inversion : numpy.ndarray
        The operator ``P`` at ``k = 0``, which tells which states are called odd.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> print(kb.topology.parity_index(kb.models.qwz()))
    <ParityIndex: z4 = 1, from 1 odd state(s)>
    k       odd  even
    (0, 0)    1     0
    (0, π)    0     1
    (π, 0)    0     1
    (π, π)    0     1
    """

    momenta: np.ndarray
    odd: np.ndarray
    even: np.ndarray
    kramers: bool
    center: np.ndarray | None
    inversion: np.ndarray = field(repr=False)

    @property
    def z4(self) -> int:
        """The sum of ``odd`` modulo 4, in Kramers pairs if there are such."""
        return self._total % 4

    @property
    def _total(self) -> int:
        return int(self.odd.sum()) // (2 if self.kramers else 1)

    def __repr__(self) -> str:
        unit = "Kramers pair(s)" if self.kramers else "state(s)"
        return f"<ParityIndex: z4 = {self.z4}, from {self._total} odd {unit}>"

    def __str__(self) -> str:
        names = [
            f"({listing('π' if np.cos(x) < 0 else '0' for x in k)})"
            for k in self.momenta
        ]
        rows = [("k", "odd", "even"), *zip(names, self.odd, self.even, strict=True)]
        lines = (f"{k:{len(names[0])}} {odd:>4} {even:>5}" for k, odd, even in rows)
        return "\n".join([repr(self), *lines])

    def _labels(self) -> Labels:
        data = {"odd": (("k",), self.odd), "even": (("k",), self.even)}
        return Labels(data, {"k": components(self.momenta, "k")})


def _time_reversal(group: BandGroup) -> Symmetry | None:
    """Return a time reversal that makes pairs, and holds well against the gap."""
    h = group.hamiltonian
    # The search is needless if the levels beside the gap are far from degenerate.
    levels = np.linalg.eigvalsh(h.at(np.zeros(h.dim)))
    [depths] = group.distances(levels[None])[1]
    limit = max(_FITTED * group.zone.bulk.scale, group.tolerated)
    if h.size % 2 or (np.diff(levels) > 2 * limit + depths[1:])[::2].any():
        return None
    if (found := find_time_reversal(group)) is None or not group.bears(found):
        return None
    return found if group.tolerates(found) else group.weighed(found)


def _are_pairs(
    reversal: Symmetry | None, inversion: np.ndarray, odd: np.ndarray, noise: float
) -> bool:
    """Whether the states are Kramers pairs of one parity. Warn if they nearly are."""
    if reversal is None or (odd % 2).any():
        return False
    # Partners have the same parity if T P* T† is P, and the opposite if it is -P.
    unitary = reversal.operator.at(np.zeros(reversal.operator.dim))
    image = unitary @ inversion.conj() @ dagger(unitary)
    if np.vdot(inversion, image).real <= len(inversion) / 2:
        return False
    if reversal.asymmetry <= noise:
        return True
    warn(
        f"Time reversal holds approximately: terms of {reversal.asymmetry:.3g} break "
        "it, which is little against the gap. They are taken for a magnetic field, so "
        f"z4 = {odd.sum() % 4} counts single states. Pass kramers=False to confirm "
        f"that. kramers=True drops them, as z2_index does, and gives z4 = "
        f"{odd.sum() // 2 % 4}.",
        AssumptionWarning,
    )
    return False


def _with_inversion(
    group: BandGroup, given: Operator | None, reversal: np.ndarray | None
) -> tuple[BandGroup, Symmetry, np.ndarray | None]:
    """Return the symmetrized bands, the inversion, and its centre."""
    zone = group.zone
    condition = SymmetryCondition(zone.bulk, -np.eye(zone.bulk.dim))
    if given is not None:
        symmetry = condition.measure(as_involution("inversion", given, zone))
        if not squares_to(1, symmetry):
            raise SymmetryError("The given inversion must obey P(-k) P(k) = ±1.")
        remedy = (
            "Sites that it moves to another cell need a phase, so pass a function of "
            f"k. {zone.crystal.describe_orbitals()}"
        )
        refusal = "The given inversion is not a symmetry."
        return group.symmetrized(symmetry, refusal, remedy), symmetry, None

    centers: dict[FourierSeries, np.ndarray] = {}

    def candidates() -> Iterator[Symmetry]:
        for placement in placements(zone, from_hoppings=True):
            positions = placement.positions
            # The first orbital goes to some other one, so the centre is between them.
            by_ansatz = {
                placement.moving_to(2 * center - positions): center
                for center in (positions[0] + _one_per_site(placement)) / 2
            }
            for ansatz in distinct(by_ansatz):
                for found in spatial_candidates(condition, ansatz, reversal):
                    centers[found.operator] = by_ansatz[ansatz]
                    yield found

    refusal = "The model has no inversion symmetry."
    remedy = "If the positions of the sites hide one, pass the operator as inversion=."
    if (found := best_of(candidates(), group)) is None:
        raise SymmetryError(f"{refusal} {remedy}")
    group = group.symmetrized(found, refusal, remedy)
    if not found.is_unique:
        raise SymmetryError(
            "The inversion symmetry is not unique, since the model conserves something "
            "else too, and the parities depend on the choice. Pass the operator as "
            f"inversion=. {zone.crystal.describe_orbitals()}"
        )
    return group, found, centers[found.operator]


def _one_per_site(placement: OrbitalPositions) -> np.ndarray:
    """Return the distinct positions of the orbitals, in their order."""
    first = np.unique(placement.positions, axis=0, return_index=True)[1]
    return placement.positions[np.sort(first)]
