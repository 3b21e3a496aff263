"""Conductances and resistances of devices with any number of terminals.

By the Landauer-Büttiker formula, the current that flows in through terminal ``i`` is

    I_i = Σ_j (T_ji V_i - T_ij V_j),

in units of e²/h. That is the conductance matrix. A resistance follows from it by
demanding that no current flows through the voltage probes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._types import Device, Over, Params, Terminal
from ..sweeps import SweepOptions, check_options
from ._blocks import check_block
from ._scan import TOLERANCE, Scan, Transmissions

# What flows into a lead equals what flows out of it. Transmissions that miss this by
# such a share are rounding noise, and the lead is cut off.
_UNBALANCED = 1e-3

_NO_CIRCUIT = (
    "A resistance needs a Hermitian Hamiltonian, since with loss or gain the current "
    "that enters is not the one that leaves. Use kb.transport.conductance_matrix, or "
    "model the absorber as a further lead."
)


def conductance_matrix(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: Sequence[Terminal] | None = None,
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return the matrix ``G`` with ``currents = G @ voltages``, in units of e²/h.

    Parameters
    ----------
    device, energies, params, temperature, over, tolerance, check_hermiticity, **options
        As in `conductance`.
    leads
        The terminal of each row and column: a lead, or a pair ``(lead, block)`` with
        a voltage of its own. Those left out are grounded. By default, all leads.

    Returns
    -------
    matrix : numpy.ndarray
        The axes of `conductance`, then two for the leads. A current is positive if
        it flows into the device, and ``G[i, j] = -T(i ← j)`` off the diagonal. On it
        is ``N - R``, so whatever absorbs counts as grounded.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> kb.transport.conductance_matrix(device, 0.2, params=model.params).round(6)
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    check_options(options, conductance_matrix)
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    if leads is None:
        leads = range(len(scan.scatterer.leads))
    elif not np.iterable(leads):
        raise ValueError(f"leads must be a list of leads or blocks, not {leads!r}.")
    named = [scan.scatterer.terminal("leads", each) for each in leads]
    if len(set(named)) < len(named):
        raise ValueError(f"leads must name each terminal once, but is {named}.")
    scan.warn_of_quasiparticles(*named)
    indices, task = _between_all(scan, named)
    found = scan.measure(task, options)

    def matrices(transmissions: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
        whole = _matrices(transmissions) + absorbed * np.eye(absorbed.shape[-1])
        return whole[..., indices, :][..., indices]

    values = matrices(found.values, found.absorbed)
    errors = abs(matrices(found.errors, found.absorbed_errors))
    absorbed = found.absorbed[..., 0, indices]
    return scan.result("conductance matrix", values, errors, absorbed)


def resistance(
    device: Device,
    energies: ArrayLike,
    *,
    current: tuple[Terminal, Terminal],
    voltage: tuple[Terminal, Terminal],
    params: Params | None = None,
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return a four-terminal resistance, in units of h/e².

    Parameters
    ----------
    device, energies, params, temperature, over, tolerance, **options
        As in `conductance`.
    current
        The lead through which the current enters, and the one it leaves by. All
        others float.
    voltage
        The leads ``(i, j)`` between which ``V[i] - V[j]`` is measured. With those
        of ``current``, the result is the two-terminal resistance.
    check_hermiticity
        Loss and gain are refused either way, since the current is then not conserved.

    Returns
    -------
    resistance : float or numpy.ndarray
        With the axes of `conductance`. It keeps its digits however large it is. It is
        NaN, with one warning, where no current can flow or a voltage probe is cut off.

    Notes
    -----
    If a pair ``(lead, block)`` stands for a lead, each block of that lead is a
    terminal with a voltage of its own. A temperature averages the transmissions, from
    which the resistance follows.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> R = kb.transport.resistance(
    ...     device, 0.2, current=(0, 1), voltage=(0, 1), params=model.params
    ... )
    >>> print(R.round(6))
    1.0
    """
    check_options(options, resistance)
    # The task refuses loss, in words that do not advise check_hermiticity=False.
    scan = Scan(device, energies, params, temperature, over, tolerance, False)
    named: list[Terminal] = []
    for name, pair in (("current", current), ("voltage", voltage)):
        named += scan.scatterer.lead_pair(name, pair)
        if named[-2] == named[-1]:
            raise ValueError(f"{name} must name two different leads, not {pair!r}.")
    scan.warn_of_quasiparticles(*named)
    (source, drain, plus, minus), task = _between_all(scan, named)
    task.lossless = _NO_CIRCUIT
    values, errors, _, _ = scan.measure(task, options)
    defined = ~np.isnan(values).any(axis=(-2, -1))

    def resistances(transmissions: np.ndarray) -> np.ndarray:
        found = np.full(scan.shape, np.nan)
        found[defined] = [
            four_terminal(matrix, (source, drain), (plus, minus))
            for matrix in _matrices(transmissions)[defined]
        ]
        return found

    result, error = resistances(values), np.zeros(scan.shape)
    if errors.any():  # Move each transmission by its error, and add up the effects.
        for one in np.eye(task.size):
            error += abs(resistances(values + one * errors) - result)
    reason = "no channel joins the current leads, or the voltage leads, to each other"
    scan.warn_of_nan("resistance", defined & np.isnan(result), reason)
    return scan.result("resistance", result, error)


