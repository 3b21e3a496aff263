"""Sweeps of the transmissions, in which a singular energy becomes NaN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_params, listing
from ..sweeps import PointError, SweepOptions, SystemTask, check_count, sweep
from ..systems import identity_of_version_1, shared_identity
from ._blocks import Terminal, lead_of
from ._errors import SingularEnergyError, report_singular
from ._scatterer import Scatterer

# An energy, and the parameters that differ from point to point.
Point = tuple[float, dict[str, Any]]


@dataclass(frozen=True)
class _Transmissions(SystemTask):
    """The task of a sweep. It returns the reason where there are no numbers."""

    scatterer: Scatterer
    pairs: Sequence[tuple[Terminal, Terminal]]
    swept: Sequence[str]

    def __call__(self, point: Point) -> list[float] | str:
        energy, params = point
        sources = sorted({lead_of(source) for _, source in self.pairs})
        try:
            scattering = self.scatterer.solve(energy, sources, params)
        except SingularEnergyError as error:
            return str(error)
        return [scattering.transmission(*pair) for pair in self.pairs]

    def solve(self, point: Point) -> tuple[Any, Any]:
        return self(point), self.scatterer.digest(self.scatterer.hamiltonian, point[0])

    def digest(self, point: Point) -> Any:
        energy, params = point
        self.scatterer.update(params)
        return self.scatterer.digest(self.scatterer.region.hamiltonian(params), energy)

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        region, leads = self.scatterer.region, self.scatterer.leads
        shared = {"interfaces": self.scatterer.interfaces, "lead pairs": [*self.pairs]}
        systems = [getattr(lead, "system", None) for lead in leads]
        if points_of_version_1 is None:
            return (
                shared_identity([region, *filter(None, systems)], self.swept) | shared
            )
        # That version listed the samples once, whatever the number of energies.
        points = points_of_version_1
        swept = [params for energy, params in points if energy == points[0][0]]
        old: Any = [
            identity_of_version_1(system, swept) if system else _as_given(lead)
            for lead, system in zip(leads, systems, strict=True)
        ]
        return identity_of_version_1(region, swept) | {"leads": old} | shared


def _as_given(lead: Any) -> list[Any]:
    return [lead.lead, dict(as_params(lead.fixed))]


def transmissions(
    scatterer: Scatterer,
    energies: np.ndarray,
    pairs: Sequence[tuple[Terminal, Terminal]],
    options: SweepOptions,
    samples: Sequence[dict[str, Any]] = ({},),
    stacklevel: int = 3,
) -> np.ndarray:
    """Return an array by energy, sample and pair of leads.

    A singular energy is an error if it is given as a number, and NaN in an array.
    """
    name = "energies" if len(samples) == 1 else "energies × samples"
    check_count(name, energies.size * len(samples))
    scatterer.check_energies(energies)
    # With the energy outermost, the modes of the leads serve a run of samples.
    points = [(e, sample) for e in energies.ravel().tolist() for sample in samples]
    try:
        results = sweep(
            _Transmissions(scatterer, pairs, [*samples[0]]), points, **options
        )
    except PointError as error:
        # The user gave energies and seeds, not points.
        energy, params = error.point
        where = listing(f"{k}={v!r}" for k, v in {"energy": energy, **params}.items())
        reason = str(error.__cause__) or repr(error.__cause__)
        error.args = (f"At {where}: {reason}" if len(points) > 1 else reason,)
        raise
    reasons = {
        energy: result
        for (energy, _), result in zip(points, results, strict=True)
        if isinstance(result, str)
    }
    report_singular(reasons, not energies.ndim, stacklevel)
    rows = [[np.nan] * len(pairs) if isinstance(r, str) else r for r in results]
    return np.reshape(rows, (*energies.shape, len(samples), len(pairs)))
