"""The charge at the corners of a finite sample.

All levels below the Fermi energy are filled, which puts ``n(i) = Σ |ψ(i)|²`` particles
on the site ``i``. The charge of a corner is the sum of ``n(i)``, less a uniform
background, over the cells that are nearer to that corner than to any other.

The sum must run over whole unit cells. In an insulator these are neutral away from the
corners, so it does not matter where the borders between the parts run. A border that
cuts through a cell would add the charge of half a dipole.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike
from scipy.optimize import linear_sum_assignment

from .._checks import listing, suggests_keywords
from .._types import KwantSystem, Params
from .._warnings import AssumptionWarning, ValidityWarning, warn
from ..geometry import (
    CellOf,
    Outline,
    Sample,
    Section,
    Side,
    find_rims,
    find_side,
    given_cells,
    side_name,
    true_cells,
)
from ..results import Labelled, Labels, Result, components, recorded
from ..spectra import MAX_ORBITALS
from ..systems import Layout, System
from ._errors import ClosedGapError
from ._filling import GroundState, as_number, check_size, ground_state

# Levels around the Fermi energy are a multiplet if all others are this much further.
_ISOLATED = 10
# Charges that differ by less than this many particles are equal, for the checks here.
_SAME_CHARGE = 1e-3
# The cells in the bulk of an insulator hold a whole number of particles, up to this
# much from disorder and the tails of boundary states. Half a cell is further off.
_WHOLE_NUMBER = 0.25


@suggests_keywords
def corner_charge(
    sample: KwantSystem,
    fermi: float = 0,
    *,
    params: Params | None = None,
    filling: float | None = None,
    cell: CellOf | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
) -> CornerCharge:
    """Count the particles at each corner of a sample, or at each end of a chain.

    Parameters
    ----------
    sample : kwant.Builder or finalized system
        A finite, convex sample, such as a box, a triangle, a hexagon or a tetrahedron.
        Leads are ignored.
    fermi : float
        The levels below this energy are filled.
    params : dict, optional
        The values of the sample's parameters.
    filling : float, optional
        The particles in a neutral cell, which are subtracted. By default the sample's
        mean is subtracted, so that the charges add up to zero. Corners that a symmetry
        makes equal then have no charge: pass ``filling`` to see a filling anomaly.
    cell : callable, optional
        A function of a site that returns the integer indices of its unit cell, such
        as ``lambda site: site.tag[0] // 2``. By default the cell is found from the
        Hamiltonian.
    max_orbitals : int or None
        Refuse a larger sample. None lifts the limit.

    Returns
    -------
    charge : CornerCharge
        The particles beyond the background at each corner, to be read like a dict.

    Raises
    ------
    ClosedGapError
        If a level is at ``fermi``. That includes corner states that only tunnelling
        splits around it, when nothing decides which corners are filled.
    ValueError
        If the filled states do not put ``filling`` particles into a cell of the bulk.

    Warns
    -----
    UserWarning
        If the charges depend on a choice of unit cell that the sample leaves open. Also
        if they vanish only because ``filling`` was left out, or include the charges of
        holes and notches.
    ValidityWarning
        If the boundary holds more charge than its corners can. And if a cell that was
        found holds no whole number of particles, as it would in an insulator.

    Notes
    -----
    Each cell counts for the nearest corner, and one halfway between corners is shared.
    The charge is that of the corner alone if the bulk and the edges are gapped,
    neutral and unpolarized. A disc counts as the polygon that it is nearest to, and is
    refused if none fits it with its own symmetry.

    If the values repeat only after several tags of the lattice, as in a dimerized
    chain, the cell spans these tags. It is placed so that the sample consists of whole
    cells, and ``filling`` may then be for one such cell or for one tag. Disorder that
    is as strong as the pattern hides it: pass ``cell`` then. In an amorphous sample,
    ``filling`` is for one site.

    Examples
    --------
    With its four corner states filled, the BBH model has half a particle too many at
    each corner:

    >>> bbh = kb.models.bbh()
    >>> charge = kb.topology.corner_charge(
    ...     bbh.build((6, 6)), fermi=0.1, filling=2, params=bbh.params
    ... )
    >>> round(charge["first", "last"], 3)
    0.5
    """
    fermi, system = as_number("fermi", fermi), System(sample, params)
    if system.periodic:
        raise ValueError(
            f"A corner charge needs a finite sample, but this one has {system.periodic}"
            " periodic direction(s). Cut it along all of them, as "
            "kb.Model(template, codim=dimension).build(shape) does."
        )
    filling = None if filling is None else as_number("filling", filling)
    check_size(system, max_orbitals)
    parts, rival = _divide(system, cell)
    if filling is not None and not 0 <= filling <= max(parts.cell_sizes):
        raise ValueError(
            f"filling must be from 0 to {max(parts.cell_sizes):g}, the orbitals of a "
            f"cell, not {filling:g}."
        )
    state = ground_state(system, fermi)
    _check_multiplet(state, fermi, np.repeat(parts.shares, system.norbs, axis=0))

    background = mean = state.particles / system.size
    if filling is not None:
        # A cell has at least twice the orbitals of a tag, so the sample's mean density
        # tells for which of the two the filling was meant.
        densities = [filling / size for size in parts.cell_sizes if filling <= size]
        background = min(densities, key=lambda density: abs(density - mean))
    particles = system.layout.weights(state.filled).sum(axis=1)
    excess = particles - background * system.norbs
    charges = excess @ parts.shares
    if (rims := find_rims(parts.outline.cells)) and rims.is_notched:
        warn(
            "The sample has holes or notches. The charges on their rims and corners "
            "count for the nearest corner of the convex outline. See where they are "
            "with kb.plot, or add up the result's excess yourself.",
            AssumptionWarning,
        )
    if rival is not None:
        _warn_if_cell_matters(charges, excess @ rival)
    depths = parts.outline.depths.min(axis=1, initial=system.size)[parts.outline.cell]
    inner = depths >= depths.max() / 2 - 1e-9
    bulk = particles[inner].sum() / system.norbs[inner].sum()
    if filling is None:
        _warn_of_filling_anomaly(system, parts, state.particles, bulk, charges)
    else:
        _check_filling(system, parts, filling, excess.sum(), background, bulk)
    if cell is None and rival is None and not (parts.is_amorphous or inner.all()):
        _warn_of_fractional_cell(bulk * parts.cell_sizes[-1])
    return CornerCharge(
        cast(tuple[tuple[str, ...], ...], parts.corners),
        charges,
        excess,
        parts.shares,
        state.particles,
        system.layout,
        parts.outline.cell,
        params=recorded(system.params),
    )


@dataclass(frozen=True, eq=False)
class CornerCharge(Result, Labelled, Mapping[Hashable, float]):
    """The particles at each corner, to be read like a dict: ``q["first", "last"]``.

    Attributes
    ----------
    corners : tuple
        The name of each corner, with a word for each lattice vector.
    charges : numpy.ndarray
        The particles beyond the background in each corner's part of the sample.
    excess : numpy.ndarray
        The same on each site, summed over its orbitals.
    shares : numpy.ndarray
        For each site (row), the fraction that counts for each corner (column).
    particles : int
        The number of filled levels.
    layout : Layout
        The sites that ``excess`` refers to.
    cells : numpy.ndarray
        The number of the unit cell of each site. ``np.bincount(cells, excess)`` is the
        excess in each cell.
    params : dict
        The parameters that the charges were computed with.

    Examples
    --------
    >>> ssh = kb.models.ssh(t1=0.2)
    >>> chain = ssh.build(10, termination="cell")
    >>> print(kb.topology.corner_charge(chain, 0.1, filling=1, params=ssh.params))
    Corner  Charge
    first      0.5
    last       0.5
    """

    corners: tuple[tuple[str, ...], ...]
    charges: np.ndarray
    excess: np.ndarray
    shares: np.ndarray
    particles: int
    layout: Layout
    cells: np.ndarray | None = None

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

    def __str__(self) -> str:
        names = ["Corner", *map(", ".join, self.corners)]
        values = ["Charge", *(f"{round(q, 6) + 0.0:g}" for q in self.values())]
        left, right = (max(map(len, column)) for column in (names, values))
        rows = zip(names, values, strict=True)
        return "\n".join(f"{name:{left}}  {value:>{right}}" for name, value in rows)

    def _labels(self) -> Labels:
        data = {
            "charges": (("corner",), self.charges),
            "excess": (("site",), self.excess),
        }
        names = np.array([", ".join(corner) for corner in self.corners])
        return Labels(
            data, {"corner": names, "site": components(self.layout.positions)}
        )


# Dividing the sample among its corners


class _Parts(NamedTuple):
    """A division of the sites among the corners.

    ``corners`` and ``shares`` are as in `CornerCharge`. ``outline`` has the cell of
    each site. ``cell_sizes`` are the numbers of orbitals that ``filling`` may refer to.
    """

    corners: tuple[Hashable, ...]
    shares: np.ndarray
    outline: Outline
    cell_sizes: tuple[float, ...]
    is_amorphous: bool = False


def _divide(system: System, cell: CellOf | None) -> tuple[_Parts, np.ndarray | None]:
    """Divide a sample by its unit cells.

    If the sample leaves these open, it is divided by its tags, and the second result
    holds the shares for one choice of cells.
    """
    layout, no_A = system.layout, np.zeros(len(system.sites), bool)
    sample = Sample(layout, system.symmetry, is_A=no_A, bin_amorphous=True)
    if not len(sample.vectors):
        if cell is None:
            raise ValueError(
                "The sample has no unit cell. Build it from families of kwant.lattice, "
                "or pass cell, a function that returns the indices of a site's cell."
            )
        return _by_cells(system, given_cells(cell, system.sites), None), None

    tags = Outline(sample.cells)
    orbitals = np.bincount(tags.cell, system.norbs)
    if np.ptp(orbitals):  # A sample that ends on A sites is symmetric about those.
        sample = Sample(layout, system.symmetry, bin_amorphous=True)
    section = Section(sample, directions=range(len(sample.vectors)))
    if cell is not None:
        return _by_cells(system, given_cells(cell, system.sites), section), None

    size = system.norbs.max() if sample.is_amorphous else orbitals.max()
    found = true_cells(system, system.hamiltonian(), sample)
    if found and found.is_whole:
        parts = _by_cells(system, found.cells, section)
        return parts._replace(cell_sizes=(size, *parts.cell_sizes)), None
    _check_outline(section.outline, Outline(sample.cells[sample.anchors]))
    parts = _Parts(section.hinges, section.shares, tags, (size,), sample.is_amorphous)
    if found is None:
        return parts, None
    # Move each cell as a whole to the part that has most of it.
    own = Outline(found.cells).cell
    votes = np.transpose([np.bincount(own, share) for share in section.shares.T])
    return parts, np.eye(len(section.hinges))[votes.argmax(axis=1)[own]]


def _by_cells(system: System, cells: np.ndarray, section: Section | None) -> _Parts:
    """Divide the sample by the given cell of each site.

    The corners keep their names in ``section``, which spectra and regions use too.
    """
    outline = Outline(cells)
    _check_outline(outline, outline)
    names: tuple[Hashable, ...] = tuple(map(side_name, outline.corners.tolist()))
    shares = outline.shares(cells)
    if section is not None and len(section.hinges) == len(names):
        _, order = linear_sum_assignment(section.shares.T @ shares, maximize=True)
        names, shares = section.hinges, shares[:, order]
    size = np.bincount(outline.cell, system.norbs).max()
    return _Parts(names, shares, outline, (size,))


def _check_outline(outline: Outline, cells: Outline) -> None:
    """Refuse an outline whose parts would not hold one corner each.

    ``cells`` is the same outline in lattice coordinates, in which it has no gaps.
    """
    if len(outline.cells) == 1:
        raise ValueError("The sample is one cell, so it has no corners. Enlarge it.")
    # With no more sides than a box or a diamond, what is missing counts as vacancies.
    sides, dim = outline.depths.shape[1], outline.dim
    has_many_sides = outline.polytope is not None and sides > max(2 * dim, 2**dim)
    is_concave = has_many_sides and not cells.is_convex
    if outline.is_round or outline.is_lopsided or is_concave:
        raise ValueError(
            "The sample is round or has concave corners (its convex hull has about "
            f"{sides} sides), so it cannot be divided into parts "
            "with one corner each. Cut a convex polygon or polyhedron, such as a box, "
            "a triangle, a hexagon or a tetrahedron."
        )


# Checks of the result


def _check_multiplet(state: GroundState, fermi: float, shares: np.ndarray) -> None:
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
        if ordered[size] < _ISOLATED * ordered[size - 1] or not 0 < filled.sum() < size:
            continue
        # The projector on each corner's part, as a matrix within the multiplet. It
        # joins filled and empty states if they are mixtures of the same corner states.
        vectors = state.vectors[:, near]
        parts = np.einsum("ic,im,in->cmn", shares, vectors.conj(), vectors)
        surplus = np.einsum("cnn,n->c", parts, filled - filled.mean())
        mixing = np.sum(np.abs(parts[:, filled][:, :, ~filled]) ** 2)
        if mixing > 0.2 and np.abs(surplus).max() < _SAME_CHARGE:
            raise ClosedGapError(
                f"The sample has {size} levels at the Fermi energy {fermi:g}: only "
                f"tunnelling between corners moves them, by {ordered[size - 1]:.2g}. "
                "Nothing decides which corners are filled. Add a small on-site term, "
                "larger than that, which tells the corners apart. Or move fermi above "
                "or below these levels, and pass filling, the particles per cell."
            )


def _warn_if_cell_matters(charges: np.ndarray, rival: np.ndarray) -> None:
    """Warn if keeping unit cells together gives other charges than the tags do."""
    if (change := np.abs(charges - rival).max()) > _SAME_CHARGE:
        warn(
            "The Hamiltonian repeats only after several tags of the lattice, and the "
            "sample does not consist of whole cells. The charges depend on which sites "
            f"form a cell, by about {change:.2g}. Cut whole cells, or pass cell, a "
            "function that returns the indices of a site's cell.",
            AssumptionWarning,
        )


def _check_filling(
    system: System,
    parts: _Parts,
    filling: float,
    surplus: float,
    background: float,
    bulk: float,
) -> None:
    """Refuse a filling that leaves the bulk charged, and warn of charged edges.

    Either way the ``surplus`` of all filled states over the background grows with the
    sample, and with it the charges. A filling anomaly is at most about one particle for
    each corner, or more if these stay on the boundary. The densities ``background`` and
    ``bulk`` are per orbital.

    A filling that is slightly off can hide among these particles. But a cell of an
    insulator holds a whole number, so a fraction must fit better than the nearest whole
    number does, both in the bulk and in all. It does if disorder hides a larger cell.
    """
    corners, size = len(parts.corners), parts.cell_sizes[-1]
    # The nearest whole filling would leave this much more.
    shift = (background - round(background * size) / size) * system.size
    in_bulk = (bulk - background) * system.size  # The surplus, if all were bulk.
    fits_worse = any(abs(left + shift) < abs(left) for left in (surplus, in_bulk))
    is_large = abs(surplus) > corners + _SAME_CHARGE
    is_charged = is_large and in_bulk / surplus > 1 / 2
    if is_charged or (abs(shift) > _SAME_CHARGE and fits_worse):
        raise ValueError(
            f"filling={filling:.9g} disagrees with the filled states, which leave a "
            f"surplus of {surplus:.4g} particles: a cell of {size:g} orbital(s) in the "
            f"bulk holds {bulk * size:.3g}. Change filling or fermi. If that is not "
            "the unit cell, pass cell, a function that returns the indices of a site's "
            "cell."
        )
    if is_large and abs(surplus) > corners * size:
        warn(
            f"The boundary holds a surplus of {surplus:.4g} particles, which is more "
            "than its corners can. So its edges or faces are charged, and the charges "
            "grow with the sample. Move fermi, or change the termination.",
            ValidityWarning,
        )


def _warn_of_fractional_cell(particles: float) -> None:
    """Warn if the cell that was found cannot be the unit cell of an insulator."""
    if abs(particles - round(particles)) > _WHOLE_NUMBER:
        warn(
            f"A cell in the bulk holds {particles:.2f} particles, which is no whole "
            "number. Either the sample is no insulator at this Fermi energy, or "
            "disorder hides a larger unit cell, which the borders between the corners "
            "may cut. Pass cell, a function that gives the indices of a site's cell.",
            ValidityWarning,
        )


def _warn_of_filling_anomaly(
    system: System, parts: _Parts, particles: int, bulk: float, charges: np.ndarray
) -> None:
    """Warn if the charges vanish only because the sample's mean was subtracted.

    A neutral cell of an insulator holds a whole number of particles. If the sample as
    a whole does not, the rest is on its boundary, and symmetry shares it out evenly.
    """
    orbitals, size = np.bincount(parts.outline.cell, system.norbs), parts.cell_sizes[-1]
    if (orbitals != size).any() or np.abs(charges).max() > 10 * _SAME_CHARGE:
        return
    filling = round(bulk * size)
    anomaly = particles - filling * len(orbitals)
    if anomaly and abs(bulk * size - filling) < _WHOLE_NUMBER:
        warn(
            "The corner charges vanish only because the sample's mean density was "
            f"subtracted. A cell in its bulk holds {filling} particle(s), and its "
            f"boundary has a surplus of {anomaly}. Pass filling={filling} to see "
            "this filling anomaly.",
            AssumptionWarning,
        )
