"""Make a periodic Kwant builder of a crystal that Wannier90 has computed.

Wannier90 gives the Hamiltonian as blocks ``<0|H|R>`` between the orbitals of two cells,
so that ``H(k) = Σ_R <0|H|R> exp(i k·R)``. That is this package's convention too. The
blocks are read by `_wannier90_files`. Here the weak ones are dropped, a layer is taken
out of its vacuum, and the orbitals are shared among sites.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import kwant
import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_positive, as_real, suggests_keywords, whole
from .._numerics import FourierSeries, generic_points
from .._warnings import AssumptionWarning, warn
from ..systems import WannierSites
from ._blocks import compact
from ._templates import Hopping, add_hoppings
from ._wannier90_files import (
    conjugate_blocks,
    read_centres,
    read_hamiltonian,
    read_unit_cell,
    summed,
    translates_centres,
    with_wsvec,
)
from ._wannier90_paths import Source, find

# Hoppings across the vacuum are noise of the fit if they are this small against the
# largest hopping. That is a few meV at most, while real layers couple by tens or more.
_NOISE_OF_FIT = 1e-3
# The effect of a cutoff on the bands is measured at this many random momenta.
_TRIAL_MOMENTA = 50


@suggests_keywords
def read_wannier90(
    path: str | os.PathLike[str],
    *,
    vectors: ArrayLike | None = None,
    positions: ArrayLike | str | os.PathLike[str] | None = None,
    dim: int = 3,
    cutoff: float | None = None,
) -> kwant.Builder:
    """Read the Hamiltonian of a crystal from a file of Wannier90's.

    Parameters
    ----------
    path : str or path
        The file ``seedname_hr.dat``, also in WannierTools' sparse format, or
        ``seedname_tb.dat``. It may be compressed with gzip, xz or bzip2, or be in a
        tar or zip archive. If ``seedname_wsvec.dat`` lies beside it, each hopping goes
        to the nearest images of its orbital, as in Wannier90's own bands.
    vectors : array, optional
        The lattice vectors, as rows. By default they are read from the ``_tb.dat`` or
        from ``seedname.win``, in ångströms. Without either they are unit vectors, and
        you get a warning.
    positions : array, str or path, optional
        The Cartesian position of each orbital, in the unit of ``vectors``. Or a file
        ``seedname_centres.xyz`` or ``seedname_tb.dat``, for its Wannier centres.
        Orbitals with equal positions share a site. By default all are on one site, at
        the origin. Only with several sites can a `Model` end inside the cell.
    dim : int
        The number of periodic directions. ``dim=2`` reads a layer in the plane of the
        first two vectors, and ``dim=1`` a wire along the first. Hoppings across the
        vacuum must be below a thousandth of the largest hopping. They are summed, as
        at zero momentum.
    cutoff : float, optional
        Drop the hoppings to each cell for which all are smaller than this energy. A
        warning says what was dropped, and how far that moves the bands.

    Returns
    -------
    crystal : kwant.Builder
        A periodic builder, with energies in the unit of the file, usually eV. Its
        families are ``"W0"``, ``"W1"``, ... in the order of their first orbital. The
        attribute ``orbitals`` of each lists its orbitals in the file, counted from 0.

    Raises
    ------
    ValueError
        If a file is cut short, too large, not Hermitian or otherwise damaged. The
        message names the file and the line.

    Notes
    -----
    Hoppings over ``n`` cells make a layer of ``n`` cells the unit of work, both for
    boundary states and in the leads of a device. The time grows as ``n³``.

    Examples
    --------
    A chain with one orbital, and the hopping -1:

    >>> import pathlib, tempfile
    >>> rows = ["a chain", "1", "2", "1 1", "1 0 0 1 1 -1 0", "-1 0 0 1 1 -1 0"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "chain_hr.dat")
    ...     _ = path.write_text("\\n".join(rows))
    ...     chain = kb.read_wannier90(path, vectors=[[2.5]], dim=1)
    >>> kb.Model(chain, codim=1).bloch(0).real.tolist()
    [[-2.0]]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    if whole(dim) not in (1, 2, 3):
        raise ValueError(f"dim must be 1, 2 or 3, not {dim!r}.")
    source, dim = find(Path(path), "_hr", "_tb"), int(dim)

    crystal = read_hamiltonian(source)
    hoppings = _with_nearest_images(crystal.hoppings, source)
    # What is left of an asymmetry is the rounding of the last digit.
    hoppings = FourierSeries(
        hoppings.shifts, (hoppings.matrices + conjugate_blocks(hoppings)) / 2
    )
    if cutoff is not None and not np.array_equal(cutoff, 0):
        hoppings = _without_weak_cells(hoppings, as_positive("cutoff", cutoff), source)

    periods = _as_vectors(crystal.vectors if vectors is None else vectors, dim, source)
    if isinstance(positions, str | os.PathLike):
        is_read = Path(positions) == source.path and crystal.centres is not None
        positions = crystal.centres if is_read else _centres(Path(positions))
    size = hoppings.matrices.shape[1]
    moves = np.zeros((size, 0))
    if dim < 3:
        hoppings, moves = _out_of_vacuum(hoppings, dim, source)
    return _builder(hoppings, *_geometry(periods, positions, moves, dim))


