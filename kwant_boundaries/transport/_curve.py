"""A conductance with all that its picture needs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real
from .._types import Device, Over, Params, Sites, Terminal
from ..sweeps import SweepOptions, check_options
from ._blocks import lead_of
from ._measurement import describe_axes
from ._scan import KEYWORDS, TOLERANCE, Scan
from ._sweeping import Transmissions
from ._windows import lead_windows


def conductance_curve(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    A: Sites | None = None,
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> ConductanceCurve:
    """Return `conductance` with the `hinge_windows` of the source lead, for `plot`.

    There are no windows if that lead is metallic, has A sites but no exact band, or
    takes the parameter of ``over``.
    """
    check_options(options, others=[*KEYWORDS, "leads", "A"])
    energies = as_real("energies", energies)
    if energies.ndim or (over is None and not np.ndim(temperature)):
        energies = energies.ravel()
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    scatterer = scan.scatterer
    pair = scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    source, windows = lead_of(pair[1]), np.zeros((0, 2))
    if not (scan.over and scan.over[0] in scatterer.leads[source].parameters):
        windows = lead_windows(scatterer, source, A)
    found = scan.measure(Transmissions(scatterer, [pair]), options)
    values, error, absorbed = (x[..., 0, 0] for x in found[:3])
    return ConductanceCurve(
        energies, values, windows, error, scan.temperature, scan.over, absorbed
    )


@dataclass(frozen=True, eq=False)
class ConductanceCurve:
    """The ``conductances`` in e²/h at some ``energies``, and the hinge ``windows``.

    ``error``, ``temperature``, ``over`` and ``absorbed`` are as in a `Measurement`.
    """

    energies: np.ndarray
    conductances: np.ndarray
    windows: np.ndarray
    error: np.ndarray = field(default_factory=lambda: np.zeros(()))
    temperature: np.ndarray = field(default_factory=lambda: np.zeros(()))
    over: tuple[str, np.ndarray] | None = None
    absorbed: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def __repr__(self) -> str:
        windows = [f"({low:.4g}, {high:.4g})" for low, high in self.windows]
        return (
            f"<ConductanceCurve: {describe_axes(self.over, self.temperature)}"
            f"{np.size(self.energies)} energies; hinge modes alone in "
            f"{', '.join(windows) or 'no window'}>"
        )