def _between_all(scan: Scan, named: list[Terminal]) -> tuple[list[int], Transmissions]:
    """Return the indices of the named terminals among all, and the task for all."""
    energy, leads = scan.first_energy, scan.scatterer.leads
    ends = scan.scatterer.terminals(energy)
    for terminal in named:
        if not isinstance(terminal, int):
            check_block(*terminal, leads[terminal[0]].count_blocks(energy))
        elif terminal not in ends:
            raise ValueError(
                f"Lead {terminal} is named both as a whole and by a block. It has "
                "one voltage, or one for each block, so name it in one way."
            )
    pairs = [(out, source) for out in ends for source in ends]
    # The reflections are not needed, so a thermal integral should not resolve them.
    without_reflection = np.diag([float(out != source) for out, source in pairs])
    task = Transmissions(scan.scatterer, pairs, without_reflection)
    return [ends.index(terminal) for terminal in named], task


def _matrices(transmissions: np.ndarray) -> np.ndarray:
    """Return conductance matrices from the transmissions of `_between_all`.

    The diagonal is the sum of what leaves by other terminals. As ``N - R`` it would
    lose its digits in a tunnel junction.
    """
    count = round(transmissions.shape[-1] ** 0.5)
    between = transmissions.reshape(*transmissions.shape[:-2], count, count)
    return between.sum(axis=-2, keepdims=True) * np.eye(count) - between


def four_terminal(
    conductances: np.ndarray, current: tuple[int, int], voltage: tuple[int, int]
) -> float:
    """Return a resistance from the conductance matrix, or NaN in an open circuit.

    The floating leads are eliminated one by one, by the star-mesh transformation: what
    went into a lead is passed on to where that lead sends it. Nothing is subtracted,
    so a small transmission keeps its digits beside large ones.
    """
    count = len(conductances)
    off_diagonal = 1 - np.eye(count)
    links = -conductances * off_diagonal
    source, drain = current
    means = []
    for lead in (i for i in range(count) if i not in current):
        inflow, outflow = links[lead].copy(), links[:, lead].copy()
        links[lead] = links[:, lead] = 0
        weights = None
        if _is_joined(inflow.sum(), outflow.sum()):
            # The voltage of a floating lead is this mean of those that remain.
            weights = inflow / inflow.sum()
            links += np.outer(outflow, weights) * off_diagonal
        means.append((lead, weights))
    if not _is_joined(links[source, drain], links[drain, source]):
        return np.nan

    # Put a unit voltage across the current leads, and restore the others in reverse.
    # The differences V[i] - V[j] are carried as such, since two voltages may agree to
    # all digits. A lead that was cut off starts a circuit with a voltage of its own.
    drops, circuits = np.zeros((count, count)), np.eye(count)
    drops[source, drain], drops[drain, source] = 1, -1
    circuits[source] = circuits[drain]
    for lead, weights in reversed(means):
        drops[lead] = drops[drain] if weights is None else weights @ drops
        drops[:, lead] = -drops[lead]
        drops[lead, lead] = 0
        if weights is not None:
            circuits[lead] = weights @ circuits
    if np.abs(circuits[voltage[0]] - circuits[voltage[1]]).max() > _UNBALANCED:
        return np.nan
    return float(drops[voltage]) / float(links[drain, source])


def _is_joined(inflow: float, outflow: float) -> bool:
    return abs(inflow - outflow) < _UNBALANCED * inflow
