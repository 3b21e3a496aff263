"""Sweeps of the transmissions, in which a singular energy becomes NaN."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import kwant
import numpy as np

from .._checks import listing
from ..sweeps import PointError, sweep
from ..sweeps._options import SweepOptions, check_count
from ._errors import SingularEnergyError
from ._scatterer import Scatterer

# An energy, and the parameters that differ from point to point.
Point = tuple[float, dict[str, Any]]


@dataclass(frozen=True)
class _Transmissions:
    """The task of a sweep. It returns the reason where there are no numbers."""

    scatterer: Scatterer
    pairs: Sequence[tuple[int, int]]
    probes: Sequence[Mapping[str, Any]]

    def __call__(self, point: Point) -> list[float] | str:
        energy, params = point
        sources = sorted({lead_in for _, lead_in in self.pairs})
        try:
            scattering = self.scatterer.solve(energy, sources, params)
        except SingularEnergyError as error:
            return str(error)
        return [scattering.transmission(*pair) for pair in self.pairs]

    def checkpoint_identity(self) -> dict[str, Any]:
        return self.scatterer.identity(self.probes) | {"lead pairs": list(self.pairs)}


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
        results = sweep(_Transmissions(scatterer, pairs, samples), points, **options)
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
