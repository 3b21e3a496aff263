"""The surface spectral function, which photoemission (ARPES) measures.

At a momentum ``k`` along the surface of a half-infinite lattice, it is

    A(k, E) = -Im Tr[O G(k, E + iη)] / π,

where the trace runs over the outermost cells, ``η`` is the broadening, and the operator
``O`` is 1 unless a spin or an orbital is to be resolved. Bound states give sharp lines
and bulk bands a continuum, so no gap is needed. `HalfSpace` computes ``G`` for a model,
and `green_traces` for an interface.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import (
    as_count,
    as_k,
    as_params,
    as_positive,
    as_real,
    check_choice,
    check_limit,
)
from .._numerics import RECURSIVE_FROM, side_by_side
from .._types import Operator, Over, Params, Probes
from ..interfaces import Evaluated, Interface, InterfaceReader, reader_of
from ..lattices import Boundaries, Model, boundaries_of, check_model
from ..results import Labelled, Labels, Result, components, recorded
from ..spectra import (
    KPath,
    Ticks,
    abscissa,
    as_range,
    fixed_momentum,
    operator_digest,
    read_observable,
    true_ticks,
)
from ..sweeps import SweepOptions, SystemTask, check_options
from ..systems import array_digest, parameters_of, read_graph, site_indices
from ._task import MAX_VALUES

# Relative to the hoppings. Rounding errors act as a broadening of about 1e-16, of
# either sign, and must not outweigh the true one.
_LEAST_BROADENING = 1e-12
# A batch has about this many matrix elements. That keeps NumPy's overhead small, and
# the matrices in the processor's cache.
_LATTICE_BATCH = 2**15
# An interface goes through its slices one by one, so a batch may have more in all.
_INTERFACE_BATCH = 2**20
# The most orbitals of one dense Green's function.
_MAX_SOLVED = 4000


def spectral_function(
    model: Model | Interface,
    energies: ArrayLike,
    *,
    k: ArrayLike | KPath | None = None,
    broadening: float,
    side: str | None = None,
    depth: int | None = None,
    sites: Probes | None = None,
    operator: Operator | None = None,
    over: Over | KPath | None = None,
    params: Params | None = None,
    termination: str | None = None,
    **options: Unpack[SweepOptions],
) -> SpectralFunction:
    """Compute the spectral function on the surface of a half-infinite lattice.

    This is ``-Im Tr(operator G) / π`` on the outer cells, which is what ARPES measures.
    It needs no gap, so it also shows Fermi arcs and the resonances of a metal.

    Parameters
    ----------
    model : Model or Interface
        A model with one open direction, or an interface.
    energies : float or array
        One energy or many.
    k : array or KPath, optional
        One momentum along the surface, a `k_path`, or an array of momenta such as a
        grid over the zone. With several periodic directions, its last axis holds their
        components.
    broadening : float
        The imaginary part of the energy: the half-width of a bound state's line.
    side : {"first", "last", "bulk"}, optional
        Which surface of a model, by default the first. ``"bulk"`` looks at the infinite
        lattice instead, whose bands are the background of both surfaces. An interface
        is seen from the side that ends, or in the bulk of its only infinite side.
    depth : int, optional
        The number of cells below the surface that are summed over, by default 1.
    sites : sites, families or function, optional
        For an interface, the sites to sum over in place of those cells, as in `ldos`.
        If no side ends, they are by default all sites of the given system.
    operator : matrix, dict or function, optional
        A Hermitian operator such as a spin, for its texture: a matrix on the orbitals
        of each site or of a cell, a dict of matrices by family, or a function of a
        site. A function can weight the layers, as for an escape depth. It gets the
        sites of the cells 0, 1, ... on the first side, and of 0, -1, ... on the last.
        On an interface, a matrix is that of a site or of the whole given system.
    over : (str, sequence), optional
        A parameter and its values, such as ``("B", [0, 0.1])``. They add a first axis.
    params : dict, optional
        Values that replace those of the model or the interface.
    termination : {"A", "cell"}, optional
        What the lattice of a model ends on, as in `Model.build`.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Returns
    -------
    result : SpectralFunction
        Its ``values`` have the axis of ``over``, those of ``k``, then those of
        ``energies``.

    Examples
    --------
    >>> edge = kb.spectroscopy.spectral_function(
    ...     kb.models.qwz(), [0.3, -0.3], k=0.3, broadening=0.05
    ... )
    >>> edge.values.round(3).tolist()
    [5.955, 0.065]
    """
    check_options(options, spectral_function)
    energies = as_real("energies", energies)
    if not energies.size:
        raise ValueError("energies is empty. Give one energy or more.")
    broadening, params = as_positive("broadening", broadening), dict(as_params(params))
    depth = None if depth is None else as_count("depth", depth)
    task: _SpectralTask
    if isinstance(model, Interface):
        task = _InterfaceSpectrum(reader_of(model), side, depth, sites, termination)
    else:
        task = _SurfaceTask(model, side, depth, sites, termination)

    name, swept = None, None
    if over is not None:
        name, swept, ticks = as_range(over, "A single value belongs in params.")
        # Any one momentum serves this check, since k may hold many.
        generic: Any = (
            k if name == "k" and task.periodic else [0] * task.periodic or None
        )
        if fixed_momentum(task.parameters, task.periodic, name, swept, generic) is None:
            k, name, swept = KPath(swept, ticks) if ticks else swept, None, None
        else:
            params[name] = swept.item(0)
    momenta = _as_momenta(k, task.periodic)
    rows = momenta.reshape(math.prod(momenta.shape[:-1]), task.periodic)
    shape = (() if swept is None else swept.shape) + momenta.shape[:-1] + energies.shape
    remedy = "Take fewer momenta or energies."
    check_limit("The map", math.prod(shape), MAX_VALUES, "values", remedy, bytes_each=8)

    task.prepare(energies.ravel() + 1j * broadening, operator, params, name)
    # One point of the sweep is a batch of momenta, since a single one may be quick.
    count = max(1, task.batch // energies.size)
    points: list[Any] = [
        rows[i : i + count].tolist() for i in range(0, len(rows), count)
    ]
    if swept is not None:
        points = [(value, batch) for value in swept.tolist() for batch in points]
    values = np.concatenate(task.map(points, options, is_short=count > 1).results)
    return SpectralFunction(
        values.reshape(shape),
        energies,
        momenta,
        true_ticks(k.ticks, rows, task.periods) if isinstance(k, KPath) else (),
        task.periods,
        task.side,
        task.depth,
        broadening,
        operator is not None,
        None if name is None or swept is None else (name, swept),
        params=recorded(task.params, name),
    )


@dataclass(frozen=True, eq=False, repr=False)
class SpectralFunction(Result, Labelled):
    """The spectral function of a surface, by momentum and energy.

    Attributes
    ----------
    values : numpy.ndarray
        The number of states per unit of energy in the outer cells, weighted with the
        operator. It has the axis of ``over``, those of the momenta, then those of
        ``energies``.
    energies : numpy.ndarray
        The energies.
    k : numpy.ndarray
        The momenta, with a last axis for the periodic directions.
    ticks : tuple
        For a `k_path`, the position on `axis` and the label of each stop.
    periods : numpy.ndarray
        The lattice vectors along the surface, as rows.
    side : str
        ``"first"``, ``"last"`` or ``"bulk"``; or ``"interface"`` for some sites of one.
    depth : int
        The number of cells that were summed over, or 0 if these were sites.
    broadening : float
        The imaginary part of the energies.
    has_operator : bool
        Whether an operator was given. Only then can ``values`` be negative.
    over : tuple or None
        The name and the values of a swept parameter.
    params : dict
        The parameters of the model, less a swept one.

    Examples
    --------
    >>> energies, ks = np.linspace(-1, 1, 21), np.linspace(-1, 1, 5)
    >>> model = kb.models.qwz()
    >>> edge = kb.spectroscopy.spectral_function(model, energies, k=ks, broadening=0.1)
    >>> edge.values.shape
    (5, 21)
    """

    values: np.ndarray
    energies: np.ndarray
    k: np.ndarray
    ticks: Ticks
    periods: np.ndarray
    side: str
    depth: int
    broadening: float
    has_operator: bool
    over: tuple[str, np.ndarray] | None = None

    @property
    def axis(self) -> np.ndarray:
        """The abscissa of a plot, which is k, or the Cartesian length of a path."""
        if self.k.ndim != 2:
            raise ValueError("Only momenta along one line have an axis. Use .k.")
        return abscissa(self.k, self.ticks, self.periods)

    def _labels(self) -> Labels:
        axes: dict[str, Any] = {"energy": self.energies}
        if len(self.periods) == 1:
            axes = {"k": self.k[..., 0]} | axes
        elif len(self.periods):
            axes = {"k": components(self.k, "k")} | axes
        if self.over:
            axes = {self.over[0]: self.over[1]} | axes
        return Labels({"spectral_function": (tuple(axes), self.values)}, axes)

    def __repr__(self) -> str:
        if self.values.size == 1:
            text = f"{self.values.item():.6g} at energy {self.energies.item():.6g}"
        else:
            momenta = math.prod(self.k.shape[:-1])
            peak = np.abs(self.values).argmax()
            energy = self.energies.flat[peak % self.energies.size]
            text = (
                f"{momenta} momenta x {self.energies.size} energies; largest "
                f"{self.values.flat[peak]:.4g} at energy {energy:.6g}"
            )
        if self.over:
            text = f"{len(self.over[1])} value(s) of {self.over[0]} x {text}"
        place = f"{self.side} side" if self.side in ("first", "last") else self.side
        return (
            f"<SpectralFunction of the {place}: {text}; broadening {self.broadening:g}>"
        )


class _SpectralTask(SystemTask):
    """Returns the spectral function at all energies, for a list of momenta.

    If a parameter is swept, a point is a pair of its value and such a list.

    Attributes
    ----------
    parameters, periodic, periods, side, depth, params
        What the system takes, and what the result records.
    face
        The side from which the cells of a lattice are counted.
    batch
        The number of pairs of a momentum and an energy that are solved at once.
    """

    parameters: list[str]
    periodic: int
    periods: np.ndarray
    side: str
    depth: int
    params: Params
    batch: int
    face = "first"

    @abstractmethod
    def evaluate(self, params: Params) -> tuple[Any, Any]:
        """Return the system at these parameters, and the matrix of the operator."""

    def traces(self, system: Any, matrix: Any, momenta: np.ndarray) -> np.ndarray:
        """Return ``Tr(matrix G)`` on a lattice's cells, by momentum and energy."""
        half = system.half_space(momenta, self.face)
        which = np.repeat(np.arange(len(momenta)), len(self.energies))
        energies = np.tile(self.energies, len(momenta)) / system.unit

        def trace(start: int) -> np.ndarray:
            part = slice(start, start + self.batch)
            green = half.green(
                which[part], energies[part], self.depth, self.side == "bulk"
            )
            self.report(start / len(which))
            return np.einsum("ij,nji->n", matrix, green)

        starts = range(0, len(which), self.batch)
        # Each step solves for two hoppings at once, so its matrices are twice as wide.
        with side_by_side(
            2 * max(len(matrix), half.h.shape[-1]), len(starts)
        ) as mapper:
            traces = np.concatenate(mapper(trace, starts))
        return traces.reshape(len(momenta), -1) / system.unit

    def prepare(
        self,
        energies: np.ndarray,
        operator: Operator | None,
        params: Params,
        name: str | None,
    ) -> None:
        """Take the complex energies, and evaluate the first swept value."""
        self.energies, self.operator, self.name = energies, operator, name
        self._given, self.first = params, self.evaluate(params)
        self._last = params[name] if name else None, self.first

    def at(self, point: Any) -> tuple[Any, Any, np.ndarray]:
        """Return what `evaluate` does at a point, and its momenta."""
        value, momenta = point if self.name else (None, point)
        if self.name and value != self._last[0]:
            self._last = value, self.evaluate({**self._given, self.name: value})
        return *self._last[1], np.array(momenta, float)

    def __call__(self, point: Any) -> np.ndarray:
        return -self.traces(*self.at(point)).imag / np.pi

    def digest(self, point: Any) -> list[np.ndarray]:
        system, matrix, _ = self.at(point)
        return system.digest() + ([operator_digest(matrix)] if self.name else [])

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        return {
            "function": "spectral_function",
            "energies": self.energies.real,
            "broadening": float(self.energies[0].imag),
            "side": self.side,
            "depth": self.depth,
        } | ({"over": self.name} if self.name else {})

    def describe(self, point: Any) -> str:
        return f"{self.name} = {point[0]}" if self.name else f"k = {point[0]}"

    def check_broadening(self, unit: float) -> None:
        """Refuse a broadening that is lost beside hoppings of this size."""
        if self.energies[0].imag < (least := _LEAST_BROADENING * unit):
            raise ValueError(
                f"broadening must be at least {least:.1g} for this model, or rounding "
                "errors would outweigh it. model.boundary_states gives sharp levels."
            )


