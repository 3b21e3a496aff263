"""Evaluate the terms of one kind in a system, and keep them while they stand."""

from __future__ import annotations

import numbers
import warnings
from typing import TYPE_CHECKING

import numpy as np
from kwant.builder import Site

from .._checks import ParameterError, listing
from .._types import Params
from ._edits import Edited
from ._families import site_name
from ._graph import Values, translated
from ._values import (
    BlockShapeError,
    Ends,
    as_matrix,
    evaluate,
    is_foreign,
    is_uniform,
    parameter_names,
    stack,
)

if TYPE_CHECKING:
    from ._system import System

# A function that picks among few values may well repeat itself. So it is called this
# often more on the terms with the rarest values.
_REPEATS, _RAREST = 24, 4
# Of a larger system, only this many other terms are evaluated again.
_SAMPLE = 5000


class Terms:
    """On-site terms or hoppings of one shape: constants, or one function."""

    def __init__(
        self, system: System, values: Values, ends: np.ndarray, shifts: np.ndarray
    ) -> None:
        self.layout, self.symmetry = system.layout, system.symmetry
        self.values, self.ends, self.shifts = values, ends, shifts
        self.is_onsite = ends.shape[1] == 1
        self.shape = int(system.norbs[ends[0, 0]]), int(system.norbs[ends[0, -1]])
        self.names = parameter_names(values.distinct[0], ends.shape[1])
        self.is_skewed = self.is_random = False
        self._tried: set[tuple[bool, ...]] = set()
        self._sites: Ends = ()
        self._last: tuple[list[object], np.ndarray] | None = None

    def pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, column and shift of each of the `elements`."""
        inner_rows, inner_cols = np.indices(self.shape).reshape(2, -1)
        first = self.layout.offsets[self.ends]
        rows = (first[:, :1] + inner_rows).ravel()
        cols = (first[:, -1:] + inner_cols).ravel()
        shifts = np.repeat(self.shifts, len(inner_rows), axis=0)
        if self.is_onsite:
            return rows, cols, shifts
        return np.r_[rows, cols], np.r_[cols, rows], np.concatenate([shifts, -shifts])

    def elements(self, params: Params) -> np.ndarray:
        """Return the matrix elements, followed for hoppings by their conjugates."""
        args = [params[name] for name in self.names]
        if self._last and all(map(_same_number, args, self._last[0])):
            return self._last[1]
        blocks = self._blocks(params)
        if not np.isfinite(blocks).all():
            index = int(np.argmin(np.isfinite(blocks).all(axis=(1, 2))))
            used = listing(f"{name}={params[name]!r}" for name in self.names)
            raise ValueError(
                f"The {self.describe(index)} contains NaN or infinity (its "
                f"parameters: {used}). All values must be finite."
            )
        if self.is_onsite:
            skew = np.abs(blocks - blocks.conj().swapaxes(1, 2))
            self.is_skewed = bool((skew > 1e-15 * np.abs(blocks)).any())
        self._notice_random(blocks, params)
        data = blocks.repeat(len(self.ends) // len(blocks), axis=0).ravel()
        if not self.is_onsite:
            data = np.concatenate([data, data.conj()])
        self._last = None if self.is_random else (args, data)
        return data

    def describe(self, index: int) -> str:
        """Name one term in a message."""
        sites = self._sites_of(index)
        if self.is_onsite:
            return f"on-site value of {site_name(sites[0])}"
        return f"hopping between {site_name(sites[0])} and {site_name(sites[1])}"

    def _notice_random(self, blocks: np.ndarray, params: Params) -> None:
        """Warn once if a user's function does not give the same ``blocks`` again."""
        if self.is_random or not is_foreign(self.values.distinct[0]):
            return
        # A strength of zero would hide it, so each choice of zeros has its own trial.
        zeros = tuple(_is_zero(params[name]) for name in self.names)
        if zeros in self._tried:
            return
        self._tried.add(zeros)
        if (index := self._unsteady(blocks, params)) is not None:
            self.is_random = True
            warnings.warn(
                f"The {self.describe(index)} comes from a function that gives another "
                "number at each call, so this result is for random samples that "
                "cannot be drawn again. Make it depend on its arguments alone, with "
                "kwant.digest.uniform(site.tag, salt) or kb.add_disorder.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _unsteady(self, blocks: np.ndarray, params: Params) -> int | None:
        """Return a term whose value changes when it is evaluated again."""
        value, which = self.values.distinct[0], np.zeros(1, int)
        # One call tells about a function that does not see the sites.
        core = value
        if isinstance(value, Edited) and not any(e.is_foreign for e in value.edits):
            core = value.base
        if not is_uniform(core):
            sums = blocks.sum(axis=(1, 2))
            _, first, counts = np.unique(sums, return_index=True, return_counts=True)
            rare = first[np.argsort(counts, kind="stable")[:_RAREST]]
            sample = np.random.default_rng(0).permutation(len(blocks))[:_SAMPLE]
            which = np.r_[np.sort(sample), rare.repeat(_REPEATS)]
        ends = tuple([sites[i] for i in which.tolist()] for sites in self._sites)
        try:
            again = evaluate(value, ends, params, self.shape)
        except Exception:  # It worked before, so it has used something up.
            return 0
        size = np.abs(blocks[which]).max(axis=(1, 2))
        same = np.abs(again - blocks[which]).max(axis=(1, 2)) <= 1e-13 * size
        return None if same.all() else int(which[same.argmin()])

    def _sites_of(self, index: int) -> list[Site]:
        sites = [self.layout.sites[i] for i in self.ends[index]]
        if self.shifts.shape[1]:
            sites[-1] = translated(
                self.symmetry, self.shifts[index].tolist(), sites[-1]
            )
        return sites

    def _arguments(self, count: int) -> Ends:
        if self.shifts.any():
            return tuple(zip(*map(self._sites_of, range(count)), strict=True))
        sites = self.layout.sites
        return tuple([sites[i] for i in end] for end in self.ends[:count].T.tolist())

    def _blocks(self, params: Params) -> np.ndarray:
        value = self.values.distinct[0]
        try:
            if not callable(value):
                return stack(self.values.distinct, self.shape)[self.values.which]
            if not self._sites:
                count = 1 if is_uniform(value) else len(self.ends)
                self._sites = self._arguments(count)
            return evaluate(value, self._sites, params, self.shape)
        except TypeError as error:
            odd = [n for n in self.names if not isinstance(params[n], numbers.Number)]
            if not odd:
                raise
            given = listing(f"{name}={params[name]!r:.40}" for name in odd)
            raise ParameterError(
                f"The {self.describe(0)} cannot be evaluated with {given}: {error}. "
                "Should that be a number?"
            ) from error
        except BlockShapeError as error:
            index, matrix = error.index, as_matrix(error.value)
            if not callable(value):
                index = int(np.argmax(self.values.which == index))
            found = repr(error.value) if matrix is None else f"of shape {matrix.shape}"
            raise ValueError(
                f"The {self.describe(index)} is {found}, but the number of orbitals "
                f"calls for a numeric matrix of shape {self.shape}."
            ) from None


def _is_zero(value: object) -> bool:
    return isinstance(value, numbers.Number) and value == 0


def _same_number(a: object, b: object) -> bool:
    return isinstance(a, numbers.Number) and type(a) is type(b) and a == b
