"""The true unit cell of a sample whose Hamiltonian repeats only after several tags.

People often write a Rice-Mele chain, a Kekulé pattern or the BBH model on a plain
lattice, with values that alternate. The tags then count something smaller than the
cell. A border drawn between two tags may cut through a dimer, which changes a corner
charge by any amount. The cell is recovered in two steps.

1. The periods. For each kind of term, such as the hoppings along x, the mean square
   difference ``D(t) = <(v(x + t) - v(x))²>`` is found for all translations ``t`` at
   once, by FFT. A period is a ``t`` at which ``D`` vanishes or, with disorder or a
   gate on top, is far below its value for one tag.
2. The sites that belong together. The periods do not tell whether a cell is the strong
   bond or the weak one. The boundary does: the sample consists of whole cells for at
   most one choice.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from kwant.builder import Site

from .._numerics import unique_rows
from ..systems import Hamiltonian, System, site_name
from ._sample import Sample

#: A function that returns the indices of the unit cell of a site.
CellOf: TypeAlias = Callable[[Site], int | Sequence[int]]

# The periods are read from about this many cells in the middle of the sample, and from
# so many of the strongest kinds of term.
_WINDOW, _TERM_KINDS = 4096, 30
# A translation must overlap the sample in this fraction of its terms, or nearly two
# periods. Otherwise two equal edges would pass for a repetition.
_OVERLAP = 0.45
# Values that differ by less than this fraction are equal. D is good to about 1e-15, so
# the same number serves for D against its value for one tag.
_EQUAL_VALUES = 1e-10
# With disorder, the most that D may keep of its value for one tag.
_NEARLY_EQUAL = 0.3
# At its periods, D must be this many times smaller than at any other translation.
_CONTRAST = 3
# A sample still consists of whole cells if it lacks this fraction of their sites.
_VACANCIES = 0.02


class TrueCells(NamedTuple):
    """The unit cells of a sample, as its Hamiltonian and its boundary define them.

    Attributes
    ----------
    cells, slots
        The cell of each site (row), and a number for its place within that cell.
    periods
        The steps (rows) from one cell to the next, in tags of the lattice.
    is_whole
        Whether the sample consists of whole cells. If it does not, ``cells`` is one
        of several choices that are equally good.
    """

    cells: np.ndarray
    slots: np.ndarray
    periods: np.ndarray
    is_whole: bool

    @property
    def tags(self) -> int:
        """How many tags of the lattice a cell spans."""
        return round(abs(np.linalg.det(self.periods)))


def true_cells(system: System, h: Hamiltonian, sample: Sample) -> TrueCells | None:
    """Find the unit cells of a sample, or return None if they are just its tags."""
    cells = sample.cells[:, sample.open] if system.periodic else sample.cells
    wide = np.flatnonzero(np.ptp(cells, axis=0))
    if sample.has_A or sample.is_amorphous or not sample.on_lattice.all():
        return None
    if not 0 < len(wide) <= 3:
        return None
    sublattice = unique_rows(np.c_[sample.family_index, sample.rest])[1]
    periods = np.eye(cells.shape[1], dtype=int)
    periods[np.ix_(wide, wide)] = _periods(system, h, cells[:, wide], sublattice)

    found = _tiled(cells, sublattice, periods)
    if found.tags == 1:
        # The tags have the right periods, but the sites of a cell may differ in them.
        is_staggered = found.is_whole and (found.cells != cells).any()
        return found if is_staggered and not sample.frame else None
    if not found.is_whole:
        # No box holds whole cells of a checkerboard, but it may hold blocks of 2 × 2.
        inverse = np.rint(found.tags * np.linalg.inv(periods)).astype(int)
        multiples = found.tags // np.gcd.reduce(inverse, axis=1, initial=found.tags)
        blocks = _tiled(cells, sublattice, np.diag(multiples))
        if blocks.is_whole:
            return blocks
    return found


def given_cells(cell: object, sites: Sequence[Site]) -> np.ndarray:
    """Return the indices (rows) that the user's function gives to the sites."""
    if not callable(cell):
        raise TypeError(
            "cell must be a function that returns the indices of a site's unit cell, "
            f"such as lambda site: site.tag[0] // 2, not {cell!r}."
        )
    rows: list[list[int]] = []
    for site in sites:
        index = cell(site)
        try:
            rows.append([operator.index(n) for n in np.ravel(index)])
        except (TypeError, ValueError):
            rows.append([])
        if not 0 < len(rows[-1]) == len(rows[0]):
            raise ValueError(
                "cell must return integers, equally many for every site, but for "
                f"{site_name(site)} it returns {index!r}."
            )
    return np.array(rows)


