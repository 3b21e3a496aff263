"""Check that the value functions of a template are the same in every cell.

The bulk has the values of the first cell. But in a sample a function gets the actual
sites, so it may hide a step, a wall or a quantum dot anywhere. Each function therefore
passes one of two tests:

1. It gives its value on stand-ins for the sites, which reveal only their families and
   the vector between them. That proves it periodic, and takes one call.
2. It has the same value in many cells: in all that are near, and in ever sparser ones
   out to a million, on both sides. That finds any step or wall, and any dot that is not
   both narrow and far.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import numpy as np
from kwant.builder import Site, Symmetry

from .._checks import listing
from .._tolerances import SATISFIED
from .._types import KwantValue, Params
from ..systems import Wrapper, evaluate, parameter_names, site_name
from ._bulk import Bulk
from ._sample import images_of
from ._templates import unfold

# No sample is longer than this many cells, in practice.
_FARTHEST = 2**20
# The terms of a template share this many calls along each line and in each box. That
# takes about a tenth of a second. However many terms there are, each gets the fewest.
_CALLS, _FEWEST_CALLS = 20_000, 40
# A matrix with this many elements takes as long as another call.
_ELEMENTS_PER_CALL = 200
# The number of cells that are evaluated at once.
_CELLS_AT_ONCE = 200
# Between the axes, boxes of cells are searched with these strides.
_STRIDES = 1, 4, 16
# Positions lose digits far from the origin, so a value may drift by this much per cell.
_DRIFT = 1e-12


class _Term(NamedTuple):
    """A site or a hopping, with its value in samples and its block in the bulk."""

    sites: tuple[Site, ...]
    value: Any
    block: np.ndarray


def check_periodic(
    terms: Sequence[tuple[tuple[Site, ...], KwantValue]],
    bulk: Bulk,
    symmetry: Symmetry,
    unfolded_along: int | None,
    shape: tuple[int, ...] | None,
    passed: set[int],
) -> None:
    """Refuse value functions that make the cells of a sample differ from the bulk.

    Parameters
    ----------
    terms
        The sites and the function of each term to check.
    bulk, symmetry
        The Hamiltonian and the symmetry of their template.
    unfolded_along
        As in `unfold`.
    shape
        The cells that matter, if they are only those of one sample.
    passed
        What has passed the long search before. This call adds to it.
    """
    params, norbs = bulk.params, Counter(bulk.sites)
    usual = np.median(np.abs(bulk.hamiltonian.data))

    def compare(term: _Term, cells: np.ndarray) -> None:
        blocks = _blocks(term, cells, symmetry, params)
        distance = np.abs(cells).sum(axis=1, dtype=float)[:, None, None]
        floor = SATISFIED * bulk.hamiltonian.scale
        drift = _DRIFT * max(usual, np.abs(term.block).max()) * distance
        differs = np.abs(np.abs(blocks) - np.abs(term.block)) > floor + drift
        # A Peierls phase multiplies two coordinates, and so drifts with the square.
        differs |= np.abs(blocks - term.block) > floor + drift * distance
        for cell in cells[differs.any(axis=(1, 2))][:1]:
            raise ValueError(
                f"The value at {listing(map(site_name, term.sites))} changes from cell "
                f"to cell of the template, as in cell ({listing(cell.tolist())}) along "
                "the open period(s). So the model's samples have no "
                "single bulk. For a step, a wall or a dot, build a sample that holds "
                "it, and pass that to kb.Interface or kb.spectrum. If the value "
                "repeats after several cells, span those with kb.Model(..., periods=)."
            )

    nearest, doubtful = _along_lines(np.array([0, 1, 2, 7]), bulk.codim), []
    for sites, value in terms:
        size = norbs[symmetry.to_fd(sites[0])], norbs[symmetry.to_fd(sites[-1])]
        [block] = evaluate(value, tuple([site] for site in sites), params, size)
        term = _Term(sites, unfold(value, len(sites), unfolded_along), block)
        compare(term, nearest)
        if not _ignores_its_cell(term, params):
            doubtful.append(term)
    if not doubtful:
        return

    # A user asks for one momentum after another, so the long search is not repeated.
    key = _fingerprint(doubtful, params, shape)
    cost = sum(1 + term.block.size // _ELEMENTS_PER_CALL for term in doubtful)
    calls = 0 if key in passed else _CALLS // cost
    cells = _cells_to_search(max(calls, _FEWEST_CALLS), bulk.codim)
    if shape is not None:
        cells = np.minimum(np.abs(cells), [min(n - 1, _FARTHEST) for n in shape])
        cells = np.unique(cells, axis=0)
    # Nearer cells come first, so that the error names where a change begins.
    cells = cells[np.argsort(np.abs(cells).sum(axis=1), kind="stable")]
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        for term in doubtful:
            compare(term, cells[start : start + _CELLS_AT_ONCE])
    if key is not None:
        passed.add(key)


# The search


def _cells_to_search(count: int, codim: int) -> np.ndarray:
    """Return about ``count`` cells on each axis, on the diagonal, and in each box."""
    near = count // 4
    far = np.geomspace(near, _FARTHEST, near // 2).round().astype(int)
    distances = np.r_[1:near, far]
    cells = [_along_lines(np.r_[distances, -distances], codim)]
    if codim > 1:
        # Samples begin at cell 0, so most of a box lies on their side.
        side = int(count ** (1 / codim))
        box = np.indices([side] * codim).reshape(codim, -1).T - side // 4
        cells += [stride * box for stride in _STRIDES]
    return np.concatenate(cells)


def _along_lines(distances: np.ndarray, codim: int) -> np.ndarray:
    """Return the cells at these distances along each open period, and their sum."""
    lines = np.unique([*np.eye(codim, dtype=int), [1] * codim], axis=0)
    return np.kron(distances[:, None], lines)


def _blocks(
    term: _Term, cells: np.ndarray, symmetry: Symmetry, params: Params
) -> np.ndarray:
    """Return a term's block in each cell, and NaN where its function has no value.

    A table or a square root describes only some cells. No sample can hold the others,
    so they say nothing against the bulk.
    """
    ends = tuple(images_of(symmetry, site, cells) for site in term.sites)
    blocks = np.full((len(cells), *term.block.shape), np.nan, complex)
    with np.errstate(all="ignore"):
        try:
            blocks[:] = evaluate(term.value, ends, params, term.block.shape)
        except Exception:
            args = [params[name] for name in parameter_names(term.value, len(ends))]
            for i, sites in enumerate(zip(*ends, strict=True)):
                with contextlib.suppress(Exception):
                    blocks[i] = np.reshape(term.value(*sites, *args), term.block.shape)
    return blocks


def _fingerprint(terms: list[_Term], params: Params, shape: object) -> int | None:
    """Hash functions with their parameters and the variables that they read."""
    names = {n for term in terms for n in parameter_names(term.value, len(term.sites))}
    inputs = [term.value for term in terms], [params[n] for n in sorted(names)], shape
    try:
        return hash(cloudpickle.dumps(inputs))
    except Exception:
        return None


# The proof


def _ignores_its_cell(term: _Term, params: Params) -> bool:
    """Whether a function gives its value without knowing where its sites are."""
    ends = tuple([site] for site in term.sites)
    try:
        value = _on_stand_ins(term.value, len(ends))
        [block] = evaluate(value, ends, params, term.block.shape)
    except Exception:
        return False
    return np.allclose(block, term.block, rtol=SATISFIED, atol=0)


def _on_stand_ins(value: Any, arity: int) -> KwantValue:
    """Return a value whose innermost function, the user's, gets stand-ins."""
    if isinstance(value, Wrapper):
        return value.around(_on_stand_ins(value.func, arity))
    return _OnStandIns(value, arity)


