"""Read ``r`` off the B sites of a sample."""

from __future__ import annotations

import numpy as np

from .._interference import ROUNDING, along_axes, ratio
from .._numerics import unique_rows
from ._couplings import Couplings


class LocalRatios:
    """What each B orbital between two motifs asks of one motif state.

    Attributes
    ----------
    row, first, second, a, b
        The orbital, and its equation ``a c[first] + b c[second] = 0``. One of
        ``a`` and ``b`` may vanish.
    steps, kind
        The distinct steps from the first motif to the second, and each one's index.
    """

    def __init__(self, couplings: Couplings, values: np.ndarray) -> None:
        felt = couplings.on_B & (values != 0)
        terms = np.bincount(couplings.row, felt)[couplings.row]
        plain = couplings.on_B & (couplings.touched == 2) & (terms > 0)
        pairs = np.flatnonzero(plain | (felt & (terms == 2))).reshape(-1, 2).T
        self.row = couplings.row[pairs[0]]
        self.first, self.second = couplings.motif[pairs]
        self.a, self.b = values[pairs]
        self.cells = couplings.motifs.cells
        self.steps, self.kind = unique_rows(
            self.cells[self.second] - self.cells[self.first]
        )

    def of(self, support: np.ndarray) -> tuple[complex, ...] | None:
        """Return ``r`` of a state on the given motifs, or None if it is not geometric.

        Along an axis on which the state is one cell thick, ``r`` is what the
        adjoining B sites ask for, or else what the rest of the sample does.
        """
        inside = np.zeros(len(self.cells), bool)
        inside[support] = True
        first, second = inside[self.first], inside[self.second]
        ratios, agree = self._by_step(first & second)
        r = along_axes(ratios, self.cells.shape[1]) if agree else None
        for rows in (first | second, np.ones_like(first)):
            if r is None or not np.isnan(r).any():
                break
            if wider := along_axes(self._by_step(rows)[0], len(r)):
                r = tuple(np.where(np.isnan(r), wider, r).tolist())
        return r

    def _by_step(self, rows: np.ndarray) -> tuple[dict[tuple[int, ...], complex], bool]:
        """Return the ratio of each step whose rows agree, and whether all do."""
        ratios, agree = {}, True
        for kind in np.unique(self.kind[rows]):
            mine = rows & (self.kind == kind)
            z = ratio(self.a[mine], self.b[mine], 10 * ROUNDING)
            if z is None:
                agree = False
            else:
                ratios[tuple(self.steps[kind].tolist())] = z
        return ratios, agree
