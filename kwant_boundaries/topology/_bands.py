"""The bands that an invariant is about, and how large their gap must be.

A `BandGroup` stands between an invariant and the numerics. It decides which gap counts
as closed, and puts each failure of the numerics into words.

It also judges symmetries. Fitted hoppings break every symmetry a little, so an
invariant is computed for the symmetrized Hamiltonian. If the terms that this drops have
the norm ``δ``, they can be switched on again without closing any gap above ``2δ``. The
boundary states of the true system are then those that the invariant predicts, up to
shifts and splittings of about ``δ``.

A fit is often worst in bands far from the gap, where that does no harm. What counts is
therefore the norm of ``B_mn / √(D_m D_n)`` on the slice, where ``B`` are the dropped
terms and ``D_n`` is the distance of level ``n`` from the middle of the gap. While that
norm is below 1, the gap stays open. Beside the gap it is ``2δ`` over the gap.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._checks import as_count
from .._numerics import (
    SIX_DIGITS,
    BandsTouch,
    Bundle,
    FourierSeries,
    OutOfPoints,
    Symmetry,
    blas_threads,
    dagger,
    direct_gaps,
    generic_points,
    invariant_momenta,
    local_minimum,
)
from .._tolerances import CANCELLED, CLOSED_GAP
from .._warnings import AssumptionWarning, warn
from ._errors import ClosedGapError, ConvergenceError, GapWithinAsymmetry, SymmetryError
from ._filling import as_number
from ._zone import Zone

#: The number of filled bands, or the indices of consecutive bands.
BandChoice: TypeAlias = int | Sequence[int] | None

# A gap must be this many times larger than the terms that break a symmetry. A factor of
# 2 would keep it open, but its boundary states should be near to gapless too.
_GAP_OVER_ASYMMETRY = 20
# The other bands matter only as far as they reach the gap, so their distance from its
# edge counts this many times. Terms that pass still move them less than halfway there.
_REMOTENESS = 5
# A symmetry is weighed at this many generic momenta, and this many minima of the gap.
_PROBES, _VALLEYS = 24, 3
# The default filling is compared with zero energy on the finest of these grids that has
# few enough matrix elements in all. They hold the points of high symmetry.
_FILLING_GRIDS, _FILLING_ELEMENTS = (12, 6, 2), 300_000


@dataclass(frozen=True, eq=False)
class BandGroup:
    """Consecutive ``bands`` over a ``zone``.

    Attributes
    ----------
    hamiltonian
        The Bloch matrix along the running directions, symmetrized if need be.
    max_points
        The most momenta that one grid may have.
    sector
        A conserved projector. If there is one, only the states within it count.
    asymmetry
        The norm of the terms that break a symmetry which the result needs.
    fermi, is_default
        The energy that chose the bands, if any, and whether nothing chose them.
    """

    zone: Zone
    hamiltonian: FourierSeries
    bands: range
    max_points: int
    sector: FourierSeries | None = None
    asymmetry: float = 0.0
    fermi: float | None = None
    is_default: bool = False

    @contextmanager
    def bundle(self, below: float | None = None) -> Iterator[Bundle]:
        """Hand the bands to the numerics, and put their failures into words.

        With an energy ``below``, the gap is open only if it contains that energy.
        """
        closed_gap = sum(self._uncertainties)
        bundle = Bundle(
            self.hamiltonian.plus_identity(-below) if below else self.hamiltonian,
            self.bands,
            self.max_points,
            closed_gap,
            self.sector,
            below is not None,
        )
        try:
            with blas_threads(self.hamiltonian.size):
                yield bundle
        except BandsTouch as found:
            raise self._touching(bundle, found.gap, found.turns, below) from None
        except OutOfPoints as found:
            raise ConvergenceError(
                f"A grid of {self.max_points} points is too coarse to settle the "
                f"result. The smallest gap found is {found.gap:.3g}, at "
                f"{self.zone.describe(2 * np.pi * found.turns)}. Raise max_points, or "
                "move away from the transition."
            ) from None

    def checked(self, prove_gap: bool = False) -> BandGroup:
        """Return the group, if no band crosses its Fermi energy."""
        if self.fermi is not None:
            with self.bundle(below=self.fermi) as bundle:
                bundle.check_gap(must_prove=prove_gap or self.hamiltonian.dim < 3)
        return self

    def warn_of_filling(self, levels: np.ndarray | None = None) -> None:
        """Warn if the default filling has a gap that does not contain zero energy.

        ``levels`` has a row for each momentum to look at, by default those of a grid.
        """
        h, count = self.hamiltonian, self.bands.stop
        if not self.is_default or count == h.size:
            return
        if levels is None:
            most = _FILLING_ELEMENTS / h.size**2
            side = next((n for n in _FILLING_GRIDS if n**h.dim <= most), 1)
            grid = np.indices((side,) * h.dim).reshape(h.dim, -1).T * 2 * np.pi / side
            levels = np.linalg.eigvalsh(h.at(grid))
        top, bottom = levels[:, count - 1].max(), levels[:, count].min()
        # The uncertainties of a large cell are costly, so the sign is asked first.
        if (miss := max(top, -bottom)) > 0 and miss > sum(self._uncertainties):
            warn(
                f"The lowest {count} of {h.size} bands were filled by default, but the "
                f"gap above them does not contain zero energy: they reach up to about "
                f"{top:.4g}, and the next down to {bottom:.4g}. Pass fermi= to choose "
                f"the gap, or bands={count} to confirm this one.",
                AssumptionWarning,
            )

    def fixed(self, axis: int, value: float) -> BandGroup:
        """Return the same bands on the slice at ``value`` along one more direction."""
        k = [value if each == axis else None for each in self.zone.running]
        return replace(
            self,
            zone=self.zone.fixed(axis, value),
            hamiltonian=self.hamiltonian.sliced(k),
            sector=self.sector.sliced(k) if self.sector else None,
        )

    def tolerates(self, symmetry: Symmetry) -> bool:
        """Whether a symmetry holds well enough to be worth a proof of the gap."""
        return symmetry.is_exact or symmetry.asymmetry < self.tolerated

    def bears(self, symmetry: Symmetry) -> bool:
        """Whether it `tolerates` a symmetry, at least once that is `weighed`."""
        return self.tolerates(symmetry) or self.tolerates(self.weighed(symmetry))

    def weighed(self, symmetry: Symmetry) -> Symmetry:
        """Lower the asymmetry to that which the bands feel, if the gap tolerates it.

        That is the norm of terms beside the smallest gap that would do as much harm.
        The proof of the gap then fails if there is a much smaller one.
        """
        if symmetry.is_exact:
            return symmetry
        k, energies, states = self.probes
        if symmetry.operator.dim > k.shape[1]:  # It is a symmetry of the whole zone.
            k = self.zone.embedded(k)
        gaps, depths = self.distances(energies)
        scaled = states / np.sqrt(gaps[:, None] / 2 + depths)[:, None]
        terms = symmetry.condition.breaking(symmetry.operator, k)
        harm = np.abs(np.linalg.eigvalsh(dagger(scaled) @ terms @ scaled)).max() / 2
        if harm * _GAP_OVER_ASYMMETRY >= 1:
            return symmetry
        return symmetry._replace(asymmetry=min(symmetry.asymmetry, harm * gaps.min()))

    def keeps_levels(self, energies: np.ndarray, partners: np.ndarray) -> bool:
        """Whether the levels at the `probes` are as near to others as symmetry asks."""
        gaps, depths = self.distances(energies)
        allowed = 2 * (gaps.min() + 2 * depths) / _GAP_OVER_ASYMMETRY
        return bool((np.abs(energies - partners) < allowed).all())

    @cached_property
    def probes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Invariant and generic momenta and minima of the gap, with the eigenpairs."""
        h = self.hamiltonian
        k = np.r_[invariant_momenta(h.dim), generic_points(_PROBES, h.dim)]
        with self.bundle() as bundle:
            if len(self.bands) < h.size:
                k = np.r_[k, 2 * np.pi * bundle.valleys(_VALLEYS)]
            return k, *np.linalg.eigh(h.at(k))

    def distances(self, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gap of each row of levels, and how far each is from its edges."""
        size, width = energies.shape[1], 2 * self.hamiltonian.scale
        depths = np.full(energies.shape, np.inf)
        for n in {self.bands.start, self.bands.stop} - {0, size}:
            beyond = np.maximum(
                energies[:, [n - 1]] - energies, energies - energies[:, [n]]
            )
            depths = np.minimum(depths, beyond)
        depths[:, np.delete(np.arange(size), self.bands)] *= _REMOTENESS
        gaps = np.minimum(direct_gaps(energies, self.bands), width)
        gaps = np.maximum(gaps, _resolution(self.zone.bulk))
        return gaps, np.nan_to_num(depths, posinf=0)

    def symmetrized(self, symmetry: Symmetry, refusal: str, remedy: str) -> BandGroup:
        """Drop the terms that break a symmetry, if they are small against the gap.

        If they are not, raise an error that has both numbers between the sentences
        ``refusal`` and ``remedy``.
        """
        if not self.tolerates(felt := self.weighed(symmetry)):
            raise SymmetryError(
                f"{refusal} Terms of {symmetry.asymmetry:.3g} break it. They would "
                f"have to be {_GAP_OVER_ASYMMETRY} times smaller than the gap, which "
                f"is at most {self._sampled_gaps.min():.3g}. {remedy}"
            )
        h = symmetry.symmetrized()
        if h.dim > self.hamiltonian.dim:  # It is a symmetry of the whole zone.
            h = h.sliced(self.zone.k)
        return replace(self, hamiltonian=h, asymmetry=felt.asymmetry)

    def closed_gap_error(self, gap: float, angles: np.ndarray) -> ClosedGapError:
        """Return the error for a gap that closes at these running momenta."""
        first, last = self.bands[0], self.bands[-1]
        which = f"band {first}" if first == last else f"bands {first} to {last}"
        return ClosedGapError(
            f"The gap between {which} (of {self.hamiltonian.size}, counted from 0) and "
            f"the rest closes at {self.zone.describe(angles)}, where it is {gap:.2g}. "
            "The invariant is not defined: change the parameters, the slice or the "
            "bands.",
            self.zone.point(angles),
        )

    def crossing_error(self, energy: float, angles: np.ndarray) -> ClosedGapError:
        """Return the error for a band that reaches an energy by these momenta."""
        if self.fermi is None:
            level, remedy = "zero energy", "change the parameters"
        else:
            level = f"the Fermi energy {energy:g}"
            remedy = "move fermi into a gap, or pass bands= if a direct gap is enough"
        return ClosedGapError(
            f"The gap is closed: a band reaches or crosses {level}, as seen at "
            f"{self.zone.describe(angles)}. The invariant is not defined, so {remedy}.",
            self.zone.point(angles),
        )

    @property
    def tolerated(self) -> float:
        """The asymmetry above which most of the zone has too small a gap."""
        return np.median(self._sampled_gaps) / _GAP_OVER_ASYMMETRY

    @cached_property
    def _sampled_gaps(self) -> np.ndarray:
        """The gap at a few momenta, or the bandwidth if there is no other band."""
        h = self.zone.hamiltonian
        k = np.r_[invariant_momenta(h.dim), generic_points(4, h.dim)]
        gaps = direct_gaps(np.linalg.eigvalsh(h.at(k)), self.bands)
        return gaps.clip(max=2 * h.scale)

    @property
    def _uncertainties(self) -> tuple[float, float, float]:
        """The gaps that rounding, the fit of a cycle and an asymmetry could close."""
        bulk = self.zone.bulk
        return _resolution(bulk), 4 * bulk.error, _GAP_OVER_ASYMMETRY * self.asymmetry

    def _touching(
        self, bundle: Bundle, gap: float, turns: np.ndarray, below: float | None
    ) -> ValueError:
        """Return the error that names the largest of the `_uncertainties`."""
        rounding, fit, asymmetry = self._uncertainties
        if fit > max(rounding, asymmetry) and (gap or below is None):
            return ConvergenceError(
                f"The gap at {self.zone.describe(2 * np.pi * turns)} is closed, or too "
                "small for the coarse grid along the cycle, which is good to "
                f"{self.zone.bulk.error:.2g}. Make the Hamiltonian a smooth function "
                "of the parameter."
            )
        if asymmetry > rounding:
            # The proof has stopped at the first small gap, not at the smallest.
            gap, turns = local_minimum(bundle.gaps, turns, np.full(len(turns), 0.01))
            return GapWithinAsymmetry(
                f"The gap at {self.zone.describe(2 * np.pi * turns)} is closed, or too "
                f"small for the accuracy of the symmetry: it is {gap:.3g}, and terms "
                f"of {self.asymmetry:.3g} break the symmetry. The gap must be "
                f"{_GAP_OVER_ASYMMETRY} times larger than such terms. Move away from "
                "the transition, or remove them.",
                self.zone.point(2 * np.pi * turns),
            )
        if below is not None:
            return self.crossing_error(below, 2 * np.pi * turns)
        return self.closed_gap_error(gap, 2 * np.pi * turns)


def select_bands(
    zone: Zone, bands: BandChoice, max_points: int | None, fermi: float | None = None
) -> BandGroup:
    """Read the arguments ``bands``, ``max_points`` and ``fermi``.

    The bands below ``fermi`` are counted at one point. See `BandGroup.checked`.
    """
    h, size = zone.hamiltonian, zone.bulk.size
    if max_points is None:  # This keeps the states on a grid within about 2 GB.
        max_points = min(2_000_000, max(200_000_000 // size**2, 2000))
    group = BandGroup(zone, h, range(size), as_count("max_points", max_points))
    if bands is not None:
        if fermi is not None:
            raise ValueError("bands takes the place of fermi. Leave one of them out.")
        return replace(group, bands=as_range(bands, size))
    with blas_threads(size):
        if fermi is None:
            return replace(group, bands=_lower_half(zone.bulk), is_default=True)
        fermi, origin = as_number("fermi", fermi), np.zeros(h.dim)
        levels = np.linalg.eigvalsh(h.at(origin))
    group = replace(group, bands=range((levels < fermi).sum()), fermi=fermi)
    if np.abs(levels - fermi).min() <= _resolution(zone.bulk) / 2:
        raise group.crossing_error(fermi, origin)
    if not group.bands:
        raise ClosedGapError(
            f"No band lies wholly below the Fermi energy {fermi:g}: at "
            f"{zone.describe(origin)} the lowest is at {levels[0]:.6g}. Move fermi "
            "into a gap.",
            zone.point(origin),
        )
    return group


def as_range(bands: BandChoice, size: int) -> range:
    """Read the argument ``bands``, given how many there are."""
    if not np.iterable(bands):
        indices = list(range(min(as_count("bands", bands), size + 1)))
    else:
        items = list(itertools.islice(bands, size + 1))
        try:  # A list of booleans is a mask, and holds no indices.
            indices = [-1 if isinstance(n, bool) else operator.index(n) for n in items]
        except TypeError:
            indices = []
    chosen = range(indices[0], indices[0] + len(indices)) if indices else range(0)
    if not chosen or list(chosen) != indices or chosen.start < 0 or chosen.stop > size:
        raise ValueError(
            f"bands must be the number of filled bands, at most {size}, or a list of "
            f"consecutive band indices from 0 to {size - 1}, not {bands!r}."
        )
    return chosen


def _lower_half(bulk: FourierSeries) -> range:
    """Return half of the bands, rounded down so that no Kramers pair is split."""
    count = max(bulk.size // 2, 1)
    if bulk.size % 4 == 2 and count > 1:
        energies = np.linalg.eigvalsh(bulk.at(invariant_momenta(bulk.dim)))
        splitting = np.diff(energies)[:, ::2].max()
        if splitting <= SIX_DIGITS * bulk.scale + _resolution(bulk):
            count -= 1
    return range(count)


def _resolution(bulk: FourierSeries) -> float:
    """Return the smallest gap that can be told from zero."""
    return CLOSED_GAP * bulk.scale + 100 * CANCELLED * bulk.norm
