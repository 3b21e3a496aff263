"""The product states on the ends, edges, hinges and corners of a half-infinite lattice.

`half_infinite_states` joins the steps. `_combinations` finds the vectors ``φ`` that can
interfere destructively, each with a recurrence for every open direction. `_envelopes`
solves those from each corner, and keeps what decays. Every state is then put into the
Schrödinger equation near its corner, so that none is returned on trust.

`surface_states` does the same for a whole grid of momenta at once, in the usual case.

Throughout, ``h`` is the Hamiltonian of the bulk. Its last directions are periodic, with
the momentum ``k``, and the others are open.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from .._numerics import FourierSeries, generic_points, row_and_null_space
from .._tolerances import CANCELLED, SATISFIED
from ._combinations import HOLDS, Blocks, Combination, Conditions, Step
from ._envelopes import ProductState, decaying_envelopes
from ._motif import break_ties, fix_phase

# A combination, and a basis of all vectors with its energy and recurrences.
_Group = tuple[Combination, np.ndarray]

# Relative to the hopping, the velocity that rounding may give to a flat band.
_AT_REST = 1e-8
# At an exceptional point, the right and the left energy agree to half their digits.
_SAME_COMPLEX_LEVEL = 1e-6
# A unit vector lies in a space if it is at most this far from it.
_IN_SPACE = 1e-6
# States are sorted by energies with this many decimals, so that equal ones stay in the
# order of their corners.
_DECIMALS = 9
# The norm of an envelope takes a time that grows as the sixth power of the cells that a
# hopping spans, so this many are the limit.
_LONGEST_HOPPING = 60
_TOO_MANY_ROOTS = "its envelope would be a sum of too many powers to be normalized"


# One momentum


class NoProductForm(ValueError):
    """No combination of orbitals meets the conditions. The message says which fail."""


def half_infinite_states(
    h: FourierSeries,
    k: np.ndarray,
    hermitian: bool = True,
    *,
    isolated_only: bool = False,
) -> list[ProductState]:
    """Return the decaying product states on all corners, sorted by energy.

    Unless ``hermitian``, the block within a cell may be any matrix, and a state counts
    if its product with the left one decays. ``isolated_only`` leaves out the continua,
    in which the choice of a state takes long.
    """
    unit = _largest_hopping(h)
    h = h.scaled(1 / unit)
    blocks = open_blocks(h, k)
    here = (0,) * (h.dim - len(k))
    adjoint = blocks | {here: blocks[here].conj().T}
    gradient = h.gradient(np.zeros((h.size, h.dim)))
    slopes = [open_blocks(along, k) for along in gradient[len(here) :]]
    groups = _groups(blocks, slopes)
    lefts = [] if hermitian else _groups(adjoint, slopes)

    states = []
    for right, space in groups:
        if isolated_only and not right.isolated:
            continue
        if hermitian:
            found = _hermitian_states(right, space, slopes)
        else:
            found = _biorthogonal_states(right, space, lefts)
        for state, moves in found:
            # A continuum may be a flat band of the bulk, which is on no boundary.
            if state.isolated or moves or not _is_flat_band(h, state.energy):
                _verify(state, blocks, unit)
                if state.left:
                    _verify(state.left, adjoint, unit)
                states.append(state)
    states.sort(
        key=lambda s: (
            round(s.energy.real, _DECIMALS),
            round(s.energy.imag, _DECIMALS),
            [-x for x in s.sides],
        )
    )
    return [_in_units(state, unit) for state in states]


def _groups(blocks: Blocks, slopes: Sequence[Blocks]) -> list[_Group]:
    """Solve the conditions, and group the vectors of which any mixture meets them."""
    conditions = Conditions(blocks)
    here = (0,) * conditions.codim
    combinations = conditions.combinations([slope[here] for slope in slopes])
    # An orbital that hops nowhere says nothing about the others.
    hops = any(np.hstack(each.recurrences).any() for each in combinations)
    if conditions.faults and not hops:
        raise NoProductForm("; ".join(conditions.faults))
    groups: dict[Combination, list[np.ndarray]] = {}
    for each in combinations:
        first = next((other for other in groups if other.distance(each) < HOLDS), each)
        groups.setdefault(first, []).append(each.phi)
    return [
        part
        for combination, phis in groups.items()
        for part in _split(conditions, combination, np.linalg.qr(np.transpose(phis))[0])
    ]


def _split(
    conditions: Conditions, combination: Combination, space: np.ndarray
) -> list[_Group]:
    """Split a group into the vectors of flat bands, and those bound to the corner."""
    if not combination.isolated:
        return [(combination, space)]
    flat = conditions.flat_band_vectors(combination)
    if not flat.size:
        return [(combination, space)]
    # Less its part in the flat bands, a solution is still one.
    rest = space - flat @ (flat.conj().T @ space)
    is_bound, is_flat = row_and_null_space(rest, _IN_SPACE)
    parts = [
        (combination, np.linalg.qr(rest @ is_bound)[0]),
        (replace(combination, isolated=False), space @ is_flat),
    ]
    return [(each, vectors) for each, vectors in parts if vectors.size]


def _hermitian_states(
    combination: Combination, space: np.ndarray, slopes: Sequence[Blocks]
) -> Iterator[tuple[ProductState, bool]]:
    """Yield the states of a group, each with whether it has a velocity."""
    for state, _ in _on_corners(combination, combination):
        # Of equal states, take those that the neighbouring momenta continue.
        velocities = [state.project(slope) for slope in slopes]
        by_orbital = np.diag(np.arange(len(space)))
        for phi in break_ties(space, [*velocities, by_orbital]).T:
            moves = any(abs(phi.conj() @ v @ phi) > _AT_REST for v in velocities)
            yield replace(state, energy=state.energy.real, phi=fix_phase(phi)), moves


def _biorthogonal_states(
    right: Combination, space: np.ndarray, lefts: Sequence[_Group]
) -> Iterator[tuple[ProductState, bool]]:
    """Pair each vector of a group with the left one that it overlaps most."""
    energy = right.energy.conjugate()
    same = [g for g in lefts if abs(g[0].energy - energy) < _SAME_COMPLEX_LEVEL]
    if not same:
        raise NoProductForm("a right state has product form, but its left one has not")
    for phi in break_ties(space, [np.diag(np.arange(len(space)))]).T:
        phi = fix_phase(phi)
        sizes = [np.linalg.norm(phi.conj() @ duals) for _, duals in same]
        left, duals = same[int(np.argmax(sizes))]
        # The left vector that is orthogonal to the rest of the group, if any is.
        overlaps = duals.conj().T @ space
        dual = duals @ np.linalg.pinv(overlaps).conj().T @ (space.conj().T @ phi)
        dual = dual / np.linalg.norm(dual) if dual.any() else duals[:, 0]
        for state, other in _on_corners(right, left):
            yield replace(state, phi=phi, left=replace(other, phi=dual)), False


def _verify(state: ProductState, blocks: Blocks, unit: float) -> None:
    """Refuse a state that does not solve the Schrödinger equation at its corner."""
    cell = blocks[(0,) * len(state.sides)]
    rounding = CANCELLED * np.linalg.norm(np.abs(cell) @ np.abs(state.phi))
    growth = np.prod([max(1, abs(f.roots[0])) for f in state.envelopes])
    if (residual := state.residual(blocks)) > 100 * (HOLDS + rounding) * growth:
        raise NoProductForm(
            f"a state at the energy {state.energy * unit:.6g} meets the conditions "
            f"but leaves a residual of {residual * unit:.2g}"
        )


def _in_units(state: ProductState, unit: float) -> ProductState:
    """Undo the division of the Hamiltonian by ``unit``."""
    left = state.left and _in_units(state.left, unit)
    # A zero mode would otherwise print, and be drawn, with an energy such as -3e-16.
    energy = state.energy if abs(state.energy) > CANCELLED else type(state.energy)(0)
    return replace(state, energy=energy * unit, left=left)


def motif_levels(h: FourierSeries, k: np.ndarray) -> np.ndarray:
    """Return the sorted levels of ``h_A`` on all corners.

    The energies of `half_infinite_states` are among them. Unlike those, they continue
    through the momenta at which a state stops decaying.
    """
    unit = _largest_hopping(h)
    conditions = Conditions(open_blocks(h.scaled(1 / unit), k))
    h_As = [motif.conj().T @ conditions.cell @ motif for motif in conditions.motifs()]
    return unit * np.sort(np.hstack([[], *map(np.linalg.eigvalsh, h_As)]))


def open_blocks(h: FourierSeries, k: np.ndarray) -> dict[Step, np.ndarray]:
    """Sum the hoppings along the periodic directions, and return them by open step."""
    across = h.transformed(h.dim - len(k), k)
    blocks = dict(zip(map(tuple, across.shifts.tolist()), across.matrices, strict=True))
    return {(0,) * across.dim: np.zeros((h.size, h.size), complex)} | blocks


def _largest_hopping(h: FourierSeries) -> float:
    """Return the largest hopping between cells, which no hard wall can change."""
    sizes = np.abs(h.matrices).max(axis=(1, 2))
    return float(sizes[h.shifts.any(axis=1)].max(initial=0) or sizes.max() or 1)


def _is_flat_band(h: FourierSeries, energy: complex) -> bool:
    """Whether the bulk has this energy at two random momenta, and so at all."""
    levels = np.linalg.eigvals(h.at(generic_points(2, h.dim)))
    return bool((np.abs(levels - energy).min(axis=1) < 100 * HOLDS).all())


def _on_corners(
    right: Combination, left: Combination
) -> Iterator[tuple[ProductState, ProductState]]:
    """Yield the right and left states whose product decays away from some corner."""
    if not all(terms.any() for each in (right, left) for terms in each.recurrences):
        return
    if max(map(len, right.recurrences)) > 2 * _LONGEST_HOPPING + 1:
        raise NoProductForm(_TOO_MANY_ROOTS)
    for sides in itertools.product((1, -1), repeat=len(right.recurrences)):
        recurrences = {each: _from_corner(each, sides) for each in {right, left}}
        axes = map(decaying_envelopes, recurrences[right], recurrences[left])
        try:
            choices = itertools.product(*axes)
        except np.linalg.LinAlgError:  # Their overlaps have lost all digits.
            raise NoProductForm(_TOO_MANY_ROOTS) from None
        for pairs in choices:
            envelopes, duals = zip(*pairs, strict=True)
            yield (
                ProductState(right.energy, right.phi, sides, envelopes, right.isolated),
                ProductState(left.energy, left.phi, sides, duals, left.isolated),
            )


def _from_corner(combination: Combination, sides: Step) -> list[np.ndarray]:
    """Return the recurrences with the cells counted from a corner."""
    axes = zip(combination.recurrences, sides, strict=True)
    recurrences = [terms[::side] for terms, side in axes]
    if combination.freedom.size:
        return _most_localized(recurrences, combination.freedom)
    return recurrences


def _most_localized(
    recurrences: list[np.ndarray], freedom: np.ndarray
) -> list[np.ndarray]:
    """Choose the member of a continuum whose slowest decay is the fastest.

    Each column of ``freedom`` may be added to the central terms of the recurrences,
    with any complex factor. The factors are found by the Nelder-Mead method.
    """

    def moved(x: np.ndarray) -> list[np.ndarray]:
        changes = freedom @ (x[::2] + 1j * x[1::2])
        return [
            terms + change * (np.arange(len(terms)) == len(terms) // 2)
            for terms, change in zip(recurrences, changes, strict=True)
        ]

    def slowest(x: np.ndarray) -> float:
        """Return the size of the largest root that a state would need."""
        needed = []
        for terms in moved(x):
            # Roots at infinity are missing from the list.
            sizes = np.r_[np.abs(np.roots(terms[::-1])), [1e9] * len(terms)]
            needed.append(np.sort(sizes)[len(terms) // 2])
        return float(max(needed))

    count = 2 * freedom.shape[1]
    simplex = np.eye(count + 1, count, -1) / np.abs(freedom).max() / 2
    options = {"initial_simplex": simplex, "xatol": 1e-9, "fatol": 1e-9}
    best = optimize.minimize(slowest, simplex[0], method="Nelder-Mead", options=options)
    return moved(best.x)


# Many momenta at once

# In units of the hopping, what is this near to a special case is not decided here.
_UNDECIDED = 1e-4
# Levels and roots this near to each other are equal.
_EQUAL = 1e-12


def surface_states(
    h: FourierSeries, momenta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the energies and ``r`` of `half_infinite_states`, and where they hold.

    This is the fast path for a map of the surface zone. It needs one open direction,
    with a hopping that goes straight to the next cell. The motif is then the same at
    all momenta, and the recurrence is a quadratic equation.

    Rows are momenta, padded with NaN. A row holds if no root is special, and if the
    vectors of a degenerate level all have the same roots, as Kramers partners do. The
    caller solves the other momenta one by one.
    """
    shifts, hoppings = h.shifts, h.matrices
    codim, unit = h.dim - momenta.shape[1], _largest_hopping(h)
    across = shifts[:, :codim].any(axis=1) & hoppings.any(axis=(1, 2))
    is_settled = np.full(len(momenta), codim == 1 and across.any())
    is_settled &= (np.abs(shifts[across]).sum(axis=1) == 1).all()
    none = np.zeros((len(momenta), 0))
    if not is_settled.any():
        return none, np.zeros((*none.shape, codim), complex), is_settled
    hop = hoppings[across & (shifts[:, 0] == 1)][0] / unit
    cell = FourierSeries(shifts[~across, 1:], hoppings[~across] / unit).at(momenta)

    energies, ratios = [none], [none.astype(complex)]
    for motif in Conditions({(0,): cell[0], (1,): hop, (-1,): hop.conj().T}).motifs():
        levels, vectors = np.linalg.eigh(motif.conj().T @ cell @ motif)
        phi = motif @ vectors
        images = hop @ phi, cell @ phi - phi * levels[:, None], hop.conj().T @ phi
        z, on_first, is_clear = _slowest_root(np.array(images))
        # Any basis of such a level will do, unless some combination does not hop.
        moving = linalg.svdvals(np.vstack([hop, hop.conj().T]) @ motif)[-1] > _UNDECIDED
        alike = moving & (np.diff(levels) < _EQUAL) & (np.abs(np.diff(z)) < _EQUAL)
        is_settled &= is_clear.all(axis=1)
        is_settled &= (alike | (np.diff(levels) > _UNDECIDED)).all(axis=1)
        r = np.where(np.abs(z) < 1, z, np.nan)
        r = np.divide(1, r, out=r, where=~on_first & ~np.isnan(r))
        energies.append(np.where(np.isnan(r), np.nan, levels))
        ratios.append(r)
    energy, r = np.hstack(energies), np.hstack(ratios)
    order = np.lexsort([np.abs(r) > 1, np.round(energy, _DECIMALS)])
    energy, r = (np.take_along_axis(each, order, 1) for each in (energy, r))
    return unit * energy, r[..., None], is_settled