class _SurfaceTask(_SpectralTask):
    """The outer cells of a model's half-infinite lattice, or some cells of its bulk."""

    def __init__(
        self,
        model: Model,
        side: str | None,
        depth: int | None,
        sites: Probes | None,
        termination: str | None,
    ) -> None:
        check_model(model)
        if model.codim != 1:
            raise ValueError(
                f"A surface needs a model with one open direction, but this has "
                f"{model.codim}. Make one with kb.Model(model.template, codim=1, "
                "params=model.params). For a hinge, use kb.ldos of a wire, over k."
            )
        if sites is not None:
            raise TypeError(
                "sites= is for an Interface. On a model, choose the cells with depth=, "
                "and sites among them with a function as the operator."
            )
        self.side, self.depth = "first" if side is None else side, depth or 1
        check_choice("side", self.side, ("first", "last", "bulk"))
        self.face = "last" if side == "last" else "first"
        self.model, self.termination, self.periodic = model, termination, model.periodic
        self.parameters = parameters_of(read_graph(model.template))

    def evaluate(self, params: Params) -> tuple[Boundaries, np.ndarray]:
        boundaries = boundaries_of(self.model, params, self.termination)
        bulk, size = boundaries.bulk, len(boundaries.needs)
        if not boundaries.is_uniform:
            raise ValueError(
                "The samples of this model have terms that change from cell to cell, "
                "so they have no half-infinite limit. Use kb.ldos of "
                "model.build(shape)."
            )
        self.check_broadening(boundaries.unit)
        orbitals, remedy = self.depth * size, "Use a smaller depth."
        check_limit(
            "depth", orbitals, _MAX_SOLVED, "orbitals", remedy, bytes_each=100, power=2
        )
        self.params, self.periods = bulk.params, bulk.periods[1:]
        width = max(self.depth, int(boundaries.hoppings.reach[0])) * size
        self.batch = max(1, _LATTICE_BATCH // width**2)
        if self.operator is None:
            return boundaries, np.eye(orbitals)
        blocks = []
        for layer in range(self.depth):
            norbs = Counter(boundaries.layer_of_sites(self.face, layer))
            blocks.append(
                read_observable(self.operator, [*norbs], [*norbs.values()], bulk.params)
            )
        return boundaries, sparse.block_diag(blocks).toarray()

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        boundaries, matrix = self.first
        return super().identity() | {
            "operator": None if self.name else array_digest(matrix),
            "termination": boundaries.needs,
        }


class _InterfaceSpectrum(_SpectralTask):
    """The outer cells of an interface on the side that ends, or any of its sites."""

    def __init__(
        self,
        reader: InterfaceReader,
        side: str | None,
        depth: int | None,
        sites: Probes | None,
        termination: str | None,
    ) -> None:
        self.reader, self.parameters, region = reader, reader.parameters, reader.region
        self.periodic, self.periods = region.periodic, region.layout.periods
        if side == "bulk" and sites is None and len(reader.sides) == 1:
            self.side, self.depth = side, depth or 1
            return
        ending = reader.ending() if sites is None else None
        if (
            termination
            or (depth and not ending)
            or side not in (None, ending and ending[0])
        ):
            raise ValueError(
                "An interface is seen on depth= cells of the side that ends, or else "
                "on its sites=. Leave out what it has no use for: termination=, "
                "another side=, and depth= if sites= is given or no side ends. "
                'side="bulk" needs exactly one infinite side.'
            )
        self.side, self.depth = (ending[0], depth or 1) if ending else ("interface", 0)
        is_chosen = np.ones(len(region.sites), bool)
        if sites is not None:
            is_chosen = np.isin(
                range(len(is_chosen)), site_indices(region, sites, "sites")
            )
        elif ending:
            if self.depth > (cells := ending[1].max() + 1):
                raise ValueError(
                    f"depth is {depth}, but the given system has {cells} cells. Build "
                    "a wider slab."
                )
            is_chosen = ending[1] < self.depth
        self._is_chosen = is_chosen.repeat(region.norbs)

    def evaluate(self, params: Params) -> tuple[Evaluated, sparse.csr_array]:
        interface, region = self.reader.at(params), self.reader.region
        self.check_broadening(interface.unit)
        self.params, sides = interface.params, self.reader.sides
        width = max(side.norbs.sum() for side in sides)
        if self.side == "bulk":
            cells = [site for i in range(self.depth) for site in sides[0].cell(i + 1)]
            operator = 1 if self.operator is None else self.operator
            norbs = np.tile(sides[0].norbs, self.depth)
            reach = max(self.depth, interface.lattices[0].reach[0])
            self.batch = max(1, _LATTICE_BATCH // (reach * width) ** 2)
            return interface, read_observable(operator, cells, norbs, self.params)
        if self.energies[0].imag < (least := RECURSIVE_FROM * interface.unit):
            width = region.size
            name, remedy = "So small a broadening", f"Use at least {least:.1g}."
            check_limit(name, region.size, _MAX_SOLVED, "orbitals at once", remedy)
        elements = max(len(interface.hamiltonian.data), region.size * width)
        self.batch = max(1, _INTERFACE_BATCH // elements)
        matrix = chosen = sparse.csr_array(sparse.diags(self._is_chosen * 1.0))
        if self.operator is not None:
            whole = read_observable(
                self.operator, region.sites, region.norbs, self.params
            )
            matrix = chosen @ whole @ chosen
        matrix.eliminate_zeros()
        return interface, matrix

    def traces(
        self, system: Evaluated, matrix: sparse.csr_array, momenta: np.ndarray
    ) -> np.ndarray:
        if self.side == "bulk":
            return super().traces(system, matrix.toarray(), momenta)
        return system.traces(momenta, self.energies, matrix, self.report)

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        interface, matrix = self.first
        shared = self.reader.identity(
            interface.params, [self.name] if self.name else []
        )
        operator = None if self.name else operator_digest(matrix)
        return super().identity() | shared | {"operator": operator}


def _as_momenta(k: ArrayLike | KPath | None, periodic: int) -> np.ndarray:
    """Return momenta with a last axis for the periodic directions."""
    if k is None or not periodic:
        return as_k(k, periodic)
    momenta = as_real("k", k.k if isinstance(k, KPath) else k)
    if periodic == 1 and (momenta.ndim < 2 or momenta.shape[-1] != 1):
        momenta = momenta[..., None]
    if momenta.shape[-1:] != (periodic,) or not momenta.size:
        raise ValueError(
            f"The model has {periodic} periodic direction(s), so k must hold one or "
            f"more momenta with {periodic} component(s) along its last axis. Its shape "
            f"is {momenta.shape}. For a grid, use np.stack(np.meshgrid(k1, k2), -1)."
        )
    return momenta
