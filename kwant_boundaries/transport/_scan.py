"""Transmissions over a parameter, temperatures, energies and samples of disorder.

All functions that take several energies work in the same way. A `Scan` holds the device
and the axes that the user asked for. `Transmissions` is the task that a sweep runs at
each energy and set of parameters. At zero temperature one sweep gives the result. Above
it, the thermal integrals ask for energies round by round, with one sweep in each round.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ParameterError, as_params, as_real, did_you_mean, listing
from .._numerics import THERMAL_REACH, ThermalAverage, gain_bound
from .._types import Device, Over, Params, Terminal
from .._warnings import AccuracyWarning, AssumptionWarning, IncompleteWarning, warn
from ..results import recorded, snapshot
from ..sweeps import SweepOptions, SystemTask, as_points, check_count
from ..systems import (
    Hamiltonian,
    declares_particle_hole,
    identity_of_version_1,
    shared_identity,
)
from ._blocks import lead_of
from ._leads import BuilderLead
from ._measurement import Measurement, Number, OverAxis
from ._scatterer import (
    LISTED,
    LasingThresholdError,
    Scatterer,
    Scattering,
    SingularEnergyError,
    refuse_loss,
    report_singular,
    warn_of_lasing,
)

#: The default relative error of a thermal integral.
TOLERANCE = 1e-5
# Relative to the energies, a temperature that floating point cannot resolve.
_COLD = 1e-12

#: An energy, and the parameters that differ from point to point.
Point = tuple[float, dict[str, Any]]
#: For each case a row of results per energy, and by energy the reason for a row of NaN.
Rows = tuple[list[np.ndarray], dict[float, str]]


@dataclass
class Transmissions(SystemTask):
    """The task of a sweep: some transmissions at one energy and set of parameters.

    Attributes
    ----------
    pairs
        The terminals that each transmission goes to and comes from.
    weights
        A column for each sum of transmissions that `run` is to return in their place.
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
    _swept: Sequence[str] = ()
    _digests: dict[str, object] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of results that `run` has for each point, before any losses."""
        return self._computed if self.weights is None else self.weights.shape[1]

    @property
    def sources(self) -> list[Terminal]:
        """The terminals that the transmissions come from."""
        return list(dict.fromkeys(source for _, source in self.pairs))

    @property
    def losses(self) -> int:
        """The number of losses and gains at the end of a row."""
        if self.scatterer.region.check_hermiticity or self.lossless:
            return 0
        return 2 * len(self.sources)

    @property
    def _computed(self) -> int:
        return 2 * len(self.pairs) if self.squares else len(self.pairs)

    def run(
        self,
        cases: Sequence[Params],
        energies: Sequence[list[float]],
        together: int,
        options: SweepOptions,
    ) -> Rows:
        """Sweep each of some cases, which are sets of parameters, over its energies.

        Each run of so many cases ``together`` has the same leads. Its points go energy
        by energy, so that the modes of the leads are found once for all of these cases.
        """
        self._swept = [*cases[0]]
        self.scatterer.check_energies(np.concatenate(energies))
        alike = all(own == energies[0] for own in energies)
        keys = sorted(
            (i // together, j if alike else energy, i, j)
            for i, own in enumerate(energies)
            for j, energy in enumerate(own)
        )
        order = [(i, j) for *_, i, j in keys]
        points = [(energies[i][j], dict(cases[i])) for i, j in order]
        results, reasons = self.map(points, options, self.scatterer.is_quick)

        count = self._computed
        rows = [np.zeros((len(own), count + self.losses)) for own in energies]
        for (i, j), result in zip(order, results, strict=True):
            if result is None:
                rows[i][j] = np.nan
            else:  # A point at which the device is Hermitian lists no losses.
                rows[i][j, : len(result)] = result
        if self.weights is not None:
            rows = [
                np.c_[own[:, :count] @ self.weights, own[:, count:]] for own in rows
            ]
        return rows, {points[index][0]: reason for index, reason in reasons.items()}

    def __call__(self, point: Point) -> list[float] | str:
        energy, params = point
        leads = sorted(set(map(lead_of, self.sources)))
        try:
            scattering = self.scatterer.solve(energy, leads, params, self.report)
        except SingularEnergyError as error:
            return str(error)
        self._check_lossless(self.scatterer.hamiltonian)
        found = [scattering.transmission(*pair) for pair in self.pairs]
        if self.squares:  # Σ T² = Tr (t† t)²
            blocks = (scattering.submatrix(*pair) for pair in self.pairs)
            found += [float(np.sum(abs(t.conj().T @ t) ** 2)) for t in blocks]
        return found + self._lost_and_gained(scattering)

    def is_threshold(self, point: Point) -> bool:
        """Whether a point that had no result is a threshold of lasing.

        A sweep and its checkpoint keep only the words of a failure. So the point is
        solved again, for the type of the error.
        """
        if not self.losses:
            return False
        energy, params = point
        try:
            self.scatterer.solve(
                energy, sorted(set(map(lead_of, self.sources))), params
            )
        except SingularEnergyError as error:
            return isinstance(error, LasingThresholdError)
        return False

    def _lost_and_gained(self, scattering: Scattering) -> list[float]:
        """Write what each source absorbs as a difference of two positive numbers.

        A thermal integral aims for a relative error, which makes no sense for a number
        that may be zero. Both parts get a share of all terms of Γ, so that neither is
        ever rounding noise alone.
        """
        absorber = scattering.absorber
        if absorber is None:
            return []
        bound = gain_bound(absorber) + abs(absorber).sum(axis=1) / 8
        lost, gained = [], []
        for waves in map(scattering.waves_from, self.sources):
            gained.append(float(np.sum(bound @ abs(waves) ** 2)))
            lost.append(float(scattering.absorbed(waves).sum()) + gained[-1])
        return lost + gained

    def _check_lossless(self, h: Hamiltonian | None) -> None:
        if h and self.lossless:
            refuse_loss(self.scatterer.region, h, self.lossless)

    def describe(self, point: Point) -> str:
        energy, params = point
        return listing(f"{k}={v!r}" for k, v in {"energy": energy, **params}.items())

    # What checkpoints store. These outputs must stay as they are.

    def solve(self, point: Point) -> tuple[Any, Any]:
        return self(point), self.scatterer.digest(self.scatterer.hamiltonian, point[0])

    def digest(self, point: Point) -> object:
        energy, params = point
        # Each round of a thermal integral checks all energies that came before. The
        # digest is the same for all, unless a lead is known by its modes only.
        key = repr(params)
        reusable = all(type(value) in (int, float, str) for value in params.values())
        reusable &= all(isinstance(lead, BuilderLead) for lead in self.scatterer.leads)
        if not reusable or key not in self._digests:
            self.scatterer.update(params)
            h = self.scatterer.region.hamiltonian(params)
            self._check_lossless(h)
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
        if points_of_version_1 is None:
            systems = [lead.system for lead in leads if isinstance(lead, BuilderLead)]
            return shared_identity([region, *systems], self._swept) | shared
        # That version listed the samples once, whatever the number of energies.
        points = points_of_version_1
        swept = [params for energy, params in points if energy == points[0][0]]
        old = [
            identity_of_version_1(lead.system, swept)
            if isinstance(lead, BuilderLead)
            else [lead.lead, dict(lead.fixed)]
            for lead in leads
        ]
        return identity_of_version_1(region, swept) | {"leads": old} | shared


class Averages(NamedTuple):
    """The thermal averages of a task's results, and of what each source absorbs.

    The axes are those of the scan, then the sample, then the result or the source.
    """

    values: np.ndarray
    errors: np.ndarray
    absorbed: np.ndarray
    absorbed_errors: np.ndarray


class Scan:
    """A device, with the axes along which it is measured.

    The arguments are those of `conductance`.

    Attributes
    ----------
    shape
        That of the axes: ``over``, the temperatures and the energies.
    changes
        The parameters for each value of ``over``.
    params
        The other parameters, as a result records them.
    """

    def __init__(
        self,
        device: Device,
        energies: ArrayLike,
        params: Params | None,
        temperature: ArrayLike,
        over: Over | None,
        tolerance: float,
        check_hermiticity: bool,
    ) -> None:
        self.device, self.energies = device, as_real("energies", energies)
        self.temperature = _as_temperature(temperature)
        self.tolerance = _as_tolerance(tolerance)
        self.shape = (*self.temperature.shape, *self.energies.shape)
        self.over: OverAxis | None = None
        self.changes: list[dict[str, object]] = [{}]
        if over is None:
            self.scatterer = Scatterer(device, params, check_hermiticity)
        else:
            name, values = _as_over(over)
            self.over = name, _as_array(values)
            self.shape = (len(values), *self.shape)
            self.changes = [{name: value} for value in values]
            first = {**as_params(params), name: values[0]}
            self.scatterer = Scatterer(device, first, check_hermiticity, [name])
            self._check_parameter(name)
        self.params = recorded(params, *self.changes[0])

    def _check_parameter(self, name: str) -> None:
        known = sorted(self.scatterer.parameters)
        if name in known or self.scatterer.hides_parameters:
            return
        hint = did_you_mean(name, known)
        if name.lower() in ("temperature", "energy", "energies"):
            hint = " Energies and temperatures have arguments of their own."
        raise ParameterError(
            f"over names the parameter {name!r}, which neither the device nor its "
            f"leads take.{hint} They take: {listing(known)}."
        )

    @property
    def first_energy(self) -> float:
        """An energy at which a lead without sites can be asked for its blocks."""
        return float(next(self.energies.flat, 0.0))

    def measure(
        self,
        task: Transmissions,
        options: SweepOptions,
        samples: Sequence[Params] = ({},),
    ) -> Averages:
        """Run a task along all axes, for the parameters of each of the ``samples``."""
        # A window is a pair of a temperature and a chemical potential.
        grids = np.meshgrid(self.temperature, self.energies, indexing="ij")
        temperatures, potentials = (grid.ravel() for grid in grids)
        self._check_count(len(potentials), len(samples))

        cases = [{**change, **each} for change in self.changes for each in samples]
        in_leads = {name for lead in self.scatterer.leads for name in lead.parameters}
        together = len(samples if in_leads & self.changes[0].keys() else cases)
        run = partial(task.run, cases, together=together, options=options)
        unit = 1.0
        if temperatures.any():
            self.scatterer.update(cases[0])
            unit = self.scatterer.unit(self.scatterer.region.hamiltonian(cases[0]))
        warm = temperatures > _COLD * np.maximum(abs(potentials), unit)

        width = task.size + task.losses
        values, errors = np.zeros((2, len(cases), len(potentials), width))
        if not warm.all() or not len(potentials):
            values[:, ~warm], reasons = run([potentials[~warm].tolist()] * len(cases))
            report_singular(reasons, not self.shape)
        if warm.any():
            values[:, warm], errors[:, warm] = self._thermal_averages(
                task, run, cases, potentials[warm], temperatures[warm], unit
            )
        if task.losses:
            self._warn_of_lasing(cases)

        def on_axes(array: np.ndarray) -> list[np.ndarray]:
            """Return the results, the losses and the gains, with the samples last."""
            array = array.reshape(
                len(self.changes), len(samples), len(potentials), width
            )
            array = array.swapaxes(1, 2).reshape(*self.shape, len(samples), width)
            if not task.losses:
                return [array, *np.zeros((2, *array.shape[:-1], len(task.sources)))]
            return np.split(array, [task.size, task.size + len(task.sources)], axis=-1)

        values, lost, gained = on_axes(values)
        errors, lost_errors, gained_errors = on_axes(errors)
        return Averages(values, errors, lost - gained, lost_errors + gained_errors)

    def _check_count(self, windows: int, samples: int) -> None:
        axes = ["energies"]
        if samples > 1:
            axes.append("samples")
        if self.temperature.ndim:
            axes.append("temperatures")
        if self.over:
            axes.append("over")
        check_count(" × ".join(axes), windows * len(self.changes) * samples)

    def _thermal_averages(
        self,
        task: Transmissions,
        run: Callable[[list[list[float]]], Rows],
        cases: Sequence[dict[str, Any]],
        potentials: np.ndarray,
        temperatures: np.ndarray,
        unit: float,
    ) -> np.ndarray:
        """Return the values and the errors, by case, window and result.

        Each case has an integral of its own, and one sweep serves them all in each
        round. A threshold of lasing makes an integral diverge. The windows that reach
        it become NaN, and the integral starts again with the others.
        """
        # The panels start at an irrational energy, which is no band edge or flat band.
        # Rounded to a power of two, the unit gives the same energies on any machine.
        origin = 0.381966011 * 2.0 ** np.floor(np.log2(1.29 * unit))
        reach = THERMAL_REACH * temperatures
        span = (potentials - reach).min(), (potentials + reach).max()
        is_finite = np.ones((len(cases), len(potentials)), bool)

        def start(i: int) -> ThermalAverage | None:
            if not (own := is_finite[i]).any():
                return None
            self.scatterer.update(cases[i])
            edges = [lead.edges(*span, unit) for lead in self.scatterer.leads]
            jumps = np.unique(np.concatenate(edges))
            return ThermalAverage(
                potentials[own], temperatures[own], jumps, origin, self.tolerance
            )

        integrals, poles = [start(i) for i in range(len(cases))], {}
        while any(wanted := [each.wanted if each else [] for each in integrals]):
            found, reasons = run(wanted)
            for i, (integral, rows) in enumerate(zip(integrals, found, strict=True)):
                failed = np.array(wanted[i])[np.isnan(rows).any(axis=1)].tolist()
                pole = next(
                    (e for e in failed if task.is_threshold((e, cases[i]))), None
                )
                if pole is not None:
                    poles[pole] = f"{reasons[pole]} A thermal average over it diverges."
                    # At least the nearest window goes, or this would never end.
                    distances = abs(potentials - pole) / reach
                    is_finite[i] &= distances > max(distances[is_finite[i]].min(), 1)
                    integrals[i] = start(i)
                elif integral and len(rows):
                    integral.advance(rows)
        report_singular(poles, not self.shape)
        self._warn_unless_converged(list(filter(None, integrals)))

        result = np.full((2, *is_finite.shape, task.size + task.losses), np.nan)
        for i, integral in enumerate(integrals):
            if integral:
                result[:, i, is_finite[i]] = integral.values, integral.errors
        return result

    def result(
        self,
        quantity: str,
        values: np.ndarray,
        errors: np.ndarray,
        absorbed: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a number, a plain array over energies, or else a `Measurement`."""
        may_absorb = (
            absorbed is not None and not self.scatterer.region.check_hermiticity
        )
        has_axes = self.over or self.temperature.ndim or self.temperature
        if absorbed is None:
            absorbed = np.zeros(self.shape)
        if may_absorb and not np.ndim(values):
            number: Any = Number(values)
            number.absorbed, number.params = float(absorbed), self.params
            return number  # type: ignore[no-any-return]
        if not np.ndim(values) or not (may_absorb or has_axes):
            return np.asarray(values)[()]
        attributes = {
            "quantity": quantity,
            "error": errors,
            "absorbed": absorbed,
            "over": self.over,
            "temperature": self.temperature,
            "energies": self.energies,
            "params": self.params,
        }
        return Measurement(values, attributes)

    # Warnings

    def warn_of_quasiparticles(self, *terminals: Terminal) -> None:
        """Warn that whole leads of a superconductor carry no definite charge."""
        whole_leads = all(isinstance(terminal, int) for terminal in terminals)
        if whole_leads and declares_particle_hole(self.device):
            warn(
                "The device declares a particle-hole symmetry, and this result counts "
                "quasiparticles: electrons and holes alike. For the electrical "
                "conductance, use kb.transport.andreev_conductance.",
                AssumptionWarning,
            )

    def warn_of_nan(self, quantity: str, undefined: np.ndarray, reason: str) -> None:
        """Name the energies at which a ratio of transmissions has no value."""
        if len(found := np.broadcast_to(self.energies, self.shape)[undefined]):
            warn(
                f"The {quantity} is NaN at {len(found)} of the energies "
                f"({listing(found[:LISTED].tolist())}), where {reason}.",
                IncompleteWarning,
            )

    def _warn_of_lasing(self, cases: Sequence[Params]) -> None:
        """Warn of the first case whose stationary solution is unstable."""
        for case in cases:
            h = self.scatterer.region.hamiltonian(case)
            if h.is_hermitian:
                continue
            self.scatterer.update(case)
            arguments = h.matrix(h.data), self.energies, self.scatterer
            if warn_of_lasing(*arguments, changes=case):
                return

    def _warn_unless_converged(self, integrals: Sequence[ThermalAverage]) -> None:
        if failed := [each for each in integrals if not each.converged]:
            error = max(each.errors.max() for each in failed)
            advice = "Raise tolerance, or lower the temperature."
            if any(np.isnan(each.values).any() for each in failed):
                advice = "It is NaN where transport is not defined in much of a window."
            warn(
                "The thermal integral has not converged to the tolerance "
                f"{self.tolerance:g}: its error may be {error:.1g}. {advice}",
                AccuracyWarning,
            )


