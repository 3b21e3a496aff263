"""The sweep behind `ldos` and `response`: one system, probed at many energies.

A `GreenTask` reads the system once. For each Hamiltonian, which is one unless a
momentum or a parameter is swept too, it chooses between two routes: a sparse Green's
function at each energy, or dense matrices for all energies of a small closed system.

A point of the sweep is usually one energy, so that a checkpoint can grow by energies.
With ``over``, it is one swept value with all energies. Without that or a checkpoint,
the dense route has the single point None.
"""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import as_k, as_non_negative, as_params, as_real, check_limit
from .._numerics import (
    SMALL_MATRIX,
    Contact,
    DenseSolver,
    Green,
    NearEdge,
    Report,
    Resolvent,
    Singular,
    SpectralSum,
    edge_offsets,
)
from .._types import KwantSystem, Momentum, Params, Probes
from ..geometry import find_mirrors
from ..spectra import fixed_momentum
from ..sweeps import SweepOptions, SystemTask, check_count
from ..systems import (
    System,
    is_periodic,
    matrix_digest,
    orbitals_of,
    shared_identity,
    site_indices,
)
from ..transport import (
    Scatterer,
    SingularEnergyError,
    report_singular,
    warn_of_lasing,
)

# A result of more numbers would take several gigabytes.
MAX_VALUES = 250_000_000


class Setting:
    """The system at one momentum and one set of parameters, and its solvers.

    Attributes
    ----------
    changes
        The swept parameter with its value, if there is one.
    hamiltonian, k
        The Hamiltonian, and the momentum.
    is_dense
        Whether to try the dense route first.
    basis
        The vectors whose densities are asked, as columns, or None for the orbitals.
    weights
        What the density counts for, for each of these that is on the chosen sites.
    """

    def __init__(self, task: GreenTask, changes: Params, k: np.ndarray) -> None:
        self.changes, self.k = changes, k
        self.hamiltonian = h = task.system.hamiltonian(changes)
        self.broadening = task.broadening
        self.interfaces = task.scatterer.interfaces if task.scatterer else []
        self.basis, self.weights = task.basis_and_weights(changes)
        if not task.scatterer and h.is_hermitian and not task.broadening:
            raise ValueError(
                "The system has no leads, so its levels are infinitely sharp. Give a "
                "positive broadening, the half width of each level, such as a "
                "twentieth of the hopping."
            )
        if task.scatterer:
            self.is_dense = False
        elif h.is_hermitian:
            self.is_dense = SpectralSum.is_worthwhile(
                self._array if h.size <= SMALL_MATRIX else self.matrix,
                task.broadening,
                task.energies.size,
                task.needs_map,
            )
        else:
            self.is_dense = DenseSolver.is_worthwhile(h.size)
        self.mirrors = task.mirrors if self.is_dense and h.is_hermitian else []

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """``H(k)``."""
        return self.hamiltonian.at(self.k)

    @cached_property
    def _array(self) -> np.ndarray:
        """``H(k)`` of a small system, where a sparse matrix would take most time."""
        return self.hamiltonian.dense(self.k)

    @cached_property
    def resolvent(self) -> Resolvent:
        """What the sparse Green's functions share."""
        is_hermitian = self.hamiltonian.is_hermitian
        return Resolvent(self.matrix, self.interfaces, is_hermitian, self.basis)

    @cached_property
    def dense(self) -> SpectralSum | DenseSolver:
        """The solver of the dense route."""
        if not self.hamiltonian.is_hermitian:
            return DenseSolver(self._array, self.broadening)
        is_small = self.hamiltonian.size <= SMALL_MATRIX
        matrix = self._array if is_small else self.matrix
        return SpectralSum(matrix, self.broadening, self.mirrors)


