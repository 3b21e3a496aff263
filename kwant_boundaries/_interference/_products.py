"""Product states of a half-infinite lattice, on any combination of orbitals."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ._combinations import HOLDS, Combination, Conditions, Step
from ._motif import ZERO, break_ties, fix_phase
from ._profiles import Profile, decaying_profiles

# Relative to the hopping, the velocity that rounding may give to a flat band.
_AT_REST = 1e-8


class NoProductForm(ValueError):
    """No combination of orbitals meets the conditions. The message says which fail."""


@dataclass(frozen=True, eq=False)
class ProductState:
    """The state ``Π_s f_s(m_s) phi``, with ``m_s`` counted from its own boundary.

    ``sides`` is 1 for each first boundary and -1 for each last one.
    """

    energy: float
    phi: np.ndarray
    sides: tuple[int, ...]
    profiles: tuple[Profile, ...]
    isolated: bool

    def project(self, blocks: Mapping[Step, np.ndarray]) -> np.ndarray:
        """Return the matrix between orbitals of an operator, in this envelope."""
        total = np.zeros((len(self.phi),) * 2, complex)
        for step, block in blocks.items():
            axes = zip(self.profiles, self.sides, step, strict=True)
            total += block * np.prod([f.overlap(side * d) for f, side, d in axes])
        return total

    def residual(self, blocks: Mapping[Step, np.ndarray]) -> float:
        """Return the norm of ``(H - energy) ψ`` near the corner, per norm of ``ψ``.

        Further in, the recurrences of the profiles carry it on.
        """
        reach = int(np.abs(list(blocks)).max())
        sizes = [len(f.roots) + reach for f in self.profiles]
        padded = [
            np.pad(f.values(size + reach), (reach, 0))
            for f, size in zip(self.profiles, sizes, strict=True)
        ]

        def shifted(step: Step) -> np.ndarray:
            axes = zip(padded, self.sides, step, sizes, strict=True)
            factors = [f[reach + side * d :][:size] for f, side, d, size in axes]
            return functools.reduce(np.kron, factors)

        here = shifted((0,) * len(sizes))
        images = np.array([block @ self.phi for block in blocks.values()])
        total = np.array([shifted(step) for step in blocks]).T @ images
        total -= self.energy * np.outer(here, self.phi)
        return float(np.linalg.norm(total) / np.linalg.norm(here))


def half_infinite_states(
    shifts: np.ndarray, hoppings: np.ndarray, k: np.ndarray
) -> list[ProductState]:
    """Return the decaying product states on all corners, sorted by energy.

    ``hoppings[i]`` is ``<R|H|R + shifts[i]>``. The last ``len(k)`` directions are
    periodic, and the others open. Each state is checked against the equations of
    the half-infinite lattice.
    """
    unit = _unit(shifts, hoppings)
    hoppings = hoppings / unit
    blocks = open_blocks(shifts, hoppings, k)
    slopes = [
        open_blocks(shifts, 1j * along[:, None, None] * hoppings, k)
        for along in shifts.T[shifts.shape[1] - len(k) :]
    ]
    conditions = Conditions(blocks)
    here = (0,) * conditions.codim
    combinations = conditions.combinations([slope[here] for slope in slopes])
    # An orbital that hops nowhere says nothing about the others.
    if conditions.faults and not any(
        np.hstack(c.recurrences).any() for c in combinations
    ):
        raise NoProductForm("; ".join(conditions.faults))

    states = []
    for group in _alike(combinations):
        space = np.linalg.qr(np.transpose([each.phi for each in group]))[0]
        for state in _on_corners(group[0]):
            # Of equal states, take those that the neighbouring momenta continue.
            operators = [state.project(slope) for slope in slopes]
            by_orbital = np.diag(np.arange(len(space)))
            for phi in break_ties(space, [*operators, by_orbital]).T:
                moves = any(abs(phi.conj() @ v @ phi) > _AT_REST for v in operators)
                if (
                    state.isolated
                    or moves
                    or not _is_flat(shifts, hoppings, state.energy)
                ):
                    states.append(replace(state, phi=fix_phase(phi)))

    for state in states:
        rounding = ZERO * np.linalg.norm(np.abs(blocks[here]) @ np.abs(state.phi))
        if (residual := state.residual(blocks)) > 100 * (HOLDS + rounding):
            raise NoProductForm(
                f"a state at the energy {state.energy * unit:.6g} meets the conditions "
                f"but leaves a residual of {residual * unit:.2g}"
            )
    states.sort(key=lambda s: (round(s.energy, 9), [-side for side in s.sides]))
    return [replace(state, energy=state.energy * unit) for state in states]


def motif_levels(shifts: np.ndarray, hoppings: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return the sorted levels of ``h_A`` on all corners.

    The energies of `half_infinite_states` are among them. Unlike those, they continue
    through the momenta at which a state stops decaying.
    """
    unit = _unit(shifts, hoppings)
    conditions = Conditions(open_blocks(shifts, hoppings / unit, k))
    h_As = [motif.conj().T @ conditions.cell @ motif for motif in conditions.motifs()]
    return unit * np.sort(np.hstack([[], *map(np.linalg.eigvalsh, h_As)]))