def _slowest_root(images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve the recurrences ``z² + c z + b = 0`` of many vectors.

    ``images`` holds ``T φ``, ``(H_0 - ε) φ`` and ``T† φ``, for the hopping ``T``.
    Returns the slower root, or NaN if the three are not parallel; whether it belongs
    to the first boundary; and whether both answers are far from doubt.
    """
    sizes = np.linalg.norm(images, axis=2)
    on_first = sizes[0] > sizes[2]
    images = np.where(on_first[:, None], images, images[::-1])
    size = np.maximum(sizes[::2].max(axis=0), _UNDECIDED)
    onto_B = images[0] / size[:, None]
    amplitudes = (onto_B.conj() * images).sum(axis=2)
    mismatch = np.linalg.norm(images - amplitudes[:, :, None] * onto_B, axis=2).max(0)

    _, c, b = amplitudes / size
    spread = np.sqrt(c**2 - 4 * b)
    z, other = (-c + spread) / 2, (-c - spread) / 2
    lead = np.abs(z) - np.abs(other)
    # Of two equally slow roots, take the upper one, as `Envelope` does.
    is_tied = np.abs(lead) < SATISFIED
    z = np.where(np.where(is_tied, spread.imag, lead) > 0, z, other)
    margins = np.abs([spread, z, np.abs(z) - 1, np.where(is_tied, spread.imag, lead)])
    holds = (mismatch < HOLDS / 10) & (margins > _UNDECIDED).all(axis=0)
    is_clear = (size > _UNDECIDED) & (holds | (mismatch > _UNDECIDED))
    return np.where(holds, z, np.nan), on_first, is_clear
