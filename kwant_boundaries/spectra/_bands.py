"""Levels and exact states over a range of momenta or of one parameter.

The two come by independent routes: the levels from diagonalization (`Solver`), and the
exact states from the interference conditions, or from the closed form of a model
(`SampleOfModel`). This module checks the call and gathers the points into `Bands`. The
work at each point is in `_task`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack, overload

import kwant
import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_params, check_limit, listing
from .._tolerances import SATISFIED
from .._types import Energy, KwantSystem, Momentum, Operator, Params, Sites
from ..geometry import Sample, Section
from ..interfaces import Interface
from ..lattices import Model, check_model
from ..results import (
    Labelled,
    Labels,
    Result,
    components,
    format_energies,
    padded,
    recorded,
)
from ..sweeps import SweepOptions, check_options
from ..systems import Layout, System, is_periodic
from ._boundary_bands import BoundaryBands, boundary_bands
from ._closed_form import SampleOfModel
from ._expectation import read_observable
from ._interface_bands import interface_bands
from ._lossy import warn_of_doubts
from ._paths import KPath, Ticks, as_range, distance_along, fixed_momentum, true_ticks
from ._spectrum import MAX_ORBITALS, Solver, as_limit, level_variables
from ._task import BandTask, Point

# The most energies, or amplitudes of vectors, that a result may hold.
_MAX_STORED = 10**9


@overload
def bands(
    syst: Model | Interface,
    over: tuple[str, ArrayLike | KPath] | KPath,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    operator: Operator | None = None,
    window: tuple[float, float] | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
    **options: Unpack[SweepOptions],
) -> BoundaryBands: ...


@overload
def bands(
    syst: KwantSystem,
    over: tuple[str, ArrayLike | KPath] | KPath,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    operator: Operator | None = None,
    A: Sites | None = None,
    model: Model | None = None,
    near: Energy | None = None,
    count: int | None = None,
    vectors: bool = False,
    locate: bool = False,
    max_orbitals: int | None = MAX_ORBITALS,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> Bands: ...


def bands(
    syst: KwantSystem | Model | Interface,
    over: tuple[str, ArrayLike | KPath] | KPath,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    operator: Operator | None = None,
    A: Sites | None = None,
    model: Model | None = None,
    near: Energy | None = None,
    count: int | None = None,
    vectors: bool = False,
    locate: bool = False,
    window: tuple[float, float] | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> Bands | BoundaryBands:
    """Compute bands over momenta or a parameter: of a sample, or of a model's boundary.

    For a Kwant system, these are its levels and its exact states. For a `Model`, they
    are the branches of `Model.boundary_states` and the continuum around them, with no
    sample and so with no finite-size gap. An `Interface` is treated like a model.

    Parameters
    ----------
    syst : kwant.Builder, finalized system, Model or Interface
        A finite or periodic system, whose leads are ignored, a model, or an interface.
    over : (str, sequence) or KPath
        A pair ``(name, values)``. The name is ``"k"`` or one of the system's
        parameters. With several periodic directions, the values of ``"k"`` have a
        row per point. They may also be a `k_path`.
    k : float or sequence of floats, optional
        The fixed momentum of a periodic system, if a parameter is swept.
    params : dict, optional
        The values of the other parameters.
    operator : matrix, dict or function, optional
        A Hermitian operator whose ``expectation`` is wanted, such as a spin: a matrix
        on the orbitals of each site or of a cell, a dict of matrices by family, or a
        function of a site and of parameters. A function that returns True or False
        gives the weight in a region. On a model it gets the sites of the cells 0, 1,
        ... of a first side, and of the cells 0, -1, ... of a last one. On an
        interface it also gets the sites by which the infinite sides go on.
    A : families, sites or function, optional
        The A sites, as in `exact_states`. Without A sites or ``model``, there are no
        exact bands.
    model : Model, optional
        The model that ``syst`` is a sample of, which is checked at each point. The
        exact bands are then its closed form, and its ``params`` are the defaults.
    near, count, vectors, locate, max_orbitals, check_hermiticity
        As in `spectrum`. A ``model`` made with ``check_hermiticity=False`` implies it.
        If ``syst`` is a model, ``max_orbitals`` limits the samples in which hinges and
        corners are solved, and the states are always located.
    window : (float, float), optional
        For a model or an interface, the lowest and the highest energy of the states.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Returns
    -------
    bands : Bands, BoundaryBands or InterfaceBands
        For a system, a model and an interface. All have a row for each value.

    Raises
    ------
    NotSolvableError
        If ``model`` is given, but has no product form at any of the points.

    Notes
    -----
    The exact bands come from the interference conditions, and the others from
    diagonalization. A point without an exact state is no error; it holds NaN.

    Over momenta, it takes little time to find the exact states of a regular sample, or
    to prove that disorder has left none. Other exact states, and all over a parameter,
    take a few milliseconds at each point: more than the levels of a narrow ribbon.

    Examples
    --------
    The zero mode of an SSH chain moves to the other end when ``t1`` passes ``t2 = 1``.

    >>> model = kb.models.ssh()
    >>> result = kb.bands(model.build(10), ("t1", [0.5, 1, 2]), params=model.params)
    >>> result.energies.shape
    (3, 19)
    >>> result.boundary[:, 0, 0].tolist()
    ['first', 'extended', 'last']

    The two edge states of a Chern insulator, without a ribbon:

    >>> kb.bands(kb.models.qwz(), ("k", [0.3])).energies.round(4).tolist()
    [[-0.2955, 0.2955]]

    Their weight in the outermost cell:

    >>> def outermost(site):
    ...     return site.tag[0] == 0
    >>> edges = kb.bands(kb.models.qwz(), ("k", [1.0]), operator=outermost)
    >>> edges.expectation.round(4).tolist()
    [[0.5648, 0.5648]]
    """
    check_options(options, bands)
    name, values, ticks = as_range(over)
    if isinstance(syst, Model | Interface):
        given = {"A": A, "model": model, "near": near, "count": count}
        _refuse_for_model(given | {"vectors": vectors or None}, check_hermiticity)
        if isinstance(syst, Interface):
            return interface_bands(
                syst, name, values, ticks, k, params, window, options, operator
            )
        limit = as_limit(max_orbitals)
        return boundary_bands(
            syst, name, values, ticks, k, params, window, limit, options, operator
        )
    if window is not None:
        raise TypeError(
            "window= is for the states of a model, as in kb.bands(model, ...). "
            "For a few levels of a system, pass near=energy and count=number."
        )

    params = dict(as_params(params))
    # The system is read at the first point, so the swept parameter needs no default.
    if name != "k" or not is_periodic(syst):
        params[name] = values.item(0)
    defaults = {}
    if model is not None:
        check_model(model)
        check_hermiticity = check_hermiticity and model.check_hermiticity
        defaults = dict(model.params)
    system = System(syst, defaults | params, check_hermiticity=check_hermiticity)
    momentum = fixed_momentum(system.parameters, system.periodic, name, values, k)
    solver = Solver(system, near, count, locate, max_orbitals)
    _check_memory(system, len(values) * solver.count, bool(vectors))
    # A model's closed form replaces the search for exact states. A checkpoint still
    # gets those, since it may be resumed without the model.
    with_exact = model is None or options.get("checkpoint") is not None
    if isinstance(syst, kwant.Builder) and not (operator is None or callable(operator)):
        # Warn of a matrix that may be meant in the order of the builder's sites.
        read_observable(operator, system.sites, system.norbs, {}, syst.sites())
    task = BandTask(
        system, name, momentum, solver, A, bool(vectors), with_exact, operator
    )
    swept = values.tolist()

    # The closed form comes first: it is quick, and it may refuse the system.
    exact = None
    if model is not None:
        sample = SampleOfModel(model, system, params)
        exact = sample.exact_bands([task.change_and_momentum(x) for x in swept])
    points = task.run(swept, options)
    exact = exact or [point.exact for point in points]

    left_ratios = [each.r_left for each in exact if each.r_left is not None]
    has_sides = locate or any(len(each.energies) for each in exact)
    return Bands(
        values=values,
        energies=np.array([point.energies for point in points]),
        exact=padded([each.energies for each in exact]),
        r=padded([each.r for each in exact]),
        center=padded([each.center for each in exact]),
        location=np.array([point.location for point in points]) if locate else None,
        name=name,
        ticks=true_ticks(ticks, values, system.layout.periods),
        layout=system.layout,
        side=np.array([point.side for point in points]) if locate else None,
        r_left=padded(left_ratios) if left_ratios else None,
        side_positions=_side_positions(system) if has_sides else None,
        k=momentum if system.periodic else None,
        params=recorded(system.params, None if momentum is None else name),
        **_further_fields(points, name, swept),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Bands(Result, Labelled):
    """Levels over a range of values. Every array has one row per point.

    `bands` returns it for a system.

    Attributes
    ----------
    values : numpy.ndarray
        The swept values.
    energies : numpy.ndarray
        The numerical levels, points by states. Each row is sorted.
    exact : numpy.ndarray
        The energies of the exact states, points by states. Each row is sorted, and
        padded with NaN where the point has fewer states than others. Where ``r`` is
        0/0, every cell has its own copy of a state, and only the first is listed.
        On whole cells, a ``model`` gives its modes in closed form.
    r, center : numpy.ndarray
        The `ExactState.r` and `ExactState.center` of each entry of ``exact``, with
        a last axis for the open directions. ``r`` is NaN where a state has none.
    location : numpy.ndarray or None
        With ``locate=True``, the `Spectrum.location` of each entry of ``energies``.
    name : str
        The name of the swept parameter, or ``"k"``.
    ticks : tuple of (float, str)
        For a `k_path`, the position on ``axis`` and the label of each stop.
    layout : Layout
        The sites of the system.
    side : numpy.ndarray or None
        With ``locate=True``, the `Spectrum.side` of each entry of ``energies``, with a
        last axis for the open directions.
    vectors, errors, left_vectors, biorthogonal : numpy.ndarray or None
        Those of the `Spectrum` at each point, or None where it has none.
    r_left : numpy.ndarray or None
        For a ``model`` without A sites and with ``check_hermiticity=False``, the
        `Solution.r_left` of each entry of ``exact``.
    side_positions : dict or None
        With two open directions, and with exact states or ``locate=True``: the position
        in space of each corner or hinge, by its side, such as ``("first", "last")``.
    k : numpy.ndarray or None
        The momentum, if the system has one and it is not what was swept.
    expectation : numpy.ndarray or None
        With an ``operator``, its value for each entry of ``energies``. It is
        diagonalized within each degenerate level, and ``vectors`` are those states.
    params : dict
        The parameters that the bands were computed with, less the swept one.

    Examples
    --------
    >>> model = kb.models.ssh()
    >>> print(kb.bands(model.build(2), ("t1", [0.75, 2.4]), params=model.params))
    <Bands: 3 level(s), 1 of them exact, at 2 value(s) of t1>
    levels: from -2.6 to 2.6
    exact on (first): at 1 point(s), at the energy 0
    exact on (last): at 1 point(s), at the energy 0
    """

    values: np.ndarray
    energies: np.ndarray
    exact: np.ndarray
    r: np.ndarray
    center: np.ndarray
    location: np.ndarray | None
    name: str
    ticks: Ticks
    layout: Layout
    side: np.ndarray | None = None
    vectors: np.ndarray | None = None
    errors: np.ndarray | None = None
    left_vectors: np.ndarray | None = None
    biorthogonal: np.ndarray | None = None
    r_left: np.ndarray | None = None
    side_positions: dict[Hashable, np.ndarray] | None = None
    k: np.ndarray | None = None
    expectation: np.ndarray | None = None

    @property
    def axis(self) -> np.ndarray:
        """The abscissa of a plot, which on a k path is its Cartesian length."""
        if self.ticks or self.values.size > len(self.values):
            return distance_along(self.values, self.layout.periods)
        values = self.values.ravel()
        return values.astype(float) if values.dtype == object else values

    @property
    def decay(self) -> np.ndarray:
        """``|r|``, or its geometric mean with ``|r_left|`` if there is one."""
        if self.r_left is None:
            return np.abs(self.r)
        return np.sqrt(np.abs(self.r) * np.abs(self.r_left))

    @property
    def boundary(self) -> np.ndarray:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``; "" for NaN."""
        return boundaries(self.decay)

    def _labels(self) -> Labels:
        data = level_variables(self, self.name)
        data["expectation"] = (self.name, "level"), self.expectation
        if self.exact.size:
            data["exact"] = (self.name, "state"), self.exact
            for name in "r", "r_left", "center", "boundary":
                data[name] = (self.name, "state", "direction"), getattr(self, name)
        is_vector = self.values.size > len(self.values)
        axes: dict[str, Any] = {
            self.name: components(self.values, "k")
            if is_vector
            else self.values.ravel()
        }
        if self.biorthogonal is not None:
            axes["site"] = components(self.layout.positions)
        return Labels(
            data, axes, {"distance": ((self.name,), self.axis)} if is_vector else {}
        )

    def __repr__(self) -> str:
        points, levels = self.energies.shape
        return (
            f"<Bands: {levels} level(s), {self.exact.shape[1]} of them exact, at "
            f"{points} value(s) of {self.name}>"
        )

    def __str__(self) -> str:
        lines = [repr(self), f"levels: {energy_range(self.energies, self.energies)}"]
        if self.location is not None:
            counts = Counter(self.location.ravel().tolist()).most_common()
            lines.append("located: " + listing(f"{n} {name}" for name, n in counts))
        lines += lines_by_side("exact", self.exact, self.boundary, self.energies)
        return "\n".join(lines)


