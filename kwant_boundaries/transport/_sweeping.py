"""Sweeps of the transmissions, in which a singular energy becomes NaN."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import kwant
import numpy as np

from .._checks import as_params, listing
from ..sweeps import PointError, SweepOptions, SystemTask, check_count, sweep
from ..systems import (
    array_digest,
    identity_of_version_1,
    matrix_digest,
    shared_identity,
)
from ._errors import SingularEnergyError
from ._scatterer import Scatterer

# An energy, and the parameters that differ from point to point.
Point = tuple[float, dict[str, Any]]


@dataclass(frozen=True)
class _Transmissions(SystemTask):
    """The task of a sweep. It returns the reason where there are no numbers."""

    scatterer: Scatterer
    pairs: Sequence[tuple[int, int]]
    swept: Sequence[str]

    def __call__(self, point: Point) -> list[float] | str:
        energy, params = point
        sources = sorted({lead_in for _, lead_in in self.pairs})
        try:
            scattering = self.scatterer.solve(energy, sources, params)
        except SingularEnergyError as error:
            return str(error)
        return [scattering.transmission(*pair) for pair in self.pairs]

    def solve(self, point: Point) -> tuple[Any, Any]:
        return self(point), self._digest(self.scatterer.hamiltonian, point[0])

    def digest(self, point: Point) -> Any:
        energy, params = point
        self.scatterer.update(params)
        return self._digest(self.scatterer.region.hamiltonian(params), energy)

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

    def _digest(self, h: Any, energy: float) -> list[Any]:
        """Digest ``h``, and the leads as they were last evaluated."""
        leads = [_lead_digest(lead, energy) for lead in self.scatterer.leads]
        return [matrix_digest(self.scatterer.region, h), *leads]


def _as_given(lead: Any) -> list[Any]:
    return [lead.lead, dict(as_params(lead.fixed))]


def _lead_digest(lead: Any, energy: float) -> np.ndarray | None:
    """Digest the Hamiltonian of a lead, or its self-energy if it shows none."""
    if hasattr(lead, "system"):
        return matrix_digest(lead.system, lead.hamiltonian)
    try:
        if kwant.system.is_selfenergy_lead(lead.lead):
            sigma = lead.lead.selfenergy(energy, (), params=lead.params)
        else:
            sigma = lead.lead.modes(energy, (), params=lead.params)[1].selfenergy()
    except (RuntimeError, np.linalg.LinAlgError):  # The energy is singular.
        return None
    # It comes out of an eigensolver, and so has more rounding than an element of H.
    return array_digest(np.asarray(sigma, complex), slack=1e4)


def transmissions(
    scatterer: Scatterer,
    energies: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    options: SweepOptions,
    samples: Sequence[dict[str, Any]] = ({},),
    stacklevel: int = 3,
) -> np.ndarray:
    """Return an array by energy, sample and pair of leads.

    A singular energy is an error if it is given as a number, and NaN in an array.
    """
    name = "energies" if len(samples) == 1 else "energies × samples"
    check_count(name, energies.size * len(samples))
    _refuse_frozen_leads(scatterer, energies)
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
    if reasons:
        first, *rest = reasons
        if not energies.ndim:
            raise SingularEnergyError(reasons[first])
        others = f" It is NaN too at {listing(rest[:8])}" if rest else ""
        others += f" and {len(rest) - 8} more" * (len(rest) > 8) + "." * bool(rest)
        warnings.warn(
            f"{reasons[first]} The result there is NaN.{others}",
            RuntimeWarning,
            stacklevel=stacklevel,
        )
    rows = [[np.nan] * len(pairs) if isinstance(r, str) else r for r in results]
    return np.reshape(rows, (*energies.shape, len(samples), len(pairs)))


def _refuse_frozen_leads(scatterer: Scatterer, energies: np.ndarray) -> None:
    for lead in scatterer.leads:
        frozen = isinstance(getattr(lead, "lead", None), kwant.system.PrecalculatedLead)
        if frozen and len(np.unique(energies)) > 1:
            raise ValueError(
                f"Lead {lead.number} was precalculated at one energy, so it would be "
                "wrong at the others. Pass the device as it was before precalculate."
            )
