"""A half-infinite lattice: how it reflects waves, and its surface Green's function.

The cells are grouped into *layers* so thick that each touches only its two neighbours.
The Hamiltonian then has the block ``h`` in each layer, and ``t = <m|H|m + 1>``.

Both methods here double the length of a slab in each step, until nothing passes
through it. So a wave that decays over ``ξ`` layers costs only ``log ξ`` steps, and
``t`` is never inverted: it is singular in most models.

*Decimation* (López Sancho's scheme) eliminates every other layer. It is the quicker
one, but it works with closed slabs, and loses digits near the levels of any of them.
In a real crystal the layers are thick, and after two steps only a few slow modes still
cross them. The further steps then need only the small space of those modes.

*Doubling a scattering matrix* keeps the slabs open. Write ``t = u v†``. At the cut
between two layers, a wave is fixed by ``behind = u† ψ(m)`` and ``ahead = v† ψ(m + 1)``.
The combinations ``behind ± i ahead`` carry current forward and backward. In terms of
these amplitudes each slab has a unitary scattering matrix, which has no poles. The
thick slab's reflection ``R`` describes the half-infinite lattice: a wave that decays
into it has ``backward = R forward`` at every cut.

All arrays are stacks, so that many energies and momenta take one call of NumPy.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._tolerances import EPSILON
from .._series import FourierSeries, dagger

# After this many steps a slab has 1e15 layers, and its rounding errors add up to 1.
_MAX_DOUBLINGS = 50
# The layers of all problems in one batch have about this many elements.
_LAYER_ELEMENTS = 2**16
# A slab is opaque once a wave's amplitude is this small after crossing it and back.
_OPAQUE_SLAB = 1e-18
# A reflection matrix that a further layer changes by more than this is polished.
_UNCHANGED = 1e-11
# Decimation ends at this size of the product of the two remaining hoppings. Its
# result is accepted if it solves Dyson's equation to the second number.
_DECIMATED, _DYSON_RESIDUAL = 1e-11, 1e-9
# From this size of a layer on, decimation looks for a hopping whose rank is at most
# this share of it. The range is found from so many random vectors, and checked on a few
# more.
_THICK_LAYER, _LOW_RANK, _CHECKING_VECTORS = 40, 1 / 6, 2
# It may drop a part of this size, which Dyson's equation then hardly shows.
_MISSED = 1e-9


class Slab(NamedTuple):
    """The scattering matrix of some layers, for waves from the front and the back."""

    reflection: np.ndarray
    transmission: np.ndarray
    back_reflection: np.ndarray
    back_transmission: np.ndarray

    def doubled(self) -> Slab:
        """Join two copies, with all reflections between them: Redheffer's product."""
        r, t, r_back, t_back = self
        size = r.shape[-1]
        # The forward waves between the copies, fed from the front and from the back.
        sources = np.concatenate([t, r_back @ t_back], axis=-1)
        between = np.linalg.solve(np.eye(size) - r_back @ r, sources)
        leaving_back, leaving_front = t @ between, (t_back @ r) @ between
        return Slab(
            r + leaving_front[..., :size],
            leaving_back[..., :size],
            r_back + leaving_back[..., size:],
            t_back @ t_back + leaving_front[..., size:],
        )

    def transfer(self, reflection: np.ndarray) -> np.ndarray:
        """Return the forward amplitudes behind this slab, per those in front of it.

        They are what it transmits, and what returns from the rest of the lattice, which
        has the given ``reflection``, and is reflected again.
        """
        echo = np.eye(reflection.shape[-1]) - self.back_reflection @ reflection
        return np.linalg.solve(echo, self.transmission)

    def polished(self, reflection: np.ndarray) -> np.ndarray:
        """Improve the reflection ``R`` of a chain of such slabs, by Newton's method.

        Doubling adds up the rounding errors of all layers that a wave reaches, which
        are many in a metal. But one more slab in front must leave ``R`` as it is. To
        first order, the error of ``R`` thus solves ``δ - A δ B = miss``.
        """
        r, _, r_back, t_back = self
        one = np.eye(r.shape[-1])
        for _ in range(2):  # Each step doubles the digits, and at least four are right.
            after = self.transfer(reflection)
            miss = r + t_back @ reflection @ after - reflection
            for i in np.flatnonzero(_largest(miss) > _UNCHANGED):
                before = t_back[i] @ np.linalg.inv(one - reflection[i] @ r_back[i])
                # Cayley transforms make this a Sylvester equation, which SciPy solves.
                # A generic phase keeps the eigenvalues of A and B away from their pole.
                a = np.linalg.inv(one + before * np.exp(1j))
                b = np.linalg.inv(one + after[i] * np.exp(-1j))
                reflection[i] += linalg.solve_sylvester(
                    2 * a - one, 2 * b - one, 2 * a @ miss[i] @ b
                )
        return reflection


