"""Conductances and resistances of devices with any number of terminals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._numerics import four_terminal
from .._types import Device, Over, Params, Terminal
from ..sweeps import SweepOptions, check_options
from ._blocks import check_block
from ._scan import KEYWORDS, TOLERANCE, Scan
from ._sweeping import Transmissions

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
    matrix
        The axes of `conductance`, then two for the leads. A current is positive if
        it flows into the device, and ``G[i, j] = -T(i ← j)`` off the diagonal. On it
        is ``N - R``, so whatever absorbs counts as grounded.
    """
    check_options(options, others=[*KEYWORDS, "leads"])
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
    places, task = _between_all(scan, named)
    found = scan.measure(task, options)
    values, errors = (
        (_matrices(x) + lost * np.eye(lost.shape[-1]))[..., places, :][..., places]
        for x, lost in zip(found[:2], found[2:], strict=True)
    )
    absorbed = found.absorbed[..., 0, places]
    return scan.result("conductance matrix", values, abs(errors), absorbed)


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
    device, energies, params, temperature, over, tolerance, check_hermiticity, **options
        As in `conductance`.
    current
        The lead through which the current enters, and the one it leaves by. All
        others float.
    voltage
        The leads ``(i, j)`` between which ``V[i] - V[j]`` is measured. With those
        of ``current``, the result is the two-terminal resistance.

    Returns
    -------
    resistance
        With the axes of `conductance`. It is NaN, with one warning, where no current
        can flow or where a voltage probe is cut off.

    Notes
    -----
    If a pair ``(lead, block)`` stands for a lead, each block of that lead is a
    terminal with a voltage of its own. A temperature averages the transmissions, from
    which the resistance follows. Loss and gain are refused, whatever
    ``check_hermiticity`` is.
    """
    check_options(options, others=[*KEYWORDS, "current", "voltage"])
    scan = Scan(device, energies, params, temperature, over, tolerance, False)
    named: list[Terminal] = []
    for name, pair in (("current", current), ("voltage", voltage)):
        named += scan.scatterer.lead_pair(name, pair)
        if named[-2] == named[-1]:
            raise ValueError(f"{name} must name two different leads, not {pair!r}.")
    scan.warn_of_quasiparticles(*named)
    (source, drain, plus, minus), task = _between_all(scan, named)
    task.lossless = _NO_CIRCUIT
    values, errors = scan.measure(task, options)[:2]
    defined = ~np.isnan(values).any(axis=(-2, -1))

    def solve(transmissions: np.ndarray) -> np.ndarray:
        found = np.full(scan.shape, np.nan)
        matrices = _matrices(transmissions)[defined]
        found[defined] = [
            four_terminal(g, (source, drain), (plus, minus)) for g in matrices
        ]
        return found

    result, error = solve(values), np.zeros(scan.shape)
    for one in np.eye(task.size) if errors.any() else ():
        error += abs(solve(values + one * errors) - result)
    reason = "no channel joins the current leads, or the voltage leads, to each other"
    scan.warn_of_nan("resistance", defined & np.isnan(result), reason)
    return scan.result("resistance", result, error)


def _between_all(scan: Scan, named: list[Terminal]) -> tuple[list[int], Transmissions]:
    """Return the task for all terminals, after the places of the named among them."""
    ends = scan.scatterer.terminals(energy := scan.first_energy)
    for terminal in named:
        if not isinstance(terminal, int):
            check_block(
                *terminal, scan.scatterer.leads[terminal[0]].count_blocks(energy)
            )
        elif terminal not in ends:
            raise ValueError(
                f"Lead {terminal} is named both as a whole and by a block. It has "
                "one voltage, or one for each block, so name it in one way."
            )
    pairs = [(out, source) for out in ends for source in ends]
    without_reflection = np.diag([float(out != source) for out, source in pairs])
    task = Transmissions(scan.scatterer, pairs, without_reflection)
    return [ends.index(terminal) for terminal in named], task


def _matrices(transmissions: np.ndarray) -> np.ndarray:
    count = round(transmissions.shape[-1] ** 0.5)
    between = transmissions.reshape(*transmissions.shape[:-2], count, count)
    return between.sum(axis=-2, keepdims=True) * np.eye(count) - between
