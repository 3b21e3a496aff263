"""The conductance between two leads, and its shot noise."""

from __future__ import annotations

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._types import Device, Over, Params, Terminal
from ..sweeps import SweepOptions, check_options
from ._scan import KEYWORDS, TOLERANCE, Scan
from ._sweeping import Transmissions

_NO_NOISE = (
    "The Fano factor needs a Hermitian Hamiltonian, since loss and gain add a noise "
    "that the transmissions do not determine. Model the absorber as a further lead."
)


def conductance(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return the conductance between two leads, in units of e²/h.

    Parameters
    ----------
    device
        A builder with leads, or a finalized one.
    energies
        A number or an array. Above zero temperature, these are chemical potentials.
    params
        The values of the parameters of the device and its leads.
    leads
        The lead that the current goes to, and the one it comes from. As in Kwant,
        each may be a pair ``(lead, block)``, for one block of its conservation law.
    temperature
        ``k_B T`` in the unit of energy. A list adds an axis before the energies.
    over
        A pair ``(name, values)`` for a parameter of the device or of a lead. It adds
        a first axis.
    tolerance
        The relative error at which the thermal integral stops. A warning tells if it
        was not reached.
    check_hermiticity
        False allows loss and gain in the scattering region, as in Kwant. The result
        then tells what is ``absorbed`` of the current that the source brings in.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Returns
    -------
    conductance
        ``kwant.smatrix(device, energy).transmission(*leads)`` for each energy, in
        the shape of ``energies``. With ``over`` or a ``temperature``, an array is a
        `~kwant_boundaries.transport.Measurement`, which has the ``error`` of the
        integral and which `plot` draws.

    Raises
    ------
    SingularEnergyError
        If the result is one number, at a flat band of a lead or at a threshold of
        lasing. In an array such points become NaN, with one warning.

    Notes
    -----
    This is the Landauer formula, averaged with ``-df/dE``. Each orbital counts once,
    so a model without spin gives the conductance per spin. Every scattering matrix is
    checked: what comes in goes out or is absorbed. On a band edge, the result is the
    limit from the side with fewer channels.
    """
    check_options(options, others=[*KEYWORDS, "leads"])
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    pair = scan.scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    found = scan.measure(Transmissions(scan.scatterer, [pair]), options)
    return scan.result("conductance", *(x[..., 0, 0] for x in found[:3]))


def fano_factor(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return ``Σ T (1 - T) / Σ T``, summed over the transmission eigenvalues.

    This is the shot noise in units of ``2 e I``. The arguments are those of
    `conductance`. A temperature averages each of the two sums; the thermal noise is
    no part of the result. Where nothing is transmitted it is NaN, with one warning.
    Loss and gain are refused, whatever ``check_hermiticity`` is.
    """
    check_options(options, others=[*KEYWORDS, "leads"])
    scan = Scan(device, energies, params, temperature, over, tolerance, False)
    pair = scan.scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    task = Transmissions(scan.scatterer, [pair], squares=True, lossless=_NO_NOISE)
    found = scan.measure(task, options)[:2]
    (total, squares), errors = (np.moveaxis(x[..., 0, :], -1, 0) for x in found)
    scan.warn_of_nan("Fano factor", total == 0, "nothing is transmitted")
    total = np.where(total == 0, np.nan, total)
    fano = np.clip(1 - squares / total, 0, 1)
    return scan.result("Fano factor", fano, errors.sum(axis=0) / total)
