"""The subspaces of a wide wire's modes, from a long piece that few of them cross.

At a cut, ``behind + i ahead`` moves forward and ``behind - i ahead`` backward. In
these amplitudes a piece of wire has a unitary scattering matrix, so joining pieces
keeps the digits that the Green's function of a closed piece would lose.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._lapack import invert
from ._factors import Factor, as_dense
from ._subspaces import complex_schur, factorize, split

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
_POLES = np.exp(1j * np.array([0.4, 1.1, -2.3, 2.9, -0.8]))


class _Side(NamedTuple):
    """What becomes of the amplitudes that enter a piece from one side."""

    reflection: np.ndarray
    transmission: np.ndarray


class _Channels(NamedTuple):
    """Orthonormal bases of what may pass through a piece, and of what does not."""

    open: np.ndarray
    closed: np.ndarray


class _Spaces(NamedTuple):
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
        spaces = _modes(*_one_cell(cell, u, v), 1, slow)
    except _Unsuited:
        return None
    decaying, moving, growing = (
        np.vstack([forward + backward, 1j * (backward - forward)]) / 2
        for forward, backward in (np.split(space, 2) for space in spaces[:3])
    )
    return [decaying, np.linalg.qr(moving)[0], growing]


def _modes(left: _Side, right: _Side, length: int, slow: float) -> _Spaces:
    """Solve a chain of equal pieces, each ``length`` cells long."""
    count = len(left.reflection)
    if length < _SHORTEST:
        transmitted = np.linalg.norm(left.transmission) ** 2
        if not transmitted < _METALLIC * count * (1 + 1 / length**2):
            raise _Unsuited
    elif count > _FEW and (channels := _open_channels(left, right)):
        return _through(left, right, channels, length, slow)
    return _in_pairs(left, right, length, slow)


def _in_pairs(left: _Side, right: _Side, length: int, slow: float) -> _Spaces:
    """Solve the chain whose pieces are twice as long, while that is worth it."""
    if length >= _LONGEST or (length >= _SHORTEST and len(left.reflection) <= _FEW):
        return _few_modes(left, right, slow * length)
    forward, backward = _between(left, right)
    across, returned = np.hsplit(left.transmission @ forward, 2)
    reflected, back = np.hsplit(right.transmission @ backward, 2)
    pair = (
        _Side(left.reflection + reflected, across),
        _Side(right.reflection + returned, back),
    )
    spaces = _modes(*pair, 2 * length, slow)
    halfway = np.vstack([x @ _entering(spaces) for x in (forward, backward)])
    return spaces._replace(translation=np.linalg.lstsq(spaces.moving, halfway, None)[0])


def _through(
    left: _Side, right: _Side, channels: list[_Channels], length: int, slow: float
) -> _Spaces:
    """Solve the smaller chain of the open ``channels``. Its pieces are our cuts."""
    left, right = (
        _Side(side.reflection, side.transmission @ basis.open)
        for side, basis in zip((left, right), channels, strict=True)
    )
    forward, backward = _between(left, right)
    across, returned = np.hsplit(channels[0].open.conj().T @ forward, 2)
    reflected, back = np.hsplit(channels[1].open.conj().T @ backward, 2)
    spaces = _in_pairs(_Side(reflected, across), _Side(returned, back), length, slow)
    decaying, growing = np.split(spaces.decaying, 2), np.split(spaces.growing, 2)
    return _Spaces(
        np.vstack(_confined(left, right, channels[0], decaying)),
        np.vstack([x @ _entering(spaces) for x in (forward, backward)]),
        np.vstack(_confined(right, left, channels[1], growing[::-1])[::-1]),
        spaces.translation,
    )


def _one_cell(cell: np.ndarray, u: Factor, v: Factor) -> tuple[_Side, _Side]:
    u_dagger, v_dagger, one = u.conj().T, v.conj().T, np.eye(u.shape[1])
    green = invert(cell - 1j * (as_dense(u @ u_dagger) + as_dense(v @ v_dagger)))
    from_left, from_right = (np.ascontiguousarray(green @ (-2 * w)) for w in (u, v))
    return (
        _Side(one - 1j * (u_dagger @ from_left), v_dagger @ from_left),
        _Side(1j * (v_dagger @ from_right) - one, u_dagger @ from_right),
    )


def _between(left: _Side, right: _Side) -> tuple[np.ndarray, np.ndarray]:
    """Return the forward and backward amplitudes between two equal pieces.

    There is a column for each channel that enters the pair, first from the left.
    """
    echo = np.eye(len(left.reflection)) - right.reflection @ left.reflection
    sources = np.hstack([left.transmission, right.reflection @ right.transmission])
    forward = invert(echo) @ sources
    backward = left.reflection @ forward
    backward[:, left.transmission.shape[1] :] += right.transmission
    return forward, backward


def _entering(spaces: _Spaces) -> np.ndarray:
    """Return the propagating modes as they enter a piece from its two sides."""
    forward, backward = np.split(spaces.moving, 2)
    return np.vstack([forward, backward @ spaces.translation])


def _open_channels(*sides: _Side) -> list[_Channels]:
    """Return for each side what is transmitted at all, or nothing if most is.

    Random mixtures of the rows of a matrix span them all, once there are enough.
    """
    count, spare = len(sides[0].reflection), 3
    mixtures = np.random.default_rng(0).standard_normal(
        (int(_REMAINING * count), count)
    )
    bases, rank = [], 0
    for side in sides:
        basis, triangle = np.linalg.qr(
            (mixtures @ side.transmission).conj().T, "complete"
        )
        rank = np.flatnonzero(abs(triangle).max(axis=1) > _OPAQUE).max(initial=rank)
        if rank + spare >= len(mixtures):
            return []
        bases.append(basis)
    return [_Channels(*np.hsplit(basis, [rank + spare])) for basis in bases]


def _few_modes(left: _Side, right: _Side, slow: float) -> _Spaces:
    """Diagonalize the translation, which turns ``this @ x`` into ``following @ x``."""
    one, zero = np.eye(len(left.reflection)), np.zeros_like(left.reflection)
    this = np.block([[left.transmission, zero], [-left.reflection, one]])
    following = np.block([[one, -right.reflection], [zero, right.transmission]])
    trials = ((*factorize(this - pole * following), pole) for pole in _POLES)
    distance, solve, pole = max(trials, key=lambda trial: trial[0])
    if not distance > 0:
        raise _Unsuited
    triangle, basis = complex_schur(solve(following))
    growth = np.log(abs(1 + pole * triangle.diagonal()) / abs(triangle.diagonal()))
    group = 1 + (growth > _STEADY).astype(int) - (growth < -_STEADY)
    if (abs(growth[group != 1]) < slow).any() or group.sum() != len(group):
        raise _Unsuited
    (decaying, moving, growing), within = split(triangle, basis, group)
    translation = pole * np.eye(len(within)) + np.linalg.inv(within)
    decaying, growing = (
        space @ np.linalg.inv(np.linalg.qr(np.split(space, 2)[half], "r"))
        for half, space in enumerate([decaying, growing])
    )
    return _Spaces(decaying, moving, growing, translation)


def _confined(
    near: _Side, far: _Side, channels: _Channels, passing: list[np.ndarray]
) -> list[np.ndarray]:
    """Return what enters and what returns, for all modes that die out in the chain.

    ``passing`` has both within the open channels, and the rest is just reflected.
    """
    entering = np.hstack([channels.open @ passing[0], channels.closed])
    returning = near.reflection @ entering
    returning[:, : passing[1].shape[1]] += far.transmission @ passing[1]
    return [entering, returning]