class HalfSpace:
    """A stack of half-infinite lattices, which extend to positive depth.

    Parameters
    ----------
    hoppings
        The lattices, with one axis of shifts and one leading axis of matrices. The
        hoppings should be of order 1.
    outermost
        For each orbital, the first cell in which it is present. Here each orbital
        counts its cells from there, so that the lattice ends on a whole cell.

    Methods take the index in the stack, ``which``, and an energy for each problem.
    """

    def __init__(self, hoppings: FourierSeries, outermost: np.ndarray) -> None:
        count, _, self.orbitals, _ = hoppings.matrices.shape
        shifts = hoppings.shifts[:, :, None] + outermost[:, None] - outermost
        shift, row, column = np.nonzero(hoppings.matrices.any(axis=0))
        shifts = shifts[shift, row, column]
        #: The number of cells in a layer.
        self.thickness = max(1, int(np.abs(shifts).max(initial=0)))
        # The blocks by shift. The first and the last stay zero, for all longer shifts.
        shape = count, 2 * self.thickness + 3, self.orbitals, self.orbitals
        self._blocks = np.zeros(shape, complex)
        elements = hoppings.matrices[:, shift, row, column]
        self._blocks[:, shifts + self.thickness + 1, row, column] = elements

        layer = np.arange(self.thickness)
        self.h = self._between(layer, layer)
        self.t = self._between(layer, layer + self.thickness)

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """``u`` and ``v``, which decimation does without."""
        left, strengths, right = np.linalg.svd(self.t)
        rank = max(1, int((strengths > EPSILON).sum(axis=1).max()))
        roots = np.sqrt(strengths[:, None, :rank])
        return left[..., :rank] * roots, dagger(right)[..., :rank] * roots

    @cached_property
    def _closed_layer(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The levels of ``h``, and ``t`` and ``t†`` applied to its states."""
        levels, states = np.linalg.eigh(self.h)
        return levels, self.t @ states, dagger(self.t) @ states

    @property
    def u(self) -> np.ndarray:
        """The left factor of ``t = u v†``."""
        return self.factors[0]

    @property
    def channels(self) -> int:
        """The rank of ``t``, which is the number of amplitudes in each direction."""
        return self.u.shape[-1]

    def rough(self, allowed: float) -> tuple[HalfSpace, float]:
        """Return a copy without its weakest channels, and how far a level may move.

        That is at most ``allowed``. In a real crystal, a third of the channels hold
        only the far tails of the hoppings, and the time grows as their number cubed.
        """
        u, v = self.factors
        errors = 2 * (np.abs(u) ** 2).sum(axis=1).max(axis=0)
        rank, rough = max(1, int((errors > allowed).sum())), copy.copy(self)
        rough.factors = u[..., :rank], v[..., :rank]
        return rough, float(errors[rank:].max(initial=0))

    def batches(self, count: int) -> list[slice]:
        """Split ``count`` problems into batches that need only a moderate memory."""
        step = max(1, _LAYER_ELEMENTS // self.h[0].size)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the Hamiltonian between two ranges of cells."""
        shifts = columns - rows[:, None] + self.thickness + 1
        blocks = self._blocks[:, np.clip(shifts, 0, 2 * self.thickness + 2)]
        return blocks.swapaxes(2, 3).reshape(len(blocks), len(rows) * self.orbitals, -1)

    def layer(self, which: np.ndarray, energies: np.ndarray) -> tuple[Slab, np.ndarray]:
        """Return the scattering matrix of one layer, and the wave function in it.

        The wave has a column for each incoming amplitude, first those from the front.
        """
        (u, v), size = (each[which] for each in self.factors), self.channels
        # Schrödinger's equation is (E - h) ψ = v behind + u ahead. In terms of the
        # incoming amplitudes, each side becomes a source and an absorbing term.
        matrix = _minus(energies, self.h[which]) + 1j * (u @ dagger(u) + v @ dagger(v))
        waves = np.linalg.solve(matrix, np.concatenate([v, 1j * u], axis=-1))
        forward, backward = 2 * dagger(u) @ waves, -2j * dagger(v) @ waves
        slab = Slab(
            backward[..., :size] + np.eye(size),
            forward[..., :size],
            forward[..., size:] - np.eye(size),
            backward[..., size:],
        )
        return slab, waves

    def reflections(
        self, which: np.ndarray, energies: np.ndarray, doublings: int = _MAX_DOUBLINGS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``R``, and the reflection of the opposite half of the lattice.

        Both are NaN if a wave still passes after so many ``doublings``, as one that
        propagates does.
        """
        slab, _ = self.layer(which, energies)
        front, back = np.full((2, *slab.reflection.shape), np.nan, complex)
        pending = np.arange(len(which))
        for _ in range(doublings):
            passing = _largest(slab.transmission) * _largest(slab.back_transmission)
            if (done := passing < _OPAQUE_SLAB).any():
                front[pending[done]] = slab.reflection[done]
                back[pending[done]] = slab.back_reflection[done]
                pending, slab = pending[~done], Slab(*(part[~done] for part in slab))
            if not len(pending):
                break
            slab = slab.doubled()
        return front, back

    def green(
        self, which: np.ndarray, energies: np.ndarray, depth: int, is_bulk: bool = False
    ) -> np.ndarray:
        """Return ``1 / (E - H)`` on the outer ``depth`` cells, for ``Im E > 0``.

        If it ``is_bulk``, the opposite half of the lattice is attached to them.
        """
        if depth > self.thickness or is_bulk:
            return self.green_by_reflection(which, energies, depth, is_bulk)
        h, t, size = self.h[which], self.t[which], depth * self.orbitals
        inverse = _minus(energies, h)
        with np.errstate(all="ignore"):  # The check below catches an overflow too.
            try:
                levels, *hoppings = (each[which] for each in self._closed_layer)
                layer = _decimate(inverse, 1 / (energies[:, None] - levels), *hoppings)
            except np.linalg.LinAlgError:
                layer = np.full_like(inverse, np.nan)
            # Dyson's equation: without its outer layer, the lattice is the same.
            columns = layer[..., :size]
            residual = inverse @ columns - t @ (layer @ (dagger(t) @ columns))
            residual -= np.eye(h.shape[-1], size)
            failed = ~(_largest(residual) < _DYSON_RESIDUAL)
        result = layer[:, :size, :size]
        if failed.any():
            result[failed] = self.green_by_reflection(
                which[failed], energies[failed], depth
            )
        return result

    def green_by_reflection(
        self, which: np.ndarray, energies: np.ndarray, depth: int, is_bulk: bool = False
    ) -> np.ndarray:
        """Return the same as `green`, with ``R`` as the boundary condition of a slab.

        The unknowns are the wave in the slab and the forward amplitudes ``f`` at its
        inner face. There, ``behind = (1 + R) f / 2`` and ``ahead = (1 - R) f / 2i``.
        Eliminating ``f`` would give a self-energy, with a pole at each bound state.
        The bulk has the backward amplitudes at the outer face as unknowns too.
        """
        cells = np.arange(max(depth, self.thickness))
        layer, one = self.layer(which, energies)[0], np.eye(self.channels)
        front, back = self.reflections(which, energies)
        reflection = layer.polished(front)
        h = self._between(cells, cells)[which]
        outer = h.shape[-1] - self.h.shape[-1]  # The orbitals before the last layer.
        u = np.pad(self.u[which], [(0, 0), (outer, 0), (0, 0)])
        matrix = np.block(
            [
                [_minus(energies, h), -u @ (one - reflection) / 2j],
                [dagger(u), -(one + reflection) / 2],
            ]
        )
        if is_bulk:
            back = Slab(*layer[2:], *layer[:2]).polished(back)
            v = np.pad(self.factors[1][which], [(0, 0), (0, outer + len(one)), (0, 0)])
            matrix = np.block(
                [[matrix, -v @ (one + back) / 2], [dagger(v), (one - back) / 2j]]
            )
        size = depth * self.orbitals
        return np.linalg.solve(matrix, np.eye(matrix.shape[-1], size)[None])[:, :size]


def _decimate(
    inverse: np.ndarray, poles: np.ndarray, inward: np.ndarray, outward: np.ndarray
) -> np.ndarray:
    """Return the Green's function of the outer layer, given ``inverse = E - h``.

    Eliminating every other layer leaves a chain of the same form, whose hoppings are
    ``t g t`` with ``g = 1 / (E - h)``, and whose layers have gained a self-energy. The
    outer layer has gained it from one side only.

    The first step takes the eliminated layers in the eigenstates of ``h``, which serve
    all energies. There ``g`` is diagonal, with the elements ``poles``, and ``inward``
    and ``outward`` are ``t`` and ``t†`` applied to those states.
    """
    surface, pending = inverse.copy(), np.arange(len(inverse))
    onward, backward = (poles[..., None] * dagger(x) for x in (outward, inward))
    for step in range(_MAX_DOUBLINGS):
        surface[pending] -= (from_inside := inward @ backward)
        inverse = inverse - (from_inside + outward @ onward)
        if step and inverse.shape[-1] >= _THICK_LAYER:
            rest = _of_slow_modes(inverse, (inward, onward), (outward, backward))
            if rest is not None:
                surface[pending] -= rest
                break
        inward, outward = inward @ onward, outward @ backward
        if not (coupled := _largest(inward) * _largest(outward) > _DECIMATED).all():
            pending, inverse, inward, outward = (
                part[coupled] for part in (pending, inverse, inward, outward)
            )
        if not len(pending):
            break
        green = np.linalg.inv(inverse)  # This is quicker than solving for both.
        onward, backward = green @ inward, green @ outward
    return np.linalg.inv(surface)


def _of_slow_modes(
    inverse: np.ndarray, *hoppings: tuple[np.ndarray, np.ndarray]
) -> np.ndarray | None:
    """Finish a decimation if its hoppings have a low rank, and return the self-energy.

    The inward and the outward hopping are each given as a product of two matrices. A
    randomized range finder (Halko, Martinsson and Tropp) writes them as ``P Y`` and
    ``Q Z``, with few columns in ``P`` and ``Q``. All later hoppings are ``P a Y`` and
    ``Q b Z``, and the layers gain ``(P, Q) c (Y, Z)``. So only ``(Y, Z) g (P, Q)`` is
    needed of their Green's function, and Dyson's equation updates that.
    """
    size = inverse.shape[-1]
    most = int(_LOW_RANK * size)
    probes = np.random.default_rng(0).normal(size=(size, most + _CHECKING_VECTORS)) + 0j
    ranges, triangles = np.linalg.qr([a @ (b @ probes) for a, b in hoppings])
    # Row r of the triangles tells what a hopping has outside of its first r directions.
    # That acts together with the other hopping.
    rows = np.abs(triangles).max(axis=-1)
    missed = (rows * rows[::-1].max(axis=-1, keepdims=True)).max(axis=(0, 1))
    if (rank := np.flatnonzero(~(missed < _MISSED)).max(initial=0) + 1) > most:
        return None
    bases = p, _ = ranges[..., :rank]
    y, z = (dagger(x) @ a @ b for x, (a, b) in zip(bases, hoppings, strict=True))
    bare = np.hstack([y, z]) @ np.linalg.solve(inverse, np.dstack(tuple(bases)))

    gained, green, one = np.zeros_like(bare), bare, np.eye(2 * rank)
    i, o = slice(rank), slice(rank, None)
    a = b = one[None, i, i]
    for _ in range(_MAX_DOUBLINGS):
        gained[:, i, o] += a @ green[:, i, o] @ b
        gained[:, o, i] += b @ green[:, o, i] @ a
        a, b = a @ green[:, i, i] @ a, b @ green[:, o, o] @ b
        if (_largest(a @ y) * _largest(b @ z)).max() < _DECIMATED:
            break
        green = np.linalg.solve(one - bare @ gained, bare)
    return p @ gained[:, i, o] @ z


def _minus(energies: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the stack of ``E - h``."""
    return energies[:, None, None] * np.eye(h.shape[-1]) - h


def _largest(matrices: np.ndarray) -> np.ndarray:
    """Return the size of the largest element of each matrix."""
    return np.abs(matrices).max(axis=(1, 2))
