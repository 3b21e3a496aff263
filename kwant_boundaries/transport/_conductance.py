"""Conductances and resistances, over energies."""

from __future__ import annotations

import warnings
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real, listing
from .._numerics import four_terminal
from .._types import Device, Params
from ..sweeps import SweepOptions, check_options
from ._scatterer import Scatterer
from ._sweeping import transmissions


def conductance(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[int, int] = (1, 0),
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return the conductance between two leads, in units of e²/h.

    Parameters
    ----------
    device
        A builder with leads, or a finalized one.
    energies
        A number or an array.
    params
        The values of the parameters of the device and its leads.
    leads
        The lead that the current goes to, and the one it comes from.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Returns
    -------
    conductance
        ``kwant.smatrix(device, energy).transmission(*leads)`` for each energy, in
        the shape of ``energies``.

    Raises
    ------
    SingularEnergyError
        If ``energies`` is one number, at a flat band of a lead. In an array such
        points become NaN, with one warning.

    Notes
    -----
    This is the Landauer formula at zero temperature. Each orbital counts once, so
    a model without spin gives the conductance per spin. Every scattering matrix is
    checked to be unitary. On a band edge, the result is the limit from the side
    with fewer channels.
    """
    check_options(options, others=["params", "leads"])
    energies = as_real("energies", energies)
    scatterer = Scatterer(device, params)
    pair = scatterer.lead_pair("leads", leads)
    return transmissions(scatterer, energies, [pair], options)[..., 0, 0][()]


def conductance_matrix(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return the matrix ``G`` with ``currents = G @ voltages``, in units of e²/h.

    The arguments are those of `conductance`.

    Returns
    -------
    matrix
        The axes of ``energies``, then two for the leads. A current is positive if
        it flows into the device, and ``G[i, j] = -T(i ← j)`` off the diagonal.
    """
    check_options(options, others=["params"])
    energies = as_real("energies", energies)
    return _matrices(Scatterer(device, params), energies, options)


def resistance(
    device: Device,
    energies: ArrayLike,
    *,
    current: tuple[int, int],
    voltage: tuple[int, int],
    params: Params | None = None,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return a four-terminal resistance, in units of h/e².

    Parameters
    ----------
    device, energies, params, **options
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
        In the shape of ``energies``. It is NaN, with one warning, where no current
        can flow or where a voltage probe is cut off.
    """
    check_options(options, others=["params", "current", "voltage"])
    energies = as_real("energies", energies)
    scatterer = Scatterer(device, params)
    pairs = []
    for name, pair in (("current", current), ("voltage", voltage)):
        first, second = scatterer.lead_pair(name, pair)
        if first == second:
            raise ValueError(f"{name} must name two different leads, not {pair!r}.")
        pairs.append(
            (scatterer.lead_number(name, first), scatterer.lead_number(name, second))
        )

    matrices = _matrices(scatterer, energies, options)
    result = np.full(energies.shape, np.nan)
    defined = ~np.isnan(matrices).any(axis=(-2, -1))
    result[defined] = [four_terminal(g, *pairs) for g in matrices[defined]]
    if len(cut_off := energies[defined & np.isnan(result)]):
        warnings.warn(
            f"The resistance is NaN at {len(cut_off)} of the energies "
            f"({listing(cut_off[:8].tolist())}), where no channel joins the current "
            "leads, or the voltage leads, to each other.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result[()]


def _matrices(
    scatterer: Scatterer, energies: np.ndarray, options: SweepOptions
) -> np.ndarray:
    count = len(scatterer.leads)
    pairs = [(i, j) for i in range(count) for j in range(count)]
    flat = transmissions(scatterer, energies, pairs, options, stacklevel=4)
    between = flat.reshape(*energies.shape, count, count) * (1 - np.eye(count))
    return between.sum(axis=-2, keepdims=True) * np.eye(count) - between
