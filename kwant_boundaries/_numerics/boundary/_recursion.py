"""The Green's function of a finite region between leads, for ``Im E > 0``.

This is the recursive method. Let ``g_i`` belong to the system that is cut off behind
the slice ``i``, and let ``j = i + 1``. Then

    g_j = 1 / (E - H_jj - H_ji g_i H_ij),    G_i = g_i + g_i H_ij G_j H_ji g_i.

The first recursion starts at a lead. The second runs back from the far end, and stops
at the last slice that is asked for. A lead enters by its reflection matrix, as in
`HalfSpace.green_by_reflection`. All arrays are stacks over momenta and energies.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._graphs import pattern
from .._series import dagger
from ._half_space import HalfSpace
from ._inertia import Tridiagonal

# Narrower slices would only add calls of NumPy.
_STACKED_SLICE = 6
# The ``g`` of all slices in one batch have about this many elements.
_KEPT_ELEMENTS = 2**21
#: The recursion loses EPSILON / η² where a closed piece has a level. Below this
#: broadening η, in units of the hoppings, the region is one slice, with pivoting.
RECURSIVE_FROM = 1e-5


class Attached(NamedTuple):
    """A lead at some momenta, and the ``orbitals`` of the region that it hops to.

    ``u`` is the lead's own on these orbitals, so that ``behind = u† ψ[orbitals]``.
    """

    half: HalfSpace
    orbitals: np.ndarray
    u: np.ndarray

    def border(self, which: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Return what it adds to ``H - E``. Its unknowns are the forward amplitudes."""
        half, u = self.half, self.u[which]
        reflection = half.reflections(which, energies)[0]
        reflection = half.layer(which, energies)[0].polished(reflection)
        one, nothing = np.eye(half.channels), np.zeros((len(u), u.shape[1], u.shape[1]))
        return np.block(
            [
                [nothing, u @ (one - reflection) / 2j],
                [dagger(u), -(one + reflection) / 2],
            ]
        )


def green_traces(
    rows: np.ndarray,
    cols: np.ndarray,
    data: np.ndarray,
    leads: Sequence[Attached],
    energies: np.ndarray,
    operator: sparse.csr_array,
    report: Callable[[float], object],
) -> np.ndarray:
    """Return ``Tr(operator G)`` over the region, by momentum and energy.

    The region has the elements ``data`` at ``rows, cols``, with a row for each
    momentum.
    """
    size, entries = operator.shape[0], operator.tocoo()
    # Only the blocks of G on the diagonal are found, so the operator must fit in these.
    group = csgraph.connected_components(pattern(operator), directed=False)[1]
    joined = np.split(np.argsort(group), np.cumsum(np.bincount(group))[:-1])
    together = [lead.orbitals for lead in leads] + [x for x in joined if len(x) > 1]
    width = _STACKED_SLICE if energies.imag.min() >= RECURSIVE_FROM else size
    slices = Tridiagonal(size, rows, cols, together, width)
    strips = slices.strips(rows, cols, data)
    measured = slices.strips(entries.row, entries.col, entries.data)
    first = slices.slice_of[entries.row].min(initial=len(strips))

    which = np.repeat(np.arange(len(data)), len(energies))
    energies, traces = np.tile(energies, len(data)), np.zeros(len(which), complex)
    # The doubling of a lead has about as many matrices as so many slices.
    elements = sum(x.size for x in measured[first:]) + 30 * sum(
        x.half.h[0].size for x in leads
    )
    step = max(1, _KEPT_ELEMENTS // elements)
    for start in range(0, len(which), step):
        batch, borders, stop = slice(start, start + step), [], size
        for lead in leads:
            own = stop + np.arange(lead.half.channels)
            borders.append(
                (np.r_[lead.orbitals, own], lead.border(which[batch], energies[batch]))
            )
            stop += len(own)
        kept, self_energy = [], 0
        for i, strip in enumerate(strips):
            _, block, hop = slices.bordered(
                i, strip[which[batch]], energies[batch], borders
            )
            width = hop.shape[1]
            block[:, :width, :width] += self_energy
            green = -np.linalg.inv(block)[:, :width, :width]
            onward = green @ hop
            self_energy = dagger(hop) @ onward
            if i >= first:
                kept.append(
                    (measured[i][:, :width], green, onward, dagger(hop) @ green)
                )
        full = np.zeros((0, 0))
        for matrix, green, onward, back in reversed(kept):
            full = green + onward @ full @ back
            traces[batch] += np.einsum("ij,nji->n", matrix, full)
        report(min(1, batch.stop / len(which)))
    return traces.reshape(len(data), -1)