def _with_nearest_images(hoppings: FourierSeries, path: Source) -> FourierSeries:
    """Apply the file ``_wsvec.dat`` that belongs to a Hamiltonian, if there is one.

    A suffix marks a Hamiltonian that was changed after the run, usually symmetrized.
    The images of the original need not suit it.
    """
    if wsvec := path.beside(f"_wsvec.dat{path.suffix}"):
        return with_wsvec(hoppings, wsvec)
    if wsvec := path.beside("_wsvec.dat"):
        warn(
            f"{wsvec.name} is not used, since {path.name} has a suffix that it lacks. "
            "If the two belong together, give them the same suffix.",
            AssumptionWarning,
        )
    return hoppings


# Fewer hoppings


def _without_weak_cells(
    hoppings: FourierSeries, cutoff: float, path: Source
) -> FourierSeries:
    """Drop the blocks that have no element as large as ``cutoff``, and report them.

    It is the range that costs time, so there is no gain in dropping parts of a block.
    """
    cells, blocks = hoppings.shifts, hoppings.matrices
    is_weak = (np.abs(blocks).max(axis=(1, 2)) < cutoff) & cells.any(axis=1)
    kept = FourierSeries(cells[~is_weak], blocks[~is_weak])
    if not blocks[is_weak].any():
        return kept

    momenta = generic_points(_TRIAL_MOMENTA, 3)
    before, after = (np.linalg.eigvalsh(h.at(momenta)) for h in (hoppings, kept))
    # By Weyl's inequality, no level of any sample moves by more than this.
    bound = np.linalg.norm(blocks[is_weak], 2, axis=(1, 2)).sum()
    ranges = [tuple(h.reach.tolist()) for h in (hoppings, kept)]
    warn(
        f"cutoff={cutoff:g} drops the hoppings to {is_weak.sum()} of the {len(cells)} "
        f"cells in {path.name}, and their range goes from {ranges[0]} to {ranges[1]} "
        f"cells. The bands move by up to {np.abs(after - before).max():.2g} at "
        f"{_TRIAL_MOMENTA} trial momenta, and no level can move by more than "
        f"{bound:.2g}.",
        AssumptionWarning,
    )
    return kept


def _out_of_vacuum(
    hoppings: FourierSeries, dim: int, path: Source
) -> tuple[FourierSeries, np.ndarray]:
    """Return a layer or a wire without its images, if it does not couple to them.

    A layer may lie across the border of the cell. So the orbitals are first moved
    into one image of it, and these moves along the last vectors are returned too.
    """
    cells, blocks = hoppings.shifts, hoppings.matrices
    size = blocks.shape[1]
    which, m, n = np.indices(blocks.shape).reshape(3, -1)
    moves = _joining_moves(hoppings, dim)
    is_across = (cells[which, dim:] + moves[m] - moves[n]).any(axis=1)
    is_hopping = (m != n) | cells[which].any(axis=1)
    sizes = np.abs(blocks).ravel()
    across, largest = sizes[is_across].max(initial=0), sizes[is_hopping].max(initial=0)
    if across > _NOISE_OF_FIT * largest:
        kind = "layer in the plane of the first two vectors"
        if dim == 1:
            kind = "wire along the first vector"
        raise ValueError(
            f"{path} holds no {kind}: its hoppings across the vacuum reach "
            f"{across:.2g}, and its largest hopping is {largest:.2g}. Leave dim out to "
            "keep them, or pass a cutoff above them to drop them."
        )
    if not len(cells):
        return FourierSeries(cells[:, :dim], blocks), moves
    return summed(cells[which, :dim], m, n, blocks.ravel(), size), moves


def _joining_moves(hoppings: FourierSeries, dim: int) -> np.ndarray:
    """Return the cell across the vacuum in which each orbital is nearest to the first.

    The orbitals are joined along their strongest hoppings, by Prim's algorithm for a
    spanning tree.
    """
    cells, blocks = hoppings.shifts, hoppings.matrices
    size = blocks.shape[1]
    moves, joined = np.zeros((size, 3 - dim), int), np.arange(size) == 0
    strongest = np.abs(blocks).max(axis=0, initial=0)
    while cells[:, dim:].any() and not joined.all():
        links = np.where(np.outer(joined, ~joined), strongest, -1)
        m, n = np.unravel_index(links.argmax(), links.shape)
        if strongest[m, n]:
            moves[n] = moves[m] + cells[np.abs(blocks[:, m, n]).argmax(), dim:]
        joined[n] = True
    return moves


