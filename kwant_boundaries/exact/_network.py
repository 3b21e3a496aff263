"""Solve homogeneous equations of which most fix the ratio of two unknowns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._interference import ROUNDING, ZERO
from .._numerics import components, row_and_null_space


class Profile(NamedTuple):
    """A solution, on the unknowns where it does not vanish."""

    support: np.ndarray
    amplitudes: np.ndarray
    from_ratios: bool


class Ratios(NamedTuple):
    """The equations ``a c[first] + b c[second] = 0``, with nonzero coefficients."""

    first: np.ndarray
    second: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def where(self, keep: np.ndarray) -> Ratios:
        """Select some of the equations."""
        return Ratios(*(array[keep] for array in self))


class Products(NamedTuple):
    """The amplitudes ``mantissa * 2**exponent`` that a spanning forest gives.

    ``mismatch`` is, for each equation, the factor by which they fail it: exactly 1
    where it holds to rounding.
    """

    mantissa: np.ndarray
    exponent: np.ndarray
    depth: np.ndarray
    mismatch: np.ndarray


def solve_network(
    row: np.ndarray,
    unknown: np.ndarray,
    value: np.ndarray,
    alive: np.ndarray,
    limit: int,
) -> tuple[list[Profile], list[int]]:
    """Solve ``Σ value c[unknown] = 0`` for each ``row``; the terms are sorted by row.

    Only the unknowns marked ``alive`` may be nonzero. An equation with one term
    removes its unknown, and one with two is a ratio. Longer ones need a dense null
    space, which is left out beyond ``limit`` unknowns; the second result names one
    unknown of each such part.
    """
    alive, size = alive.copy(), len(alive)
    row = np.cumsum(np.diff(row, prepend=-1) != 0)
    while True:
        keep = (value != 0) & alive[unknown]
        row, unknown, value = row[keep], unknown[keep], value[keep]
        terms = np.bincount(row)[row]
        pairs = np.flatnonzero(terms == 2).reshape(-1, 2).T
        ratios = Ratios(unknown[pairs[0]], unknown[pairs[1]], *value[pairs])
        count, group = components(ratios.first, ratios.second, size)
        doomed = unknown[terms == 1]
        if not len(doomed):
            products = multiply(ratios, group)
            doomed = ratios.first[products.mismatch != 1]
            if not len(doomed):
                break
        alive &= ~np.isin(group, group[doomed])

    top = np.full(count, np.iinfo(int).min)
    np.maximum.at(top, group, products.exponent)
    amplitudes = products.mantissa * np.exp2(products.exponent - top[group])
    amplitudes /= np.sqrt(np.bincount(group, np.abs(amplitudes) ** 2))[group]

    long = terms > 2
    where = row[long], group[unknown[long]]
    shape = row.max(initial=0) + 1, count
    rest = sparse.csc_array((value[long] * amplitudes[unknown[long]], where), shape)
    is_tied = np.isin(group, where[1])
    same_row = np.flatnonzero(np.diff(where[0]) == 0)
    _, cluster = components(where[1][same_row], where[1][same_row + 1], count)

    profiles, skipped = [], []
    for support in _partition(np.flatnonzero(alive), cluster[group]):
        if not is_tied[support[0]]:
            profiles.append(Profile(support, amplitudes[support], True))
            continue
        groups, which = np.unique(group[support], return_inverse=True)
        if len(groups) > limit:
            skipped.append(int(support[0]))
            continue
        tied = rest[:, groups]
        for weights in null_space(tied.tocsr()[np.unique(tied.indices)].toarray()):
            profiles.append(
                Profile(support, weights[which] * amplitudes[support], False)
            )
    return profiles, skipped


def multiply(ratios: Ratios, group: np.ndarray) -> Products:
    """Multiply the ratios outward from the first unknown of each connected group.

    Mantissas and exponents are kept apart. Nothing overflows, and unlike in a sum
    of logarithms, neighbours keep their ratio to full precision in a long sample.
    """
    size = len(group)
    order, parent, factor = _spanning_forest(ratios, group)
    mantissa, exponent, depth = (
        [1 + 0j] * (size + 1),
        [0] * (size + 1),
        [0] * (size + 1),
    )
    for i, above, step in zip(order, parent, factor, strict=True):
        product = mantissa[above] * step
        shift = math.frexp(abs(product))[1]
        mantissa[i] = product * 2.0**-shift
        exponent[i], depth[i] = exponent[above] + shift, depth[above] + 1
    z, power, steps = (np.array(x[:size]) for x in (mantissa, exponent, depth))

    first, second, a, b = ratios
    gap = np.clip(power[second] - power[first], -500, 500)
    quotient = z[second] / z[first] * np.exp2(gap)
    error = np.abs(a + b * quotient) / np.maximum(1, np.abs(quotient))
    # Rounding errors add up along the two branches that an equation joins.
    holds = error <= ROUNDING + np.finfo(float).eps * (steps[first] + steps[second])
    return Products(z, power, steps, np.where(holds, 1, -b * quotient / a))


def _spanning_forest(
    ratios: Ratios, group: np.ndarray
) -> tuple[list[int], list[int], list[complex]]:
    """List the unknowns breadth first, each with its parent and their ratio.

    The roots hang on one extra unknown. Ratios of very unequal coefficients have
    few correct digits, so they are used only where no other will do.
    """
    size = len(group) + 1
    first, second, a, b = ratios
    strength = np.minimum(np.abs(a), np.abs(b))
    weakness = 1 + np.abs(np.log10(strength)) // 2
    # Of several equations between the same two unknowns, the strongest serves.
    by_strength = np.argsort(-strength, kind="stable")
    keys = (np.minimum(first, second) * size + np.maximum(first, second))[by_strength]
    keys, best = np.unique(keys, return_index=True)
    best = by_strength[best]

    roots = np.unique(group, return_index=True)[1]
    edges = np.divmod(np.r_[keys, roots * size + size - 1], size)
    weights = np.r_[weakness[best], np.ones(len(roots))]
    graph = sparse.csr_matrix((weights, edges), (size, size))
    if len(np.unique(weakness)) > 1:
        graph = csgraph.minimum_spanning_tree(graph)
    order, parents = csgraph.breadth_first_order(graph, size - 1, directed=False)
    order = order[1:].astype(int)
    parent = parents[order].astype(int)

    factor, inner = np.ones(len(order), complex), parent < size - 1
    wanted = np.minimum(order, parent) * size + np.maximum(order, parent)
    edge = best[np.searchsorted(keys, wanted[inner])]
    forward = second[edge] == order[inner]
    factor[inner] = np.where(forward, -a[edge] / b[edge], -b[edge] / a[edge])
    return order.tolist(), parent.tolist(), factor.tolist()


def _partition(members: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    members = members[np.argsort(labels[members], kind="stable")]
    parts = np.split(members, np.flatnonzero(np.diff(labels[members])) + 1)
    return parts if len(members) else []


def null_space(dense: np.ndarray, tolerance: float = ZERO) -> np.ndarray:
    """Return as rows a basis of the null space of a matrix with elements up to 1."""
    dense = dense if dense.imag.any() else dense.real
    return row_and_null_space(dense, tolerance)[1].T
