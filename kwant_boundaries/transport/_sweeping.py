"""Sweeps of the transmissions, in which a singular energy becomes NaN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import as_params, listing
from .._numerics import gain_bound
from .._types import Params, Terminal
from ..sweeps import PointError, SweepOptions, SystemTask, sweep
from ..systems import Hamiltonian, identity_of_version_1, shared_identity
from ._blocks import lead_of
from ._errors import SingularEnergyError, refuse_loss
from ._leads import BuilderLead
from ._scatterer import Scatterer, Scattering

# An energy, and the parameters that differ from point to point.
Point = tuple[float, dict[str, Any]]


@dataclass
class Transmissions(SystemTask):
    """The task of a sweep. It returns the reason where there are no numbers.

    Attributes
    ----------
    pairs
        The terminals that each transmission goes to and comes from.
    weights
        A column for each sum of these that `run` is to return in their place.
    squares
        Whether the sums of the squared transmission eigenvalues follow.
    lossless
        Why the quantity needs a Hermitian device, if it does.

    Notes
    -----
    If the device may have loss, a row ends with what each of the `sources` loses, and
    then what each gains. Like a transmission, neither is ever negative.
    """

    scatterer: Scatterer
    pairs: Sequence[tuple[Terminal, Terminal]]
    weights: np.ndarray | None = None
    squares: bool = False
    lossless: str = ""
    swept: Sequence[str] = ()
    _digests: dict[str, object] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of results that `run` has for each point, before any losses."""
        return self._stored if self.weights is None else self.weights.shape[1]

    @property
    def sources(self) -> list[Terminal]:
        """The terminals that the transmissions come from."""
        return list(dict.fromkeys(source for _, source in self.pairs))

    @property
    def losses(self) -> int:
        """The number of losses and gains at the end of a row."""
        allowed = not (self.scatterer.region.check_hermiticity or self.lossless)
        return 2 * len(self.sources) * allowed

    @property
    def _stored(self) -> int:
        return len(self.pairs) * (1 + self.squares)

    def run(
        self,
        cases: Sequence[Params],
        energies: Sequence[list[float]],
        together: int,
        options: SweepOptions,
    ) -> tuple[list[np.ndarray], dict[float, str]]:
        """Return for each case a row per energy, and the reasons for rows of NaN.

        So many cases ``together`` have the same leads, whose modes at one energy
        then serve them all.
        """
        self.swept = [*cases[0]]
        self.scatterer.check_energies(np.concatenate(energies))
        alike = all(own == energies[0] for own in energies)
        order = sorted(
            (i // together, j if alike else energy, i, j)
            for i, own in enumerate(energies)
            for j, energy in enumerate(own)
        )
        points = [(energies[i][j], dict(cases[i])) for *_, i, j in order]
        stored, width = self._stored, self._stored + self.losses
        rows = [np.full((len(own), width), np.nan) for own in energies]
        reasons = {}
        for (*_, i, j), result in zip(
            order, _sweep(self, points, options), strict=True
        ):
            if isinstance(result, str):
                reasons[energies[i][j]] = result
            else:
                rows[i][j] = [*result, *[0] * (width - len(result))]
        if self.weights is not None:
            rows = [
                np.c_[own[:, :stored] @ self.weights, own[:, stored:]] for own in rows
            ]
        return rows, reasons

    def __call__(self, point: Point) -> list[float] | str:
        energy, params = point
        sources = sorted({lead_of(source) for _, source in self.pairs})
        try:
            scattering = self.scatterer.solve(energy, sources, params)
        except SingularEnergyError as error:
            return str(error)
        self._check(self.scatterer.hamiltonian)
        found = [scattering.transmission(*pair) for pair in self.pairs]
        if self.squares:
            blocks = (scattering.submatrix(*pair) for pair in self.pairs)
            found += [float(np.sum(abs(t.conj().T @ t) ** 2)) for t in blocks]
        return found + self._lost_and_gained(scattering)

    def _lost_and_gained(self, scattering: Scattering) -> list[float]:
        if scattering.absorber is None:
            return []
        # With a share of the terms in both, neither is ever rounding noise alone,
        # which a thermal integral would try to resolve.
        bound = (
            gain_bound(scattering.absorber) + abs(scattering.absorber).sum(axis=1) / 8
        )
        lost, gained = [], []
        for waves in map(scattering.waves_from, self.sources):
            gained.append(float(np.sum(bound @ abs(waves) ** 2)))
            lost.append(float(scattering.absorbed(waves).sum()) + gained[-1])
        return lost + gained

    def _check(self, h: Hamiltonian | None) -> None:
        if h and self.lossless:
            refuse_loss(self.scatterer.region, h, self.lossless)

    def solve(self, point: Point) -> tuple[Any, Any]:
        return self(point), self.scatterer.digest(self.scatterer.hamiltonian, point[0])

    def digest(self, point: Point) -> object:
        energy, params = point
        # Each round of a thermal integral checks all energies that came before.
        key = repr(params)
        reusable = all(type(value) in (int, float, str) for value in params.values())
        reusable &= all(isinstance(lead, BuilderLead) for lead in self.scatterer.leads)
        if not reusable or key not in self._digests:
            self.scatterer.update(params)
            h = self.scatterer.region.hamiltonian(params)
            self._check(h)
            self._digests[key] = self.scatterer.digest(h, energy)
        return self._digests[key]

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        region, leads = self.scatterer.region, self.scatterer.leads
        shared: dict[str, object] = {
            "interfaces": self.scatterer.interfaces,
            "lead pairs": [*self.pairs],
        }
        if self.squares:
            shared["shot noise"] = True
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


def _sweep(
    task: Transmissions, points: list[Point], options: SweepOptions
) -> list[list[float] | str]:
    try:
        if len(points) != 1:
            return sweep(task, points, **options)
        with task.scatterer.showing(options.get("progress")):
            return sweep(task, points, **(options | {"progress": False}))
    except PointError as error:
        # The user gave energies and seeds, not points.
        energy, params = error.point
        where = listing(f"{k}={v!r}" for k, v in {"energy": energy, **params}.items())
        reason = str(error.__cause__) or repr(error.__cause__)
        error.args = (f"At {where}: {reason}" if len(points) > 1 else reason,)
        raise
