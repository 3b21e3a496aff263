"""Count the states that vanish on B, and find those that the ratios have left out.

Ratios are enough if each motif has one well-defined vector at the state's energy. They
are not in a degenerate level, nor where rounding mixes close levels. In such a level
the states are counted first. If the equations are put in block-triangular order, their
null space is at most as large as the null spaces of the diagonal blocks together. That
bound takes linear time. Only if it exceeds the number of known states is a dense null
space computed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._numerics import components
from .._tolerances import CANCELLED, SAME_LEVEL, SATISFIED
from .._types import Energy
from ._couplings import Couplings
from ._network import null_space

# The most orbitals of A in one dense null space.
MAX_UNKNOWNS = 2000
# Levels this far apart have eigenvectors that are good to `CANCELLED`.
_WELL_SEPARATED = 1e-2
# In the count, a singular value below this is zero. It is generous, since a bound that
# is too large only costs time, while one that is too small would lose a state.
_SINGULAR = 1e-6


def further_states(
    couplings: Couplings, found: Sequence[tuple[Energy, np.ndarray, np.ndarray]]
) -> Iterator[tuple[Energy, np.ndarray | None]]:
    """Yield each level that has further states, with their amplitudes as rows.

    ``found`` holds the energy, motifs and amplitudes of each known state. If a level
    may have more, and that cannot be decided, it comes with None.
    """
    complete = _complete_levels(couplings, np.array([each[0] for each in found]))
    if complete is None:
        return
    found, local, scale = list(found), couplings.local, couplings.scale
    alive = local.alive & ~local.at(complete)
    bounds = _upper_bounds(couplings, alive)
    everywhere = np.arange(len(couplings.blocks))
    for level in np.flatnonzero(bounds):
        nodes = alive & (local.level == level)
        energy = np.median(local.energies[nodes]).item()
        offsets = np.abs([each[0] - energy for each in found]) / scale
        count = np.sum(offsets <= 2 * SATISFIED)
        if count >= bounds[level]:
            continue
        # A residual cannot tell very close levels apart, so leave out their states too.
        known = [found[i][1:] for i in np.flatnonzero(offsets <= SAME_LEVEL)]
        more = _null_vectors(couplings, energy, nodes.any(axis=1), known)
        if more is None or count + len(more) > bounds[level]:
            yield energy, None
        elif len(more):
            found += [(energy, everywhere, amplitudes) for amplitudes in more]
            yield energy, more


def _complete_levels(couplings: Couplings, found: np.ndarray) -> list[Energy] | None:
    """List the levels in which ratios miss nothing, or return None if all are such.

    ``found`` holds the energies of the known states.
    """
    if couplings.blocks.shape[1] == 1:
        return None
    if couplings.differs.any():
        return []
    energies = np.array([level[0][0] for level in couplings.levels])
    close = np.abs(energies[:, None] - energies) <= _WELL_SEPARATED * couplings.scale
    apart = close.sum(axis=1) == 1
    complete, start = [], 0
    for level, energy, alone in zip(couplings.levels, energies, apart, strict=True):
        bands, start = slice(start, start + len(level)), start + len(level)
        solved = np.sum(np.abs(found - energy) <= 2 * SATISFIED * couplings.scale)
        if len(level) == 1:
            if alone or solved:
                complete.append(energy)
        elif (solved >= len(level) and _only_touch(couplings, bands)) or (
            alone and _decouples(couplings, level)
        ):
            complete.append(energy)
    return None if len(complete) == len(energies) else complete


def _only_touch(couplings: Couplings, bands: slice) -> bool:
    """Whether bands of the motif that are degenerate here part at other momenta.

    The exact states at such a point are by definition the limits of those around it.
    """
    if not len(couplings.k):
        return False
    elsewhere = couplings.k + 0.1 * np.sqrt(2 + np.arange(len(couplings.k)))
    h_A = couplings.bands_of_motif.dense(elsewhere)
    loss = (h_A - h_A.conj().T) / 2
    uneven_loss = np.abs(loss - loss[0, 0] * np.eye(len(loss))).max()
    if uneven_loss > SATISFIED * np.abs(h_A).max():
        return False  # Complex bands have no order to be followed by.
    energies = np.linalg.eigvalsh(h_A - loss)[bands]
    return bool(np.ptp(energies) > SAME_LEVEL * couplings.scale)


def _decouples(couplings: Couplings, level: list[tuple[Energy, np.ndarray]]) -> bool:
    """Whether the vectors of a level, like two spins, never cancel each other.

    That is so if the Gram matrix of the equations joins no two different vectors.
    """
    values = couplings.entries @ np.transpose([phi for _, phi in level])
    values *= (~couplings.own / couplings.unit)[:, None]
    size = len(level)
    columns = couplings.motif[:, None] * size + np.arange(size)
    where = np.repeat(couplings.row, size), columns.ravel()
    equations = sparse.csr_array((values.ravel(), where))
    gram = (equations.conj().T @ equations).tocoo()
    norms = np.sqrt(gram.diagonal().real)
    mixed = np.abs(gram.data) > CANCELLED * (norms[gram.row] + norms[gram.col])
    return not (mixed & (gram.row % size != gram.col % size)).any()


def _upper_bounds(couplings: Couplings, alive: np.ndarray) -> np.ndarray:
    """Return for each level a number that its states on A cannot exceed.

    A *node* is one motif's eigenspace. Take the nodes outward from the most
    constrained one: each adds at most the nullity of the rows that end on it.
    Like the ratios, this sees a violation however small the amplitude is there.
    """
    local, (count, slots) = couplings.local, alive.shape
    levels = local.level.max() + 1
    keys, node = np.unique(
        local.level * count + np.arange(count)[:, None], return_inverse=True
    )
    node, size = node.reshape(alive.shape), len(keys)
    # List the terms of all equations. Each row gives one equation for each level.
    values = local.values * alive[couplings.motif]
    entry, index = np.nonzero(np.abs(values) > 10 * local.noise[couplings.motif])
    motif = couplings.motif[entry]
    owner, value = node[motif, index], values[entry, index]
    key = couplings.row[entry] * levels + local.level[motif, index]
    _, first, equation = np.unique(key, return_index=True, return_inverse=True)
    threshold = np.maximum(_SINGULAR, 1e3 * local.noise)

    def nullity(terms: np.ndarray) -> np.ndarray:
        """Return for each node the dimension of the null space of some terms."""
        scaled = value[terms] / threshold[motif[terms], index[terms]] * _SINGULAR
        where = equation[terms], (motif * slots + index)[terms]
        rows = sparse.csr_array((scaled, where), (len(first), count * slots))
        gram = (rows.conj().T @ rows).tocoo()
        blocks = np.zeros((count, slots, slots), complex)
        blocks[gram.row // slots, gram.row % slots, gram.col % slots] = gram.data
        # The eigenvectors of different nodes stay apart, and so can be counted.
        squares, vectors = np.linalg.eigh(blocks)
        weights = np.abs(vectors) ** 2 @ (squares < _SINGULAR**2)[:, :, None]
        return np.bincount(node.ravel(), (weights[..., 0] * alive).ravel()).round()

    # First use only the equations within one node. Often these leave nothing.
    others = owner != owner[first][equation]
    own_nullity = nullity(np.bincount(equation, others)[equation] == 0)
    if not own_nullity.any():
        return np.zeros(levels, int)
    # Order the nodes by their distance from the most constrained one, and give each
    # equation to the last node that it touches.
    ends = owner[first][equation][others], owner[others]
    group = components(*ends, size)[1]
    order = np.argsort(own_nullity, kind="stable")
    roots = order[np.unique(group[order], return_index=True)[1]]
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), (size, size))
    depth = csgraph.dijkstra(graph, False, roots, unweighted=True, min_only=True)
    rank = (depth.astype(int) * size + np.arange(size))[owner]
    last = np.zeros(len(first), int)
    np.maximum.at(last, equation, rank)
    return np.bincount(keys // count, nullity(rank == last[equation])).astype(int)


def _null_vectors(
    couplings: Couplings,
    energy: Energy,
    motifs: np.ndarray,
    known: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray | None:
    """Return the states on some motifs that are orthogonal to the ``known`` ones.

    The result is None if they are too large, or fade to rounding somewhere: what
    they would meet there, and whether it breaks a rule, is then not seen.
    """
    shape = couplings.motifs.orbitals.shape
    unknown = (couplings.motifs.orbitals >= 0) & motifs[:, None]
    if unknown.sum() > MAX_UNKNOWNS:
        return None
    entries = couplings.entries.copy()
    entries[couplings.own, couplings.own_slot] -= energy
    entries /= couplings.row_size[:, None]
    entry, slot = np.nonzero(unknown[couplings.motif] & (entries != 0))
    rows, row = np.unique(couplings.row[entry], return_inverse=True)
    column = np.cumsum(unknown).reshape(shape) - 1
    matrix = np.zeros((len(rows) + len(known), unknown.sum()), complex)
    matrix[row, column[couplings.motif[entry], slot]] = entries[entry, slot]
    # One further equation for each known state makes the result orthogonal to it.
    for i, (support, amplitudes) in enumerate(known, len(rows)):
        state = np.zeros(shape, complex)
        state[support] = amplitudes.conj() / np.linalg.norm(amplitudes)
        matrix[i] = state[unknown]
    vectors = null_space(matrix, SATISFIED / 2)
    states = np.zeros((len(vectors), *shape), complex)
    states[:, unknown] = vectors
    sizes = np.linalg.norm(states, axis=(0, 2))
    has_faded = ((sizes > CANCELLED) & (sizes < 1e-10)).any()
    return None if has_faded else states