def boundaries(r: np.ndarray) -> np.ndarray:
    """Name the boundary for each ratio, with an empty string for NaN."""
    size = np.abs(r)
    cases = [np.isnan(r), np.abs(size - 1) <= SATISFIED, size < 1]
    return np.select(cases, ["", "extended", "first"], "last")


def energy_range(energies: np.ndarray, among: np.ndarray) -> str:
    """Say what range some energies cover. Those ``among`` tell what counts as zero."""
    low, high = format_energies(np.sort(energies, axis=None)[[0, -1]], among)
    return f"at the energy {low}" if low == high else f"from {low} to {high}"


def lines_by_side(
    kind: str, energies: np.ndarray, boundary: np.ndarray, among: np.ndarray
) -> list[str]:
    """Say for each side at how many points it has states, and at which energies."""
    exists, lines = ~np.isnan(energies), []
    for side in sorted(set(map(tuple, boundary[exists].tolist()))):
        own = exists & (boundary == side).all(axis=-1)
        lines.append(
            f"{kind} on ({listing(word or 'any' for word in side)}): at "
            f"{own.any(axis=-1).sum()} point(s), {energy_range(energies[own], among)}"
        )
    return lines


def _refuse_for_model(keywords: dict[str, object], check_hermiticity: bool) -> None:
    """Refuse the arguments of `bands` that only a sample has a use for."""
    given = [name for name, value in keywords.items() if value is not None]
    if not check_hermiticity:
        given.append("check_hermiticity")
    if given:
        raise TypeError(
            f"{given[0]}= is for the bands of a sample, like model.build(shape), but "
            "the first argument is a model or an interface. To choose among its "
            "boundary states, pass window=(low, high)."
        )