def open_blocks(
    shifts: np.ndarray, hoppings: np.ndarray, k: np.ndarray
) -> dict[Step, np.ndarray]:
    """Sum the hoppings along the periodic directions, and return them by open step."""
    codim = shifts.shape[1] - len(k)
    blocks = {(0,) * codim: np.zeros(hoppings.shape[1:], complex)}
    for shift, hopping in zip(shifts, hoppings, strict=True):
        step = tuple(shift[:codim].tolist())
        blocks[step] = blocks.get(step, 0) + hopping * np.exp(1j * (shift[codim:] @ k))
    return blocks


def _unit(shifts: np.ndarray, hoppings: np.ndarray) -> float:
    """Return the largest hopping between cells, which no hard wall can change."""
    sizes = np.abs(hoppings).max(axis=(1, 2))
    return float(sizes[shifts.any(axis=1)].max(initial=0) or sizes.max() or 1)


def _alike(combinations: Sequence[Combination]) -> list[list[Combination]]:
    """Group the vectors of which any mixture meets the conditions too."""
    groups: list[list[Combination]] = []
    for each in combinations:
        group = next((g for g in groups if g[0].distance(each) < HOLDS), None)
        if group is None:
            groups.append(group := [])
        group.append(each)
    return groups


def _is_flat(shifts: np.ndarray, hoppings: np.ndarray, energy: float) -> bool:
    """Whether the bulk has a flat band, whose states are bound to no boundary."""
    momenta = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, shifts.shape[1]))
    levels = np.linalg.eigvalsh(
        np.tensordot(np.exp(1j * momenta @ shifts.T), hoppings, 1)
    )
    return bool((np.abs(levels - energy).min(axis=1) < 100 * HOLDS).all())


def _on_corners(combination: Combination) -> Iterator[ProductState]:
    """Yield the states on a combination that decay away from some corner."""
    if not all(terms.any() for terms in combination.recurrences):
        return
    for sides in itertools.product((1, -1), repeat=len(combination.recurrences)):
        axes = zip(combination.recurrences, sides, strict=True)
        recurrences = [terms[::side] for terms, side in axes]
        if combination.slack.size:
            recurrences = _most_localized(recurrences, combination.slack)
        for profiles in itertools.product(*map(decaying_profiles, recurrences)):
            yield ProductState(
                combination.energy,
                combination.phi,
                sides,
                profiles,
                combination.isolated,
            )


def _most_localized(
    recurrences: list[np.ndarray], slack: np.ndarray
) -> list[np.ndarray]:
    """Share out the central amplitudes so that the slowest decay is the fastest."""

    def moved(x: np.ndarray) -> list[np.ndarray]:
        changes = slack @ (x[::2] + 1j * x[1::2])
        return [
            terms + change * (np.arange(len(terms)) == len(terms) // 2)
            for terms, change in zip(recurrences, changes, strict=True)
        ]

    def slowest(x: np.ndarray) -> float:
        return max(
            np.sort(np.r_[np.abs(np.roots(terms[::-1])), [1e9] * len(terms)])[
                len(terms) // 2
            ]
            for terms in moved(x)
        )

    count = 2 * slack.shape[1]
    simplex = np.eye(count + 1, count, -1) / np.abs(slack).max() / 2
    options = {"initial_simplex": simplex, "xatol": 1e-9, "fatol": 1e-9}
    best = optimize.minimize(slowest, simplex[0], method="Nelder-Mead", options=options)
    return moved(best.x)