def _tiled(cells: np.ndarray, sublattice: np.ndarray, periods: np.ndarray) -> TrueCells:
    """Group the sites into cells with these periods, as whole as the boundary allows.

    In a sample of whole cells, the sites of each slot form the same set, up to a
    shift. That shift is the difference of their means.
    """
    index = np.floor(cells @ np.linalg.inv(periods) + 1e-9).astype(int)
    kinds, slots = unique_rows(np.c_[sublattice, cells - index @ periods])
    means = (
        np.transpose([np.bincount(slots, x) for x in index.T])
        / np.c_[np.bincount(slots)]
    )
    offsets = means - means[0]
    shifts = np.rint(offsets).astype(int)
    # Families that cover different parts of a sample are not one cell.
    shifts[np.abs(shifts).max(axis=1) > 2] = 0
    index -= shifts[slots]
    missing = len(unique_rows(index)[0]) * len(kinds) - len(cells)
    is_whole = missing <= _VACANCIES * len(cells) and abs(offsets - shifts).max() < 0.25
    return TrueCells(index, slots, periods, bool(is_whole))


def _periods(
    system: System, h: Hamiltonian, cells: np.ndarray, sublattice: np.ndarray
) -> np.ndarray:
    """Return the shortest translations (rows) that all patterns in ``h`` share."""
    steps, is_period = None, np.array(True)
    for values, present in _term_grids(system, h, cells, sublattice):
        if np.ptp(values[present]) <= _EQUAL_VALUES * np.abs(values[present]).max():
            continue
        all_steps, mismatch = _mismatch(values, present)
        own = _own_periods(all_steps, mismatch, int(present.sum()))
        # A kind of term that has no pattern, such as plain disorder, has no say.
        if own is not None:
            steps, is_period = all_steps, is_period & _in_lattice(all_steps, own)
    basis = None if steps is None else _shortest_basis(steps[is_period])
    return np.eye(cells.shape[1], dtype=int) if basis is None else basis


