"""A system that is read once, and then probed at any energy."""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np

from .._checks import as_k, as_real, check_limit
from .._numerics import (
    Contact,
    Green,
    NearEdge,
    Report,
    Resolvent,
    Singular,
    edge_offsets,
)
from .._types import KwantSystem, Momentum, Params, Probes
from ..sweeps import SweepOptions, SystemTask, check_count, progress_bar, sweep
from ..systems import System, matrix_digest, shared_identity, site_indices
from ..transport import Scatterer, SingularEnergyError, orbitals_of, report_singular

KEYWORDS = ["broadening", "sites", "k", "params", "check_hermiticity"]
_MAX_VALUES = 250_000_000


class Measurement(SystemTask):
    """The task of a sweep over energies. It returns the reason if it has no numbers."""

    def __init__(
        self,
        syst: KwantSystem,
        broadening: float | None,
        sites: Probes | None,
        k: Momentum | None,
        params: Params | None,
        check_hermiticity: bool,
    ) -> None:
        self.scatterer = None
        if has_leads(syst):
            self.scatterer = Scatterer(syst, params, check_hermiticity)
            self.system = self.scatterer.region
        else:
            self.system = System(syst, params, check_hermiticity=check_hermiticity)
        self.hamiltonian = self.system.hamiltonian()
        is_open = bool(self.scatterer) or not self.hamiltonian.is_hermitian
        self.broadening = _as_broadening(broadening, is_open)
        self.k, self.layout = as_k(k, self.system.periodic), self.system.layout
        self.indices = np.arange(len(self.system.sites))
        if sites is not None:
            self.indices = site_indices(self.system, sites, "sites")
        self.orbitals = orbitals_of(self.layout.offsets, self.indices)
        interfaces = self.scatterer.interfaces if self.scatterer else []
        self.resolvent = Resolvent(
            self.hamiltonian.at(self.k), interfaces, self.hamiltonian.is_hermitian
        )
        self.progress: bool | None = False

    @abstractmethod
    def measure(self, energy: float, report: Report) -> np.ndarray:
        """Return the numbers of one energy."""

    def over(
        self, energies: np.ndarray, options: SweepOptions, count: int, dtype: type
    ) -> np.ndarray:
        """Return the ``count`` numbers of each energy, or NaN where there are none."""
        check_count("energy", energies.size)
        check_limit(
            "The result",
            energies.size * count,
            _MAX_VALUES,
            "numbers (energies times sites)",
            "Choose some sites with sites=, or fewer energies.",
            bytes_each=32,
        )
        if self.scatterer:
            self.scatterer.check_energies(energies)
        points = energies.ravel().tolist()
        if len(points) == 1:  # The bar then follows the work within that point.
            self.progress = options.get("progress")
            options = options | {"progress": False}
        results = sweep(self, points, **options)
        pairs = zip(points, results, strict=True)
        reasons = {energy: r for energy, r in pairs if isinstance(r, str)}
        report_singular(reasons, not energies.ndim, stacklevel=3)
        rows = [np.full(count, np.nan) if isinstance(r, str) else r for r in results]
        return np.array(rows, dtype).reshape(*energies.shape, count)

    def green(self, energy: float) -> Green:
        """Return the Green's function, with the leads attached."""
        return Green(self.resolvent, energy, self.broadening, self._contacts(energy))

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Add up the chosen orbitals of each site, along the last axis."""
        norbs = self.system.norbs[self.indices]
        return np.add.reduceat(values, np.cumsum(norbs) - norbs, axis=-1)

    def __call__(self, energy: float) -> np.ndarray | str:
        if self.scatterer:
            self.scatterer.update({})
        with progress_bar(100, 0, self.progress) as advance:
            shown = 0

            def report(fraction: float) -> None:
                nonlocal shown
                if step := round(100 * fraction) - shown:
                    advance(step)
                    shown += step

            try:
                result = self.measure(energy, report)
            except SingularEnergyError as error:
                return str(error)
            except Singular as cause:
                return (
                    f"The Green's function is not defined at the energy {energy!r}: "
                    f"{cause}. Choose an energy beside it, or more broadening."
                )
            report(1)
        return result

    def solve(self, energy: float) -> tuple[Any, Any]:
        return self(energy), self.digest(energy)

    def digest(self, energy: float) -> Any:
        if not self.scatterer:
            return [matrix_digest(self.system, self.hamiltonian)]
        self.scatterer.update({})
        return self.scatterer.digest(self.hamiltonian, energy)

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        leads = self.scatterer.leads if self.scatterer else []
        systems = [lead.system for lead in leads if hasattr(lead, "system")]
        chosen = hashlib.sha256(self.indices.astype("<i8").tobytes())
        return shared_identity([self.system, *systems], []) | {
            "function": "ldos",
            "broadening": self.broadening,
            "k": self.k,
            "chosen sites": chosen.hexdigest()[:16],
            "interfaces": [*self.resolvent.interfaces],
        }

    def _contacts(self, energy: float) -> list[Contact]:
        """Attach the leads. With broadening, G is continuous across a band edge."""
        leads = self.scatterer.leads if self.scatterer else []
        try:
            return [lead.contact(energy) for lead in leads]
        except NearEdge:
            unit = self.resolvent.hopping or abs(energy)
            for offset in edge_offsets(energy, unit) if self.broadening else ():
                with suppress(Singular):
                    return [lead.contact(energy + float(offset)) for lead in leads]
            raise


def has_leads(syst: KwantSystem) -> bool:
    """Tell a device from a closed or a periodic system."""
    return bool(getattr(syst, "leads", None))


def _as_broadening(broadening: float | None, is_open: bool) -> float:
    number = as_real("broadening", 0 if broadening is None else broadening)
    if number.ndim or number < 0:
        raise ValueError(
            f"broadening must be one number that is not negative, not {broadening!r}."
        )
    if not number and not is_open:
        raise ValueError(
            "The system has no leads, so its levels are infinitely sharp. Give a "
            "positive broadening, the half width of each level, such as a twentieth "
            "of the hopping."
        )
    return float(number)