def _as_temperature(temperature: ArrayLike) -> np.ndarray:
    array = as_real("temperature", temperature)
    if array.ndim > 1:
        raise ValueError(
            "temperature must be a number or a list, which gets an axis of its own "
            f"before those of the energies, but it has the shape {array.shape}."
        )
    if (array < 0).any():
        raise ValueError(
            f"temperature must not be negative, but is {array.min():g}. It is k_B T, "
            "in the unit of the energies."
        )
    return array


def _as_tolerance(tolerance: float) -> float:
    value = as_real("tolerance", tolerance)
    if value.ndim or not 1e-12 <= value < 1:
        raise ValueError(
            "tolerance is the relative error of the thermal integral, and must be a "
            f"number from 1e-12 to below 1, not {tolerance!r}."
        )
    return float(value)


def _as_over(over: Over) -> tuple[str, list[object]]:
    """Return the name and the values, with NumPy's scalars as Python's."""
    if not (
        isinstance(over, tuple | list) and len(over) == 2 and isinstance(over[0], str)
    ):
        raise TypeError(
            'over must be a pair (name, values), such as ("B", [0, 0.1, 0.2]), '
            f"not {over!r}."
        )
    name, values = over
    is_list = np.iterable(values) and not isinstance(values, str | Mapping | set)
    if not is_list or not (listed := as_points(f"The range of {name}", values)):
        raise ValueError(
            f"over needs a sequence of one or more values of {name}, not {values!r}. "
            "A single value belongs in params."
        )
    listed = [x.item() if isinstance(x, np.generic) else x for x in listed]
    # A value may be anything that the device takes, but a float must be finite.
    as_real(f"The range of {name}", [x for x in listed if isinstance(x, float)])
    return name, listed


def _as_array(values: list[object]) -> np.ndarray:
    """Return an array with one entry for each value, whatever these are."""
    if all(isinstance(value, numbers.Number) for value in values):
        return np.array(values)
    return np.fromiter(map(snapshot, values), object, len(values))
