"""The resistances of a network of leads, however weakly they are joined."""

from __future__ import annotations

import numpy as np

# What flows into a lead equals what flows out of it. Rounding noise knows no such law.
_BALANCE = 1e-3


def four_terminal(
    conductances: np.ndarray, current: tuple[int, int], voltage: tuple[int, int]
) -> float:
    """Return a resistance from the conductance matrix, or NaN in an open circuit.

    The floating leads are eliminated one by one. Nothing is subtracted, so a small
    transmission keeps its digits beside large ones.
    """
    count = len(conductances)
    links = -conductances * (1 - np.eye(count))
    source, drain = current
    means = []
    for lead in (i for i in range(count) if i not in current):
        inflow, outflow = links[lead].copy(), links[:, lead].copy()
        joined = _is_joined(inflow.sum(), outflow.sum())
        # The voltage of a floating lead is a mean of those that remain.
        means.append((lead, inflow / inflow.sum() if joined else None))
        links[lead] = links[:, lead] = 0
        if joined:
            links += np.outer(outflow, inflow / inflow.sum()) * (1 - np.eye(count))
    if not _is_joined(links[source, drain], links[drain, source]):
        return np.nan

    # Differences are carried as such, since two voltages may agree to all digits.
    drops, circuits = np.zeros((count, count)), np.eye(count)
    drops[source, drain], drops[drain, source] = 1, -1
    circuits[source] = circuits[drain]
    for lead, weights in reversed(means):
        drops[lead] = drops[drain] if weights is None else weights @ drops
        drops[:, lead] = -drops[lead]
        drops[lead, lead] = 0
        if weights is not None:
            circuits[lead] = weights @ circuits
    if np.abs(circuits[voltage[0]] - circuits[voltage[1]]).max() > _BALANCE:
        return np.nan
    return float(drops[voltage]) / float(links[drain, source])


def _is_joined(inflow: float, outflow: float) -> bool:
    return abs(inflow - outflow) < _BALANCE * inflow
