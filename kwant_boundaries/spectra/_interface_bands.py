"""The branches of an interface's bound states, over momenta or a parameter.

This is `Interface.boundary_states` at each point. The result is that of a model, with
the continuum of each infinite side in it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_params
from .._types import Momentum, Operator, Params
from ..interfaces import Evaluated, Interface, InterfaceReader, reader_of
from ..lattices import as_window
from ..results import Labels, padded, recorded
from ..sweeps import SweepOptions, SystemTask
from ._boundary_bands import BoundaryBands
from ._expectation import InterfaceOperator
from ._paths import Ticks, fixed_momentum, true_ticks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InterfaceBands(BoundaryBands):
    """The bound states of an interface over a range of values, and their continuum.

    It has the attributes of `BoundaryBands`. The ``boundary`` of each state is
    ``"interface"``, and ``bulk`` covers the bands of all sides together.

    Attributes
    ----------
    weight, localization_length : numpy.ndarray
        Those of each `InterfaceState`, the second with a last axis for the sides.
    continua : dict
        For each lead or infinite side, by its name, the lowest and the highest energy
        of each of its bands, with the shape ``(points, bands, 2)``.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> edge = kb.Interface(model.build(3), infinite="last", params=model.params)
    >>> bands = kb.bands(edge, ("k", [0.3, 3.0]))
    >>> bands.energies.round(4).tolist(), list(bands.continua)
    ([[0.2955], [nan]], ['the last side'])
    """

    weight: np.ndarray
    continua: dict[str, np.ndarray]

    def _labels(self) -> Labels:
        data, axes, _ = super()._labels()
        states = self.name, "state"
        own = {
            "weight": (states, self.weight),
            "localization_length": ((*states, "side"), self.localization_length),
        }
        return Labels({**data, **own}, {**axes, "side": list(self.continua)})


class _InterfaceTask(SystemTask):
    """Finds the bound states at one value. ``k`` is None if it is what is swept."""

    def __init__(
        self,
        reader: InterfaceReader,
        name: str,
        k: np.ndarray | None,
        params: Params,
        operator: Operator | None,
        window: tuple[float, float],
    ) -> None:
        self.reader, self.name, self.k, self.params = reader, name, k, params
        self.operator, self.window = operator, window
        self.first = self._evaluate({})

    def _evaluate(self, changes: Params) -> tuple[Evaluated, InterfaceOperator | None]:
        interface = self.reader.at({**self.params, **changes})
        if self.operator is None:
            return interface, None
        return interface, InterfaceOperator(
            self.operator, self.reader, interface.params
        )

    def _at(self, value: Any) -> tuple[Evaluated, InterfaceOperator | None]:
        return self.first if self.k is None else self._evaluate({self.name: value})

    def __call__(self, value: Any) -> dict[str, Any]:
        interface, operator = self._at(value)
        k = np.array(value, float, ndmin=1) if self.k is None else self.k
        found = interface.search(k, self.window, self.report)
        rows = [np.zeros((0, 3 + len(found.bands)))]
        for level in found.levels:
            values = np.zeros(level.waves.shape[1])
            if operator:
                values, level = operator.diagonalized(level)
            energies = np.full(len(values), level.energy)
            lengths = found.junction.decay_lengths(level)
            rows.append(np.c_[energies, values, level.weights, lengths])
        return {
            "states": np.vstack(rows),
            "bands": found.bands,
            "gaps": len(found.gaps),
        }

    def digest(self, value: Any) -> list[np.ndarray]:
        interface, operator = self._at(value)
        return interface.digest() + (operator.digest() if operator else [])

    def identity(self, points_of_version_1: list[Any] | None = None) -> object:
        swept = [] if self.k is None else [self.name]
        return {
            "function": "bands of an interface",
            "over": self.name,
            "k": self.k,
            "window": self.window,
            "operator": self.operator is not None,
        } | self.reader.identity(self.first[0].params, swept)

    def describe(self, value: Any) -> str:
        return f"{self.name} = {value}"


def interface_bands(
    interface: Interface,
    name: str,
    values: np.ndarray,
    ticks: Ticks,
    k: Momentum | None,
    params: Params | None,
    window: tuple[float, float] | None,
    options: SweepOptions,
    operator: Operator | None,
) -> InterfaceBands:
    """Do the work of `bands` for an interface, given the checked range of values."""
    reader = reader_of(interface)
    params = dict(as_params(params))
    limits = as_window(window)
    periods = reader.region.layout.periods
    momentum = fixed_momentum(reader.parameters, len(periods), name, values, k)
    if momentum is not None:
        params[name] = values.item(0)
    task = _InterfaceTask(reader, name, momentum, params, operator, limits)
    points = task.map(values.tolist(), options).results
    if not any(point["gaps"] for point in points):
        raise task.first[0].no_gap_error(limits, points[0]["bands"])
    states = padded([point["states"] for point in points])
    energies, expectation, weight = np.moveaxis(states[..., :3], -1, 0)
    continua = {
        side.name: np.array([point["bands"][i] for point in points])
        for i, side in enumerate(reader.sides)
    }
    return InterfaceBands(
        values,
        energies,
        np.where(np.isnan(energies), "", "interface")[..., None],
        states[..., 3:],
        np.zeros(energies.shape, bool),
        # Sorting the bottoms and the tops each by themselves keeps all shared gaps.
        np.sort(np.hstack(list(continua.values())), axis=1),
        np.zeros((len(values), 0, 2)),
        name,
        true_ticks(ticks, values, periods),
        periods,
        None if window is None else limits,
        momentum if len(periods) else None,
        None if operator is None else expectation,
        weight=weight,
        continua=continua,
        params=recorded(task.first[0].params, None if momentum is None else name),
    )
