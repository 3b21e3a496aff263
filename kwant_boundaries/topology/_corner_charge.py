"""The charge at the corners of a finite sample."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from .._checks import listing, suggests_keywords
from .._types import KwantSystem, Params
from ..geometry import Outline, Side, find_side
from ..spectra import MAX_ORBITALS
from ..systems import Layout, System
from ._corners import Parts, corner_parts
from ._errors import ClosedGapError
from ._filling import GroundState, as_number, check_size, ground_state, on_lattice

# Levels around the Fermi energy are a multiplet if all others are this much further.
_APART = 10
# The particles by which corners must differ, for a multiplet to have chosen some.
_CHOSEN = 1e-3


@suggests_keywords
def corner_charge(
    sample: KwantSystem,
    fermi: float = 0,
    *,
    params: Params | None = None,
    filling: float | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
) -> CornerCharge:
    """Count the particles at each corner of a sample, or at each end of a chain.

    Parameters
    ----------
    sample
        A finite builder or finalized system, such as a box, a triangle, a hexagon or
        a tetrahedron. Leads are ignored.
    fermi
        The levels below this energy are filled.
    params
        The values of the sample's parameters.
    filling
        The particles in a neutral cell, which are subtracted. By default that is the
        sample's mean, so that the charges add up to zero.
    max_orbitals
        Refuse a larger sample. None lifts the limit.

    Raises
    ------
    ClosedGapError
        If a level is at ``fermi``. That includes corner states that only tunnelling
        splits around it, when nothing decides which corners are filled.

    Notes
    -----
    Each cell counts for the nearest corner, and one halfway between corners is shared.
    The cells are the model's, or else the tags of the lattice. The charge is that of
    the corner alone if the bulk and the edges are gapped, neutral and unpolarized.
    """
    system, fermi = System(sample, params), as_number("fermi", fermi)
    if system.periodic:
        raise ValueError(
            f"A corner charge needs a finite sample, but this one has {system.periodic}"
            " periodic direction(s). Cut it along all of them, as "
            "kb.Model(template, codim=dimension).build(shape) does."
        )
    filling = None if filling is None else as_number("filling", filling)
    check_size(system, max_orbitals)
    (corners, shares), per_cell = _quadrants(system)
    if filling is not None and not 0 <= filling <= per_cell:
        raise ValueError(
            f"filling must be from 0 to {per_cell:g}, the orbitals of a cell, not "
            f"{filling:g}. Unless the sample is a model's, a cell is one tag of its "
            "lattice, so give the particles for each tag."
        )
    state = ground_state(system, fermi)
    _check_chosen(state, fermi, np.repeat(shares, system.norbs, axis=0))

    mean = state.particles / system.size if filling is None else filling / per_cell
    excess = system.layout.weights(state.filled).sum(axis=1) - mean * system.norbs
    return CornerCharge(
        corners, excess @ shares, excess, shares, state.particles, system.layout
    )


@dataclass(frozen=True, eq=False)
class CornerCharge(Mapping[Hashable, float]):
    """The particles at each corner, to be read like a dict: ``q["first", "last"]``.

    Attributes
    ----------
    corners
        The name of each corner, with a word for each lattice vector.
    charges
        The particles beyond the background in each corner's part of the sample.
    excess
        The same on each site, summed over its orbitals.
    shares
        For each site (row), the fraction that counts for each corner (column).
    particles
        The number of filled levels.
    layout
        The sites that ``excess`` refers to.
    """

    corners: tuple[Hashable, ...]
    charges: np.ndarray
    excess: np.ndarray
    shares: np.ndarray
    particles: int
    layout: Layout

    def __getitem__(self, corner: Side | Hashable) -> float:
        if (index := find_side(corner, self.corners)) is None:
            raise KeyError(
                f"There is no corner {corner!r}. There are: {listing(self.corners)}."
            )
        return float(self.charges[index])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.corners)

    def __len__(self) -> int:
        return len(self.corners)

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        return np.array(self.charges, dtype)

    def __repr__(self) -> str:
        charges = (f"{name}: {round(q, 6) + 0.0:g}" for name, q in self.items())
        return f"<CornerCharge: {listing(charges)}>"


def _quadrants(system: System) -> tuple[Parts, float]:
    """Divide the sample among its corners, and count the orbitals of a whole cell."""
    sample = on_lattice(system, is_A=np.zeros(len(system.sites), bool))
    orbitals = np.bincount(Outline(sample.cells).cell, system.norbs)
    if np.ptp(orbitals):  # A sample that ends on A sites is symmetric about those.
        sample = on_lattice(system)
    return corner_parts(sample), orbitals.max()


def _check_chosen(state: GroundState, fermi: float, shares: np.ndarray) -> None:
    """Refuse a multiplet at the Fermi energy that all its corners fill alike.

    Its filled states are then superpositions over the corners, with no charge
    anywhere, and the least disorder would choose others.
    """
    distances = np.abs(state.energies - fermi)
    ordered = np.sort(distances)
    # A corner may hold several states, but not many.
    for size in range(2, min(len(ordered), 4 * shares.shape[1] + 1)):
        near = np.flatnonzero(distances <= ordered[size - 1])
        filled = near < state.particles
        if ordered[size] < _APART * ordered[size - 1] or not 0 < filled.sum() < size:
            continue
        vectors = state.vectors[:, near]
        parts = np.einsum("ic,im,in->cmn", shares, vectors.conj(), vectors)
        surplus = np.einsum("cnn,n->c", parts, filled - filled.mean())
        mixing = np.sum(np.abs(parts[:, filled][:, :, ~filled]) ** 2)
        if mixing > 0.2 and np.abs(surplus).max() < _CHOSEN:
            raise ClosedGapError(
                f"The sample has {size} levels at the Fermi energy {fermi:g}: only "
                f"tunnelling between corners moves them, by {ordered[size - 1]:.2g}. "
                "Nothing decides which corners are filled. Add a small on-site term, "
                "larger than that, which tells the corners apart. Or move fermi above "
                "or below these levels, and pass filling, the particles per cell."
            )
