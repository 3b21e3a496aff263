"""The steady state of a system that is driven at some sites."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real
from .._numerics import Report
from .._types import KwantSystem, Momentum, Params, Probes, Source
from ..sweeps import SweepOptions, check_options
from ..systems import source_vector
from ._readings import Readings
from ._task import KEYWORDS, Measurement


def response(
    syst: KwantSystem,
    energy: ArrayLike,
    source: Source,
    *,
    broadening: float | None = None,
    sites: Probes | None = None,
    k: Momentum | None = None,
    params: Params | None = None,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> Response:
    """Return the steady response to driving a site, as a map or as spectra.

    Parameters
    ----------
    syst, energy, broadening, sites, k, params, check_hermiticity, **options
        As in `ldos`. The energy is the frequency of the drive, and the broadening
        the rate at which amplitudes decay.
    source
        The site that is driven, with amplitude 1, shared equally by its orbitals:
        ``1/√n`` each. Or ``(site, orbital)``, or a dict from sites to their amplitudes.

    Raises
    ------
    SingularEnergyError
        As `ldos` does, and without broadening at the energy of a bound state.

    Notes
    -----
    With ``i dψ/dt = (H + Σ - iη) ψ + s exp(-iEt)``, the state settles on
    ``G s exp(-iEt)``, where ``G = 1 / (E + iη - H - Σ)``. The result is ``G s``,
    refined until it solves each equation. Gain above a threshold of lasing makes this
    state unstable: `evolve` shows the growth.
    """
    check_options(options, others=[*KEYWORDS, "source"])
    energies = as_real("energy", energy)
    task = _Amplitudes(syst, broadening, sites, k, params, check_hermiticity)
    task.source = source_vector(task.system, source, "source")
    amplitudes = task.over(energies, options, len(task.orbitals), complex)
    return Response(
        energies,
        task.by_site(np.abs(amplitudes) ** 2),
        task.broadening,
        task.indices,
        task.layout,
        amplitudes,
        task.source,
    )


@dataclass(frozen=True, eq=False, repr=False)
class Response(Readings):
    """The steady state under a drive. ``response[site]`` is one site's intensity.

    Attributes
    ----------
    energies, broadening, indices, layout
        As in `LocalDensity`.
    values
        The intensity ``|G s|²`` by energy and site, summed over its orbitals.
    amplitudes
        ``G s`` by energy and orbital, for the orbitals of the ``sites`` in turn.
    source
        The vector ``s``, on all orbitals of the system.
    """

    amplitudes: np.ndarray
    source: np.ndarray


class _Amplitudes(Measurement):
    source: np.ndarray

    def measure(self, energy: float, report: Report) -> np.ndarray:
        return self.green(energy).apply(self.source)[self.orbitals]

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        driven = np.flatnonzero(self.source)
        source = {"driven orbitals": driven, "source": self.source[driven]}
        return super().identity() | source | {"function": "response"}
