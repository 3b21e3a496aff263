"""The branches of a model's boundary states, over momenta or a parameter.

This is `Model.boundary_states` at each point. There is no sample, so opposite
boundaries do not hybridize, and the bulk is a continuum rather than many subbands.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import as_params
from .._types import Momentum, Operator, Params
from .._warnings import IncompleteWarning, warn
from ..lattices import Boundaries, Model, as_window, boundaries_of
from ..results import Labelled, Labels, Result, components, padded, recorded
from ..sweeps import SweepOptions, SystemTask
from ..systems import parameters_of, read_graph
from ._expectation import BoundaryOperator, takes
from ._paths import Ticks, abscissa, fixed_momentum, true_ticks


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryBands(Result, Labelled):
    """The boundary states of a model over a range of values, and their continuum.

    Every array has one row per point. Where a point has fewer states than others, its
    row is padded with NaN, with empty strings or with False.

    Attributes
    ----------
    values : numpy.ndarray
        The swept values.
    energies : numpy.ndarray
        The energies of the states, points by states. Each row is sorted.
    boundary, localization_length : numpy.ndarray
        Those of each `BoundaryState`, with a last axis for the open directions.
    closed_form : numpy.ndarray
        Whether each state has a closed form.
    bulk : numpy.ndarray
        The lowest and the highest energy of each bulk band, with the shape
        ``(points, bands, 2)``. An end that borders no gap in the window may be from a
        grid.
    faces : numpy.ndarray
        Likewise the intervals between those that are filled by the states of faces, or
        of hinges around a corner. With one open direction there are none.
    name : str
        The name of the swept parameter, or ``"k"``.
    ticks : tuple
        For a `k_path`, the position on `axis` and the label of each stop.
    periods : numpy.ndarray
        The lattice vectors along the boundary, as rows.
    window : tuple of float or None
        The energies that were searched, if not all.
    k : numpy.ndarray or None
        The momentum, if the model has one and it is not what was swept.
    expectation : numpy.ndarray or None
        With an ``operator``, its value for each entry of ``energies``. It is
        diagonalized among the states of one energy on one boundary.
    params : dict
        The parameters of the model, less a swept one.

    Examples
    --------
    >>> bands = kb.bands(kb.models.qwz(), ("k", [0.3, 3.0]))
    >>> bands.energies.round(4).tolist()
    [[-0.2955, 0.2955], [nan, nan]]
    >>> bands.boundary[0, :, 0].tolist()
    ['last', 'first']
    """

    values: np.ndarray
    energies: np.ndarray
    boundary: np.ndarray
    localization_length: np.ndarray
    closed_form: np.ndarray
    bulk: np.ndarray
    faces: np.ndarray
    name: str
    ticks: Ticks
    periods: np.ndarray
    window: tuple[float, float] | None
    k: np.ndarray | None = None
    expectation: np.ndarray | None = None

    @property
    def axis(self) -> np.ndarray:
        """The abscissa of a plot, which on a k path is its Cartesian length."""
        return abscissa(self.values, self.ticks, self.periods)

    def _labels(self) -> Labels:
        states = self.name, "state"
        data = {
            "energies": (states, self.energies),
            "expectation": (states, self.expectation),
            "boundary": ((*states, "direction"), self.boundary),
            "localization_length": ((*states, "direction"), self.localization_length),
            "closed_form": (states, self.closed_form),
            "bulk": ((self.name, "band", "edge"), self.bulk),
        }
        is_path = self.values.ndim > 1
        swept = components(self.values, "k") if is_path else self.values
        return Labels(data, {self.name: swept})

    def __repr__(self) -> str:
        points, most = self.energies.shape
        text = f"up to {most} state(s) at each of {points} value(s) of {self.name}"
        if most:
            text += f", from {np.nanmin(self.energies):.4g}"
            text += f" to {np.nanmax(self.energies):.4g}"
        return f"<{type(self).__name__}: {text}>"


class _Rows(NamedTuple):
    """The rows of `BoundaryBands` at one point, and what may be missing from them."""

    energies: np.ndarray
    boundary: np.ndarray
    localization_length: np.ndarray
    closed_form: np.ndarray
    bulk: np.ndarray
    faces: np.ndarray
    doubts: list[str]
    expectation: np.ndarray | None = None


class _BoundaryTask(SystemTask):
    """Finds the boundary states at one value. ``k`` is None if it is what is swept."""

    def __init__(
        self,
        model: Model,
        name: str,
        k: np.ndarray | None,
        params: Params,
        operator: Operator | None,
        window: tuple[float, float],
        max_orbitals: float,
    ) -> None:
        self.model, self.name, self.k, self.params = model, name, k, params
        self.window, self.max_orbitals = window, max_orbitals
        self.first = boundaries_of(model, params)
        self.operator, self._fixed = operator, None
        if operator is not None and (k is None or not takes(operator, name)):
            self._fixed = BoundaryOperator(operator, self.first)

    def _operator_on(self, boundaries: Boundaries) -> BoundaryOperator | None:
        if self.operator is None or self._fixed:
            return self._fixed
        return BoundaryOperator(self.operator, boundaries)

    def _at(self, value: Any) -> tuple[Boundaries, np.ndarray]:
        if self.k is None:
            return self.first, np.array(value, float, ndmin=1)
        return boundaries_of(self.model, {**self.params, self.name: value}), self.k

    def __call__(self, value: Any) -> dict[str, Any]:
        boundaries, k = self._at(value)
        found = boundaries.search(
            k, self.window, max_orbitals=self.max_orbitals, report=self.report
        )
        states, shape = found.states, (len(found.states), self.model.codim)
        operator = self._operator_on(boundaries)
        expectation, doubts = operator(states) if operator else (None, [])
        # A checkpoint stores a dict as it is, with no class of ours.
        return _Rows(
            np.array([state.energy for state in states]),
            np.array([state.boundary for state in states], "U8").reshape(shape),
            np.reshape([state.localization_length for state in states], shape),
            np.array([state.solution is not None for state in states], bool),
            found.bands,
            found.faces,
            found.doubts + doubts,
            expectation,
        )._asdict()

    def digest(self, value: Any) -> list[np.ndarray]:
        boundaries = self._at(value)[0]
        operator = self._operator_on(boundaries)
        return boundaries.digest() + ([operator.digest] if operator else [])

    def identity(self, points_of_version_1: list[Any] | None = None) -> object:
        # One that varies is known by the digests of the points alone.
        operator = self._fixed.digest if self._fixed else "swept"
        return {
            "function": "bands of a model",
            "over": self.name,
            "k": self.k,
            "window": self.window,
            "max_orbitals": self.max_orbitals,
            "outline": str(self.first.outline),
            "termination": self.first.needs,
        } | ({} if self.operator is None else {"operator": operator})

    def describe(self, value: Any) -> str:
        return f"{self.name} = {value}"


def boundary_bands(
    model: Model,
    name: str,
    values: np.ndarray,
    ticks: Ticks,
    k: Momentum | None,
    params: Params | None,
    window: tuple[float, float] | None,
    max_orbitals: float,
    options: SweepOptions,
    operator: Operator | None = None,
) -> BoundaryBands:
    """Do the work of `bands` for a model, given the checked range of values."""
    params, limits = dict(as_params(params)), as_window(window)
    taken = parameters_of(read_graph(model.template))
    momentum = fixed_momentum(taken, model.periodic, name, values, k)
    if momentum is not None:
        params[name] = values.item(0)
    task = _BoundaryTask(model, name, momentum, params, operator, limits, max_orbitals)
    points = [_Rows(**row) for row in task.map(values.tolist(), options).results]
    if doubtful := [i for i, point in enumerate(points) if point.doubts]:
        warn(
            f"At {len(doubtful)} of {len(points)} points, such as "
            f"{task.describe(values[doubtful[0]])}: {points[doubtful[0]].doubts[0]}",
            IncompleteWarning,
        )
    bulk = task.first.bulk
    expectations = [x.expectation for x in points if x.expectation is not None]
    periods = bulk.periods[model.codim :]
    return BoundaryBands(
        values,
        padded([point.energies for point in points]),
        padded([point.boundary for point in points], ""),
        padded([point.localization_length for point in points]),
        padded([point.closed_form for point in points], False),
        np.array([point.bulk for point in points]),
        padded([point.faces for point in points]),
        name,
        true_ticks(ticks, values, periods),
        periods,
        None if window is None else limits,
        momentum if model.periodic else None,
        padded(expectations) if expectations else None,
        params=recorded(bulk.params, name),
    )
