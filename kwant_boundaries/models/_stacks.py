"""Mirror-symmetric stacks of two layers with opposite chirality."""

from __future__ import annotations

import numpy as np

from .._checks import suggests_keywords
from ..lattices import Linear, Model, plain_number
from ._common import numeric


@suggests_keywords
def honeycomb_stack(*, t: float = 1.0, delta: float = 0.1, s: float = -0.1) -> Model:
    """Honeycomb Chern layers, with chiral hinge modes at ``-2 delta sin k``.

    ``t`` joins nearest neighbours, ``±i delta`` second neighbours along the hinge,
    and ``s`` the layers. The modes have ``r = (-1 - exp(-ik), -1)``.
    """
    forward, backward = {1: Linear(delta=1j)}, {1: Linear(delta=-1j)}
    zigzag, across = {0: Linear(t=-1), 1: Linear(t=-1)}, Linear(t=-1)
    return Model.from_layers(
        h_A=forward,
        h_B=backward,
        h_plus=zigzag,
        h_minus=across,
        h_I=backward,
        h_II=forward,
        g_plus=zigzag,
        g_minus=across,
        s_A=Linear(s=1),
        s_B=Linear(s=1),
        vectors=[(3**0.5 / 2, 0, -1 / 2), (0, 1, 0), (0, 0, 1)],
        positions={"B": (1 / 3, 0, -1 / 3), "B'II": (1 / 3, 1 / 2, -1 / 3)},
        params=numeric(t=t, delta=delta, s=s),
    )


@suggests_keywords
def rice_mele_stack(
    *, t: float = -1.5, s: float = 0.5, s_prime: float = -1.0, phase: float = 0.0
) -> Model:
    """Rice-Mele chains, whose corner state is pumped from tip to tip by ``phase``.

    The hoppings are ``t ± cos(phase)`` along the chains and ``s`` between them. The
    state has the energy ``s_prime sin(phase)``.
    """
    return Model.from_layers(
        h_A=_potential,
        h_B=_opposite_potential,
        h_plus=_hopping_plus,
        h_minus=_hopping_minus,
        h_I=_opposite_potential,
        h_II=_potential,
        g_plus=_hopping_plus,
        g_minus=_hopping_minus,
        s_A=Linear(s=1),
        s_B=Linear(s=1),
        params=numeric(t=t, s=s, s_prime=s_prime, phase=phase),
    )


def _potential(s_prime: float, phase: float) -> float:
    return plain_number(s_prime) * np.sin(plain_number(phase))


def _opposite_potential(s_prime: float, phase: float) -> float:
    return -plain_number(s_prime) * np.sin(plain_number(phase))


def _hopping_plus(t: float, phase: float) -> float:
    return plain_number(t) + np.cos(plain_number(phase))


def _hopping_minus(t: float, phase: float) -> float:
    return plain_number(t) - np.cos(plain_number(phase))