# Sites


def _as_vectors(vectors: ArrayLike | None, dim: int, path: Source) -> np.ndarray:
    """Return the lattice vectors: the user's, or else those of the input file."""
    if vectors is None and (win := path.beside(".win")):
        vectors = read_unit_cell(win)
    if vectors is None:
        warn(
            "No .win file with a block unit_cell_cart and the same seed name lies "
            f"beside {path.name}, so the lattice vectors are taken to be unit vectors. "
            "Energies are right, but lengths and angles are not. Pass vectors= to set "
            "them.",
            AssumptionWarning,
        )
        return np.eye(3)
    rows = np.atleast_2d(as_real("vectors", vectors))
    fits = rows.ndim == 2 and len(rows) in (dim, 3) and rows.shape[1] <= 3
    if not fits or np.linalg.matrix_rank(rows) < len(rows):
        raise ValueError(
            f"vectors must hold {dim} independent lattice vector(s) as rows, not "
            f"{vectors!r}. For a layer, pass dim=2."
        )
    return rows


def _centres(path: Path) -> np.ndarray:
    """Return the Wannier centres in a file, and warn if they have been translated."""
    source = find(path, ".xyz", "_tb")
    centres, win = read_centres(source), source.beside(".win")
    if ".xyz" in source.name.lower() and win and translates_centres(win):
        warn(
            f"{win.name} sets translate_home_cell, which moves the centres in "
            f"{source.name} by lattice vectors, but not their hoppings. A cut by "
            "offset= may then be wrong. A file _tb.dat has the true centres.",
            AssumptionWarning,
        )
    return centres


def _geometry(
    vectors: np.ndarray, positions: ArrayLike | None, moves: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the periods and the orbitals' positions, with equally many components."""
    size = len(moves)
    given = np.zeros((size, dim))
    if positions is not None:
        given = as_real("positions", positions)
        given = given[:, None] if given.ndim == dim == 1 else given
    if given.ndim != 2 or len(given) != size or not dim <= given.shape[1] <= 3:
        raise ValueError(
            "positions must have a row of Cartesian coordinates for each of the "
            f"{size} orbital(s), but its shape is {given.shape}."
        )
    # A flat layer lives in the plane, unless its positions have a third component.
    used = max(given.shape[1], np.flatnonzero(vectors[:dim].any(axis=0))[-1] + 1)
    vectors, given = (
        np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (vectors, given)
    )
    if positions is not None and len(vectors) == 3:
        given = given + moves @ vectors[dim:]
    return vectors[:dim, :used], given[:, :used] + 0.0


def _builder(
    hoppings: FourierSeries, periods: np.ndarray, positions: np.ndarray
) -> kwant.Builder:
    """Return a builder with one site for each distinct position."""
    orbitals: dict[tuple[float, ...], list[int]] = {}
    for orbital, position in enumerate(positions.tolist()):
        orbitals.setdefault(tuple(position), []).append(orbital)
    families = []
    for i, (position, own) in enumerate(orbitals.items()):
        # Kwant sorts families by their text. The number keeps the order of the file.
        text = f"<Wannier site {i:05} {periods.tolist()} {position} {len(own)}>"
        families.append(WannierSites(periods, np.array(position), text, f"W{i}", own))

    # With the orbitals sorted by site, each value is a slice of a block.
    order = np.concatenate(list(orbitals.values()))
    blocks = hoppings.matrices[:, order][:, :, order]
    starts = np.cumsum([0, *map(len, orbitals.values())])
    own_rows = list(map(slice, starts[:-1], starts[1:]))
    by_cell = dict(zip(map(tuple, hoppings.shifts.tolist()), blocks, strict=True))
    here = (0,) * len(periods)
    within = by_cell.setdefault(here, np.zeros((len(order),) * 2))

    crystal = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    sites = [family(*here) for family in families]
    for site, rows in zip(sites, own_rows, strict=True):
        crystal[site] = compact(within[rows, rows])

    def bonds() -> Iterator[Hopping]:
        for cell, block in by_cell.items():
            if cell < here:  # Kwant implies the conjugates.
                continue
            is_bond = np.logical_or.reduceat(block != 0, starts[:-1], axis=0)
            is_bond = np.logical_or.reduceat(is_bond, starts[:-1], axis=1)
            heads = [family(*cell) for family in families]
            rows, cols = np.nonzero(is_bond if cell > here else np.triu(is_bond, 1))
            ends = list(zip(rows.tolist(), cols.tolist(), strict=True))
            if len(sites) == len(block):  # All values are numbers, and there are many.
                values = [z if z.imag else z.real for z in block[rows, cols].tolist()]
            else:
                values = [compact(block[own_rows[i], own_rows[j]]) for i, j in ends]
            yield from zip([(sites[i], heads[j]) for i, j in ends], values, strict=True)

    add_hoppings(crystal, bonds())
    return crystal
