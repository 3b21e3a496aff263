"""Transmissions over a parameter, temperatures, energies and samples."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ParameterError, as_params, as_real, did_you_mean, listing
from .._numerics import THERMAL_REACH, ThermalAverage
from .._types import Device, Over, Params, Terminal
from ..sweeps import SweepOptions, as_points, check_count
from ..systems import declares_particle_hole
from ._errors import report_singular
from ._measurement import Number, labelled
from ._scatterer import Scatterer
from ._sweeping import Transmissions

TOLERANCE = 1e-5
#: The keywords that all functions of a `Scan` have, beside those of `sweep`.
KEYWORDS = ("params", "temperature", "over", "tolerance", "check_hermiticity")
# Relative to the energies, a temperature that floating point cannot resolve.
_COLD = 1e-12
# How the solver names a pole of the scattering matrix.
_LASING = "threshold of lasing"


class Found(NamedTuple):
    """The results of a task, and what is absorbed of each source, with errors.

    The axes are those of the scan, then the sample, then the result or the source.
    """

    values: np.ndarray
    errors: np.ndarray
    absorbed: np.ndarray
    absorbed_errors: np.ndarray


class Scan:
    """A device, with the axes along which it is measured.

    The arguments are those of `conductance`.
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
        self.over: tuple[str, np.ndarray] | None = None
        self.changes: list[dict[str, object]] = [{}]
        if over is None:
            self.scatterer = Scatterer(device, params, check_hermiticity)
            return
        name, values = _as_over(over)
        self.over, self.shape = (name, _as_array(values)), (len(values), *self.shape)
        self.changes = [{name: value} for value in values]
        with warnings.catch_warnings():  # An unknown name gets an error instead.
            warnings.filterwarnings("ignore", f"The system does not take .* {name!r},")
            self.scatterer = Scatterer(
                device, {**as_params(params), **self.changes[0]}, check_hermiticity
            )
        known = sorted(self.scatterer.parameters)
        if name not in known and not self.scatterer.hides_parameters:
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

    def warn_of_quasiparticles(self, *terminals: Terminal) -> None:
        """Warn that whole leads of a superconductor carry no definite charge."""
        whole_leads = all(isinstance(terminal, int) for terminal in terminals)
        if whole_leads and declares_particle_hole(self.device):
            warnings.warn(
                "The device declares a particle-hole symmetry, and this result counts "
                "quasiparticles: electrons and holes alike. For the electrical "
                "conductance, use kb.transport.andreev_conductance.",
                stacklevel=3,
            )

    def measure(
        self,
        task: Transmissions,
        options: SweepOptions,
        samples: Sequence[Params] = ({},),
    ) -> Found:
        """Return thermal averages and their errors."""
        heat, centers = (
            x.ravel()
            for x in np.meshgrid(self.temperature, self.energies, indexing="ij")
        )
        name = "energies" if len(samples) == 1 else "energies × samples"
        name += " × temperatures" * self.temperature.ndim + " × over" * bool(self.over)
        check_count(name, len(heat) * len(self.changes) * len(samples))
        cases = [{**change, **each} for change in self.changes for each in samples]
        in_leads = {name for lead in self.scatterer.leads for name in lead.parameters}
        together = len(samples if in_leads & self.changes[0].keys() else cases)
        unit = 1.0
        if heat.any():
            self.scatterer.update(cases[0])
            unit = self.scatterer.unit(self.scatterer.region.hamiltonian(cases[0]))
        warm = heat > _COLD * np.maximum(abs(centers), unit)

        width = task.size + task.losses
        values, errors = np.zeros((2, len(cases), len(heat), width))
        if not warm.all() or not len(heat):
            cold = [centers[~warm].tolist()] * len(cases)
            values[:, ~warm], reasons = task.run(cases, cold, together, options)
            report_singular(reasons, not self.shape, stacklevel=3)
        if warm.any():
            run = partial(task.run, cases, together=together, options=options)
            values[:, warm], errors[:, warm] = self._averages(
                run, cases, centers[warm], heat[warm], unit, width
            )

        def parts(array: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
            array = array.reshape(len(self.changes), len(samples), len(heat), width)
            array = array.swapaxes(1, 2).reshape(*self.shape, len(samples), width)
            if not task.losses:
                return array, np.zeros((*array.shape[:-1], len(task.sources)))
            lost, gained = np.split(array[..., task.size :], 2, axis=-1)
            return array[..., : task.size], lost + sign * gained

        (values, absorbed), (errors, uncertain) = parts(values, -1), parts(errors, 1)
        return Found(values, errors, absorbed, uncertain)

    def result(
        self,
        quantity: str,
        values: np.ndarray,
        errors: np.ndarray,
        absorbed: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a number, a plain array over energies, or else a `Measurement`."""
        is_plain = not (self.over or self.temperature.ndim or self.temperature)
        if absorbed is not None and not self.scatterer.region.check_hermiticity:
            if not np.ndim(values):
                number: Any = Number(values)
                number.absorbed = float(absorbed)
                return number  # type: ignore[no-any-return]
        elif is_plain or not np.ndim(values):
            return np.asarray(values)[()]
        axes = {
            name: getattr(self, name) for name in ("over", "temperature", "energies")
        }
        absorbed = np.zeros(self.shape) if absorbed is None else absorbed
        own = {"quantity": quantity, "error": errors, "absorbed": absorbed}
        return labelled(values, own | axes)

    def warn_of_nan(self, quantity: str, undefined: np.ndarray, reason: str) -> None:
        """Name the energies at which a ratio of transmissions has no value."""
        if len(found := np.broadcast_to(self.energies, self.shape)[undefined]):
            warnings.warn(
                f"The {quantity} is NaN at {len(found)} of the energies "
                f"({listing(found[:8].tolist())}), where {reason}.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _averages(
        self,
        run: Callable[[list[list[float]]], tuple[list[np.ndarray], dict[float, str]]],
        cases: Sequence[Params],
        centers: np.ndarray,
        heat: np.ndarray,
        unit: float,
        width: int,
    ) -> np.ndarray:
        """Return the values and the errors by case, window and result.

        A threshold of lasing makes the integral diverge, so its windows are NaN.
        """
        # Rounded to a power of two, the unit gives the same energies on any machine.
        origin = 0.381966011 * 2.0 ** np.floor(np.log2(1.29 * unit))
        reach = THERMAL_REACH * heat
        span = (centers - reach).min(), (centers + reach).max()
        finite = np.ones((len(cases), len(heat)), bool)

        def start(i: int) -> ThermalAverage | None:
            if not (own := finite[i]).any():
                return None
            self.scatterer.update(cases[i])
            edges = [lead.edges(*span, unit) for lead in self.scatterer.leads]
            jumps = np.unique(np.concatenate(edges))
            return ThermalAverage(
                centers[own], heat[own], jumps, origin, self.tolerance
            )

        integrals, thresholds = [start(i) for i in range(len(cases))], {}
        while any(wanted := [each.wanted if each else [] for each in integrals]):
            found, reasons = run(wanted)
            for i, (integral, rows) in enumerate(zip(integrals, found, strict=True)):
                failed = compress(wanted[i], np.isnan(rows).any(axis=1))
                if poles := [e for e in failed if _LASING in reasons.get(e, "")]:
                    thresholds[poles[0]] = reasons[poles[0]]
                    distances = abs(centers - poles[0]) / reach
                    finite[i] &= distances > max(distances[finite[i]].min(), 1)
                    integrals[i] = start(i)
                elif integral and len(rows):
                    integral.advance(rows)
        averaged = {
            e: f"{r} A thermal average over it diverges." for e, r in thresholds.items()
        }
        report_singular(averaged, not self.shape, stacklevel=4)
        self._report(list(filter(None, integrals)))
        result = np.full((2, *finite.shape, width), np.nan)
        for i, integral in enumerate(integrals):
            if integral:
                result[:, i, finite[i]] = integral.values, integral.errors
        return result

    def _report(self, integrals: Sequence[ThermalAverage]) -> None:
        if failed := [each for each in integrals if not each.converged]:
            error = max(each.errors.max() for each in failed)
            undefined = any(np.isnan(each.values).any() for each in failed)
            advice = "Raise tolerance, or lower the temperature."
            if undefined:
                advice = "It is NaN where transport is not defined in much of a window."
            warnings.warn(
                "The thermal integral has not converged to the tolerance "
                f"{self.tolerance:g}: its error may be {error:.1g}. {advice}",
                RuntimeWarning,
                stacklevel=5,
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
    as_real(f"The range of {name}", [x for x in listed if isinstance(x, float)])
    return name, listed


def _as_array(values: list[object]) -> np.ndarray:
    """Return an array with one entry for each value, whatever these are."""
    if all(isinstance(value, numbers.Number) for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))
