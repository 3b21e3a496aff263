"""The period of the wire that an evaluated lead was made from."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..geometry import Period, wire_period
from ..systems import read_graph
from ._leads import BuilderLead, orbitals_of

# Relative to each element or to the hopping, what rounding leaves of a difference.
_EQUAL = 1e-11


def own_period(lead: BuilderLead, count: int | None = None) -> Period:
    """Return the `wire_period` of a lead, checked on its Hamiltonian."""
    return wire_period(read_graph(lead.lead), count, lambda each: _keeps(each, lead))


def orbital_images(period: Period, lead: BuilderLead) -> tuple[np.ndarray, np.ndarray]:
    """Return the image of each orbital under a period, and the cell that it is in."""
    images, cells = period.images()
    system = lead.system
    return orbitals_of(system.layout.offsets, images), np.repeat(cells, system.norbs)


def _keeps(period: Period, lead: BuilderLead) -> bool:
    """Whether a translation leaves the Hamiltonian as it is."""
    assert lead.hamiltonian
    h, (images, cells) = lead.hamiltonian, orbital_images(period, lead)

    def by_cell(
        rows: np.ndarray, cols: np.ndarray, shifts: np.ndarray
    ) -> sparse.csr_array:
        places = rows, (shifts + 2) * h.size + cols
        return sparse.csr_array((h.data, places), (h.size, 5 * h.size))

    shifts = h.shifts[:, 0]
    before = by_cell(h.rows, h.cols, shifts)
    shifts = shifts + cells[h.cols] - cells[h.rows]
    after = by_cell(images[h.rows], images[h.cols], shifts)
    excess = abs(after - before) - _EQUAL * abs(before)
    return bool(excess.max() <= _EQUAL * lead.unit)
