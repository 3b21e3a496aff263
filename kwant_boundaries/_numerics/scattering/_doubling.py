"""The modes of a wide wire, by doubling the scattering matrix of its cell.

A wide insulating wire has hundreds of modes, and nearly all decay within a few cells.
Only their subspace is needed, so a full eigenproblem is a waste. Decimation finds it
faster: join two cells into one piece, two such pieces into one, and so on. Once a
piece is long, few channels pass through it. The others are dropped, and the small
eigenproblem that remains gives the propagating modes.

The usual decimation joins Green's functions of closed pieces, and loses digits whenever
a piece has a level near the energy. Here pieces are joined as scattering matrices, by
Redheffer's star product. At a cut, ``behind + i ahead`` is the amplitude that moves
forward, and ``behind - i ahead`` the one that moves backward, in the notation of
`Modes`. In these amplitudes each piece has a unitary scattering matrix, so no number
is ever large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._matrices import (
    PROPAGATING,
    Factor,
    as_dense,
    complex_schur,
    factorize,
    invariant_subspaces,
    invert,
)

# A transmitted amplitude below this is rounding.
_OPAQUE = 3e-14
# The lengths at which the first channels are dropped, and at which doubling ends.
_SHORTEST, _LONGEST = 8, 256
# The modes of so few channels cost less than another doubling.
_FEW = 40
# Channels are dropped if at most this share of them remains.
_REMAINING = 0.8
# If a larger share is transmitted, so many modes propagate that nothing is gained.
_METALLIC = 0.3
# Over the whole piece, a mode that grows by less than this propagates.
_STEADY = 1e-9
# The poles that are tried for the shift-and-invert of the last eigenproblem.
_COMPLEX_POLES = np.exp(1j * np.array([0.4, 1.1, -2.3, 2.9, -0.8]))


class _Side(NamedTuple):
    """What becomes of the amplitudes that enter a piece from one side."""

    reflection: np.ndarray
    transmission: np.ndarray


class _Channels(NamedTuple):
    """Orthonormal bases of what may pass through a piece, and of what does not."""

    open: np.ndarray
    closed: np.ndarray


class _Subspaces(NamedTuple):
    """Bases of three kinds of mode, each the forward amplitudes above the backward.

    One piece further on, the ``moving`` ones have become ``moving @ translation``.
    Of the others, the half that enters the chain has orthonormal columns. So has the
    half that returns, if the pieces conserve current.
    """

    decaying: np.ndarray
    moving: np.ndarray
    growing: np.ndarray
    translation: np.ndarray


class _Unsuited(Exception):
    """Too many modes propagate, or it is not clear which ones do."""


def subspaces_by_doubling(
    cell: np.ndarray, u: Factor, v: Factor, slow: float
) -> list[np.ndarray] | None:
    """Return orthonormal bases of the decaying, propagating and growing modes.

    ``cell`` is ``H - E``, and the hopping is ``u v†``. The result must be checked.
    There is none if too many modes propagate, or if one decays by less than ``slow``
    in a cell.
    """
    try:
        spaces = _solve_chain(*_one_cell(cell, u, v), 1, slow)
    except _Unsuited:
        return None
    # Turn the two amplitudes back into behind and ahead.
    decaying, moving, growing = (
        np.vstack([forward + backward, 1j * (backward - forward)]) / 2
        for forward, backward in (np.split(space, 2) for space in spaces[:3])
    )
    return [decaying, np.linalg.qr(moving)[0], growing]


def _one_cell(cell: np.ndarray, u: Factor, v: Factor) -> tuple[_Side, _Side]:
    """Return the scattering matrix of a cell, from the left and from the right.

    To the cell, the two cuts look like ideal leads with the self-energies ``-i u u†``
    and ``-i v v†``.
    """
    u_dagger, v_dagger, one = u.conj().T, v.conj().T, np.eye(u.shape[1])
    green = invert(cell - 1j * (as_dense(u @ u_dagger) + as_dense(v @ v_dagger)))
    from_left, from_right = (np.ascontiguousarray(green @ (-2 * w)) for w in (u, v))
    return (
        _Side(one - 1j * (u_dagger @ from_left), v_dagger @ from_left),
        _Side(1j * (v_dagger @ from_right) - one, u_dagger @ from_right),
    )


def _solve_chain(left: _Side, right: _Side, length: int, slow: float) -> _Subspaces:
    """Return the modes of a chain of equal pieces, each ``length`` cells long."""
    count = len(left.reflection)
    if length < _SHORTEST:
        # A short piece also transmits by tunnelling, so more is allowed for it.
        transmitted = np.linalg.norm(left.transmission) ** 2
        if not transmitted < _METALLIC * count * (1 + 1 / length**2):
            raise _Unsuited
    elif count > _FEW and (channels := _open_channels(left, right)):
        return _solve_open_channels(left, right, channels, length, slow)
    return _solve_doubled(left, right, length, slow)


def _solve_doubled(left: _Side, right: _Side, length: int, slow: float) -> _Subspaces:
    """Solve the chain whose pieces are twice as long, while that is worth it."""
    if length >= _LONGEST or (length >= _SHORTEST and len(left.reflection) <= _FEW):
        return _solve_directly(left, right, slow * length)
    forward, backward = _amplitudes_between(left, right)
    across, returned = np.hsplit(left.transmission @ forward, 2)
    reflected, back = np.hsplit(right.transmission @ backward, 2)
    pair = (
        _Side(left.reflection + reflected, across),
        _Side(right.reflection + returned, back),
    )
    spaces = _solve_chain(*pair, 2 * length, slow)
    # The subspaces are the same for both chains. The translation by one piece is read
    # off the middle of the pair, since a square root would not be unique.
    halfway = np.vstack([x @ _entering(spaces) for x in (forward, backward)])
    return spaces._replace(translation=np.linalg.lstsq(spaces.moving, halfway, None)[0])


def _solve_open_channels(
    left: _Side, right: _Side, channels: list[_Channels], length: int, slow: float
) -> _Subspaces:
    """Solve a chain by way of the smaller one that has the open ``channels`` only.

    That chain is shifted by half a piece. Its cuts lie inside our pieces, where only
    the open channels have an amplitude, so its matrices are smaller.
    """
    left, right = (
        _Side(side.reflection, side.transmission @ basis.open)
        for side, basis in zip((left, right), channels, strict=True)
    )
    forward, backward = _amplitudes_between(left, right)
    across, returned = np.hsplit(channels[0].open.conj().T @ forward, 2)
    reflected, back = np.hsplit(channels[1].open.conj().T @ backward, 2)
    smaller = _Side(reflected, across), _Side(returned, back)
    spaces = _solve_doubled(*smaller, length, slow)
    decaying, growing = np.split(spaces.decaying, 2), np.split(spaces.growing, 2)
    return _Subspaces(
        np.vstack(_evanescent(left, right, channels[0], decaying)),
        np.vstack([x @ _entering(spaces) for x in (forward, backward)]),
        np.vstack(_evanescent(right, left, channels[1], growing[::-1])[::-1]),
        spaces.translation,
    )


def _solve_directly(left: _Side, right: _Side, slow: float) -> _Subspaces:
    """Return the modes of a chain from the eigenproblem of its transfer matrix.

    The scattering matrix relates the amplitudes ``x`` at a cut to those ``y`` at the
    next one, by ``this @ x = following @ y``.
    """
    one, zero = np.eye(len(left.reflection)), np.zeros_like(left.reflection)
    this = np.block([[left.transmission, zero], [-left.reflection, one]])
    following = np.block([[one, -right.reflection], [zero, right.transmission]])
    trials = ((*factorize(this - pole * following), pole) for pole in _COMPLEX_POLES)
    distance, solve, pole = max(trials, key=lambda trial: trial[0])
    if not distance > 0:
        raise _Unsuited

    triangle, basis = complex_schur(solve(following))
    growth = np.log(abs(1 + pole * triangle.diagonal()) / abs(triangle.diagonal()))
    direction = (growth > _STEADY).astype(int) - (growth < -_STEADY)
    # As many modes must grow as decay, and none of them slowly.
    if (abs(growth[direction != 0]) < slow).any() or direction.sum():
        raise _Unsuited
    (decaying, moving, growing), within = invariant_subspaces(
        triangle, basis, PROPAGATING + direction
    )
    translation = pole * np.eye(len(within)) + np.linalg.inv(within)
    # Make the entering half orthonormal: the forward one of the decaying modes.
    decaying, growing = (
        space @ np.linalg.inv(np.linalg.qr(np.split(space, 2)[half], "r"))
        for half, space in enumerate([decaying, growing])
    )
    return _Subspaces(decaying, moving, growing, translation)


def _amplitudes_between(left: _Side, right: _Side) -> tuple[np.ndarray, np.ndarray]:
    """Return the forward and backward amplitudes between two equal pieces.

    There is a column for each channel that enters the pair, first from the left.
    """
    # Its inverse sums the multiple reflections between the two.
    round_trip = np.eye(len(left.reflection)) - right.reflection @ left.reflection
    sources = np.hstack([left.transmission, right.reflection @ right.transmission])
    forward = invert(round_trip) @ sources
    backward = left.reflection @ forward
    backward[:, left.transmission.shape[1] :] += right.transmission
    return forward, backward


def _entering(spaces: _Subspaces) -> np.ndarray:
    """Return the propagating modes as they enter a piece from its two sides."""
    forward, backward = np.split(spaces.moving, 2)
    return np.vstack([forward, backward @ spaces.translation])


def _open_channels(*sides: _Side) -> list[_Channels]:
    """Return for each side what is transmitted at all, or nothing if most is.

    This is a randomized range finder. Random mixtures of the rows of a matrix span
    them all, once there are a few more mixtures than its rank.
    """
    count, spare = len(sides[0].reflection), 3
    shape = int(_REMAINING * count), count
    mixtures = np.random.default_rng(0).standard_normal(shape)
    bases, rank = [], 0
    for side in sides:
        rows = mixtures @ side.transmission
        basis, triangle = np.linalg.qr(rows.conj().T, "complete")
        rank = np.flatnonzero(abs(triangle).max(axis=1) > _OPAQUE).max(initial=rank)
        if rank + spare >= len(mixtures):
            return []
        bases.append(basis)
    return [_Channels(*np.hsplit(basis, [rank + spare])) for basis in bases]


def _evanescent(
    near: _Side, far: _Side, channels: _Channels, passing: list[np.ndarray]
) -> list[np.ndarray]:
    """Return what enters and what returns, for all modes that die out in the chain.

    ``passing`` has both within the open channels, and the rest is just reflected.
    """
    entering = np.hstack([channels.open @ passing[0], channels.closed])
    returning = near.reflection @ entering
    returning[:, : passing[1].shape[1]] += far.transmission @ passing[1]
    return [entering, returning]