def _term_grids(
    system: System, h: Hamiltonian, cells: np.ndarray, sublattice: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each kind of term as a number for each cell, and where both its sites are.

    A kind is a pair of sublattices and the step between them. A bond that is missing
    between two sites counts as zero.
    """
    dim = cells.shape[1]
    middle = cells[np.abs(cells - cells.mean(axis=0)).sum(axis=1).argmin()]
    is_near = np.abs(cells - middle).max(axis=1) <= _WINDOW ** (1 / dim) / 2
    cells = cells - cells[is_near].min(axis=0)
    occupied = np.zeros((sublattice.max() + 1, *cells[is_near].max(axis=0) + 1), bool)
    occupied[(sublattice[is_near], *cells[is_near].T)] = True

    site = np.repeat(np.arange(len(cells)), system.norbs)
    orbital = np.arange(system.size) - system.layout.offsets[site]
    kept = (is_near[site[h.rows]] & is_near[site[h.cols]]) & (h.data != 0)
    if not kept.any():
        return
    rows, cols, data = h.rows[kept], h.cols[kept], h.data[kept]
    tails, heads = site[rows], site[cols]
    # An irregular sum turns each block into one number. The phases of hoppings depend
    # on the gauge, so only their sizes count.
    is_onsite = (tails == heads) & ~h.shifts[kept].any(axis=1)
    numbers = np.where(is_onsite, data.real + data.imag / 3, np.abs(data))
    numbers = numbers * np.sqrt(1 + orbital[rows] + np.pi * orbital[cols])
    kinds, kind = unique_rows(
        np.c_[sublattice[tails], sublattice[heads], cells[heads] - cells[tails]]
    )
    # Hermiticity makes half of the kinds redundant. On-site terms come first.
    strength = np.bincount(kind, np.abs(numbers), len(kinds))
    strength[kind[is_onsite]] = np.inf
    for i in np.argsort(-strength, kind="stable")[: 2 * _TERM_KINDS]:
        first, second, *step = kinds[i].tolist()
        if (second, *step) < (first, *[0] * dim):
            continue
        values = np.zeros(occupied.shape[1:])
        np.add.at(values, tuple(cells[tails[kind == i]].T), numbers[kind == i])
        starts = np.argwhere(occupied[second]) - step
        starts = starts[((starts >= 0) & (starts < values.shape)).all(axis=1)]
        present = np.zeros(values.shape, bool)
        present[tuple(starts.T)] = True
        yield values, present & occupied[first]


def _mismatch(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all translations (rows), and ``D`` for each, relative to that of one tag.

    It is NaN where a translation overlaps the sample too little.
    """
    values = present * (values - values[present].mean())
    values /= np.abs(values).max()
    # Expanding the square leaves three correlations. Padding keeps them from wrapping.
    shape, axes = [2 * n for n in values.shape], range(values.ndim)
    ones, linear, square = (
        np.fft.rfftn(each, shape, axes) for each in (present, values, values**2)
    )
    pairs = np.fft.irfftn(np.abs(ones) ** 2, shape, axes).ravel()
    total = 2 * ((ones.conj() * square).real - np.abs(linear) ** 2)
    mismatch = np.fft.irfftn(total, shape, axes).ravel() / np.maximum(pairs, 1)
    mismatch[pairs < _OVERLAP * present.sum()] = np.nan

    steps = np.indices(shape).reshape(values.ndim, -1).T
    steps = (steps + values.shape) % shape - values.shape
    one_tag = mismatch[np.abs(steps).sum(axis=1) == 1]
    if np.isnan(one_tag).all():  # The sites leave gaps. Compare with unrelated values.
        one_tag = 2 * np.mean(values[present] ** 2)
    return steps, mismatch / max(np.nanmax(one_tag), _EQUAL_VALUES)


def _own_periods(
    steps: np.ndarray, mismatch: np.ndarray, terms: int
) -> np.ndarray | None:
    """Return the periods of one kind of term, if they span more than one tag."""
    # Among few terms, plain disorder may repeat roughly by chance.
    roughly = min(_NEARLY_EQUAL, np.exp(-10 / np.sqrt(terms)))
    for tolerance in _EQUAL_VALUES, roughly:
        basis = _shortest_basis(steps[mismatch < tolerance])
        if basis is None or abs(np.linalg.det(basis)) < 1.5:
            continue
        # Some translations miss a defect in a corner, but they form no lattice. Those
        # that noise has put just under the tolerance may, but they do not stand out.
        short = ~np.isnan(mismatch) & (np.abs(steps) <= np.abs(basis).max()).all(axis=1)
        is_period = _in_lattice(steps, basis)
        worst = mismatch[short & is_period].max()
        others = mismatch[short & ~is_period].min(initial=np.inf)
        if worst < tolerance <= others and _CONTRAST * worst < others:
            return basis
    return None


def _shortest_basis(steps: np.ndarray) -> np.ndarray | None:
    """Return the shortest independent steps, or None if they span too few directions.

    In up to three dimensions these are a basis of the lattice that holds the steps.
    Each is put in the place of the axis that it is closest to.
    """
    dim = steps.shape[1]
    steps = steps[np.argsort((steps**2).sum(axis=1), kind="stable")]
    basis = steps[:0]
    for _ in range(dim):
        across = steps - steps @ np.linalg.pinv(basis) @ basis if len(basis) else steps
        is_new = np.abs(across).max(axis=1) > 1e-6
        if not is_new.any():
            return None
        basis = np.r_[basis, steps[is_new][:1]]
    orders = (basis[list(order)] for order in itertools.permutations(range(dim)))
    basis = max(orders, key=lambda rows: np.abs(rows.diagonal()).prod())
    return basis * np.sign(basis.diagonal())[:, None]


def _in_lattice(steps: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Mark the steps that are whole combinations of the rows of ``basis``."""
    counts = steps @ np.linalg.inv(basis)
    return np.abs(counts - np.rint(counts)).max(axis=1) < 1e-6