class _OnStandIns(Wrapper):
    """A function that is called on a `_Hidden` version of each site."""

    def __call__(self, *args: Any) -> Any:
        denied: list[_Hidden] = []
        sites = (_Hidden(site, denied) for site in args[: self.arity])
        value = self.func(*sites, *args[self.arity :])
        return np.nan if denied else value  # The function may have caught the error.


class _Hidden:
    """Stands in for a site, its position, its tag or one of their components.

    It gives away only what no translation changes: the family of a site, and the
    difference of two like coordinates. Any other use raises an error.
    """

    def __init__(self, value: Any, denied: list[_Hidden], *kind: object) -> None:
        self._value, self._denied, self._kind = value, denied, kind

    family = property(lambda self: self._value.family)
    pos = property(lambda self: _Hidden(self._value.pos, self._denied, "pos"))
    tag = property(lambda self: _Hidden(self._value.tag, self._denied, self.family))

    def __getitem__(self, index: int) -> _Hidden:
        return _Hidden(self._value[index], self._denied, *self._kind, index)

    def __len__(self) -> int:  # Or `numpy.array_equal` would answer by the shape alone.
        return len(self._value)

    def __sub__(self, other: _Hidden) -> Any:
        return self._value - other._value if self._kind == other._kind else self._deny()

    def _deny(self, *args: object) -> NoReturn:
        self._denied.append(self)
        raise TypeError("The function depends on where its sites are.")

    # These work on any object unless they are replaced, or look a site up in a table.
    __eq__ = __hash__ = __bool__ = __repr__ = __index__ = _deny