def _check_memory(system: System, levels: int, vectors: bool) -> None:
    """Refuse a result with too many ``levels`` in all, before any is computed."""
    remedy = "Take fewer values, or fewer levels with near= and count=."
    check_limit("over", levels, _MAX_STORED, "levels in all", remedy, bytes_each=16)
    if vectors:
        # With loss there are right vectors, left vectors, and their weights.
        amplitudes = levels * system.size * (1 if system.check_hermiticity else 3)
        check_limit(
            "over", amplitudes, _MAX_STORED, "amplitudes", remedy, bytes_each=32
        )


def _further_fields(
    points: Sequence[Point], name: str, values: Sequence[Any]
) -> dict[str, Any]:
    """Stack the vectors and `Details` of all points, and warn once of their doubts."""
    rows = [point.further for point in points if point.further is not None]
    if not rows:
        return {}
    if doubtful := [i for i, row in enumerate(rows) if row["doubts"]]:
        worst = max(doubtful, key=lambda i: rows[i]["errors"].max())
        where = f"At {len(doubtful)} point(s), such as {name} = {values[worst]}: "
        warn_of_doubts(rows[worst]["doubts"], where)
    return {
        field: np.array([row[field] for row in rows])
        for field, value in rows[0].items()
        if isinstance(value, np.ndarray)
    }


def _side_positions(system: System) -> dict[Hashable, np.ndarray] | None:
    """Return where the corners of a cross-section are, for the inset of a picture."""
    sample = Sample(system.layout, system.symmetry, bin_amorphous=True)
    if not len(sample.vectors) or len(sample.open) != 2:
        return None
    return Section(sample).positions or None