class GreenTask(SystemTask):
    """Computes a row of ``width`` numbers at each energy. Subclasses say which.

    The arguments are those of `ldos`, with ``over`` as a name and an array.

    Attributes
    ----------
    indices, orbitals
        The chosen sites, and their orbitals in turn.
    """

    width: int
    dtype: type[np.inexact]
    # Whether the sparse route would need the whole diagonal of G.
    needs_map = False

    def __init__(
        self,
        syst: KwantSystem,
        energy: object,
        broadening: float | None,
        sites: Probes | None,
        k: Momentum | None,
        params: Params | None,
        check_hermiticity: bool,
        over: tuple[str, np.ndarray] | None = None,
    ) -> None:
        self.energies, self.over = as_real("energy", energy), over
        self.broadening = as_non_negative(
            "broadening", 0 if broadening is None else broadening
        )
        if over and not (over[0] == "k" and is_periodic(syst)):
            params = {**as_params(params), over[0]: over[1].tolist()[0]}

        self.scatterer = None
        if has_leads(syst):
            self.scatterer = Scatterer(syst, params, check_hermiticity)
            self.system = self.scatterer.region
        else:
            self.system = System(syst, params, check_hermiticity=check_hermiticity)
        self.layout = layout = self.system.layout
        self.k: np.ndarray | None  # None if it is swept.
        if over:
            parameters = sorted((self.scatterer or self.system).parameters)
            self.k = fixed_momentum(parameters, self.system.periodic, *over, k)
        else:
            self.k = as_k(k, self.system.periodic)

        self.indices = np.arange(len(layout.sites))
        if sites is not None:
            self.indices = site_indices(self.system, sites, "sites")
        self.orbitals = orbitals_of(layout.offsets, self.indices)
        norbs = self.system.norbs[self.indices]
        self._starts = np.cumsum(norbs) - norbs
        self._is_point_one_energy = over is None
        self._last: tuple[object, Setting] | None = None

    # What a subclass defines

    @abstractmethod
    def from_green(self, setting: Setting, energy: float, report: Report) -> np.ndarray:
        """Return the row of one energy, from sparse matrices."""

    @abstractmethod
    def from_dense(
        self, setting: Setting, energies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows from the dense route, and whether each of them is accurate."""

    def basis_and_weights(
        self, changes: Params
    ) -> tuple[sparse.csr_array | None, np.ndarray]:
        """Return these attributes of a `Setting`."""
        return None, np.ones(len(self.orbitals))

    # The whole sweep

    def table(self, options: SweepOptions) -> np.ndarray:
        """Return the rows by swept value and energy, with NaN where G is undefined."""
        energies = self.energies.ravel().tolist()
        values = self.over[1].tolist() if self.over else [None]
        check_count("energy", len(energies))
        check_limit(
            "The result",
            len(values) * len(energies) * self.width,
            MAX_VALUES,
            "numbers (energies times sites)",
            "Choose some sites with sites=, or fewer energies.",
            bytes_each=32,
        )
        if self.scatterer:
            self.scatterer.check_energies(self.energies)
        first = self.setting(values[0])
        self._check_stability(values)

        # The dense route is much quicker for all energies together, and too short to
        # share among workers. But a checkpoint stores the energies one by one.
        if first.is_dense and options.get("checkpoint") is None:
            self._is_point_one_energy = False
        table = np.full((len(values), len(energies), self.width), np.nan, self.dtype)
        reasons: dict[float, str] = {}
        if self._is_point_one_energy:
            rows, undefined = self.map(energies, options)
            for i, row in enumerate(rows):
                if i in undefined:
                    reasons[energies[i]] = undefined[i]
                else:
                    table[0, i] = row
        else:
            is_short = self.system.size <= SMALL_MATRIX
            for i, result in enumerate(self.map(values, options, is_short).results):
                table[i], undefined = result
                reasons = undefined | reasons
        report_singular(reasons, not (self.over or self.energies.ndim))
        swept_axis = (len(values),) if self.over else ()
        return table.reshape(*swept_axis, *self.energies.shape, self.width)

    def _check_stability(self, values: list[Any]) -> None:
        """Warn once if there is so much gain that no steady state is ever reached."""
        for value in () if self.system.check_hermiticity else values:
            if warn_of_lasing(
                self.setting(value).matrix,
                self.energies,
                self.scatterer,
                self.broadening,
                changes={self.over[0]: value} if self.over else None,
            ):
                return

    def setting(self, value: Any) -> Setting:
        """Return the system at a swept value, or at None, and update its leads."""
        if self._last is None or self._last[0] != value:
            changes, k = {}, self.k
            if k is None:
                k = np.atleast_1d(np.array(value, float))
            elif self.over:
                changes = {self.over[0]: value}
            self._last = value, Setting(self, changes, k)
        setting = self._last[1]
        if self.scatterer:
            self.scatterer.update(setting.changes)
        return setting

    @cached_property
    def mirrors(self) -> list[np.ndarray]:
        """The reflections of the sample, which may make a diagonalization quicker."""
        return find_mirrors(self.layout) if self.system.size > SMALL_MATRIX else []

    # One point

    def __call__(self, point: Any) -> Any:
        if not self._is_point_one_energy:
            return self._rows(self.setting(point), self.energies.ravel())
        rows, reasons = self._rows(self.setting(None), np.array([point]))
        return reasons.get(point, rows[0])

    def _rows(
        self, setting: Setting, energies: np.ndarray
    ) -> tuple[np.ndarray, dict[float, str]]:
        """Return a row for each energy, and the reasons for those that are NaN."""
        rows = np.full((len(energies), self.width), np.nan, self.dtype)
        is_done = np.zeros(len(energies), bool)
        if setting.is_dense:
            step = setting.dense.batch
            for start in range(0, len(energies), step):
                some = slice(start, start + step)
                rows[some], is_done[some] = self.from_dense(setting, energies[some])

        reasons, remaining = {}, np.flatnonzero(~is_done)
        for count, i in enumerate(remaining):
            energy = float(energies[i])

            def report(fraction: float, count: int = count) -> None:
                self.report((count + fraction) / len(remaining))

            try:
                rows[i] = self.from_green(setting, energy, report)
            except SingularEnergyError as error:
                rows[i], reasons[energy] = np.nan, str(error)
            except Singular as cause:
                rows[i] = np.nan
                reasons[energy] = (
                    f"The Green's function is not defined at the energy {energy!r}: "
                    f"{cause}. Choose an energy beside it, or more broadening."
                )
            report(1)
        return rows, reasons

    def green(self, setting: Setting, energy: float) -> Green:
        """Return the Green's function, with the leads attached."""
        contacts = self._contacts(energy, setting.resolvent.hopping or abs(energy))
        return Green(setting.resolvent, energy, self.broadening, contacts)

    def _contacts(self, energy: float, unit: float) -> list[Contact]:
        """Attach the leads. With broadening, G is continuous across a band edge."""
        leads = self.scatterer.leads if self.scatterer else []
        try:
            return [lead.contact(energy) for lead in leads]
        except NearEdge:
            for offset in edge_offsets(energy, unit) if self.broadening else ():
                with suppress(Singular):
                    return [lead.contact(energy + float(offset)) for lead in leads]
            raise

    def by_site(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Add up the ``orbitals`` of each chosen site."""
        if len(self._starts) == values.shape[axis]:  # Each has one orbital.
            return values
        return np.add.reduceat(values, self._starts, axis=axis)

    def describe(self, point: Any) -> str | None:
        if self.over:
            return f"{self.over[0]}={point!r}"
        return None if point is None else f"energy={point!r}"

    # Checkpoints

    def digest(self, point: Any) -> Any:
        # Leads that are not builders are known by their response at one energy.
        value, energy = (point, self.energies.flat[0]) if self.over else (None, point)
        h = self.setting(value).hamiltonian
        if self.scatterer:
            return self.scatterer.digest(h, float(energy))
        return [matrix_digest(self.system, h)]

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        leads = self.scatterer.leads if self.scatterer else []
        systems = [lead.system for lead in leads if hasattr(lead, "system")]
        swept = [self.over[0]] if self.over and self.k is not None else []
        identity = shared_identity([self.system, *systems], swept) | {
            "broadening": self.broadening,
            "k": self.k,
            "chosen sites": _hash(self.indices.astype("<i8")),
            "interfaces": [*self.scatterer.interfaces] if self.scatterer else [],
        }
        if self.over:
            identity |= {"over": self.over[0], "energies": self.energies.ravel()}
        return identity

    def __getstate__(self) -> dict[str, Any]:
        # A worker makes its own matrices, which may be much larger than the system.
        return vars(self) | {"_last": None}


def has_leads(syst: KwantSystem) -> bool:
    """Tell a device from a closed or a periodic system."""
    return bool(getattr(syst, "leads", None))


def _hash(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()[:16]
