"""From a model or a periodic builder to its Bloch matrix over the Brillouin zone.

Every invariant starts with `read_zone`. It reads the unit cell as a `Crystal`, and
returns a `Zone`: the Bloch matrix as a Fourier series, and which of its momenta *run*
and which are fixed. A parameter that goes through a cycle, as in a pump, is expanded in
harmonics and then counts as one more momentum.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ParamSpec, TypeAlias, TypeVar

import kwant
import numpy as np

from .._checks import (
    ParameterError,
    as_params,
    as_real,
    did_you_mean,
    listing,
    suggests_keywords,
)
from .._numerics import FourierSeries, generic_points
from .._types import KwantSystem, Params
from .._warnings import AssumptionWarning, warn
from ..lattices import Model, bulk_of, moved_sites
from ..results import recorded
from ..systems import (
    System,
    orbital_order,
    parameters_of,
    periods_of,
    read_graph,
    read_operator,
    site_name,
)
from ._errors import ConvergenceError

#: A model, a builder with a translational symmetry, or a finalized one.
Periodic: TypeAlias = Model | KwantSystem
#: For each lattice vector, the value of its momentum, or None if that runs.
Slice: TypeAlias = Sequence[float | None] | None
#: The name of a parameter with the period 2π, or its name and its period.
Cycle: TypeAlias = str | tuple[str, float] | None

_P = ParamSpec("_P")
_T = TypeVar("_T")

# The numbers of samples of a cycle, which are tried in turn.
_CYCLE_SAMPLES = 33, 257
# The relative errors at which the harmonics of a cycle fit exactly, and not at all.
_EXACT_FIT, _USELESS_FIT = 1e-12, 0.02
# Layers are apart if their coupling is this small against the hoppings within them.
# Wannier functions leave about half of it across a vacuum.
_DECOUPLED = 1e-2


def invariant(func: Callable[_P, _T]) -> Callable[_P, _T]:
    """Check the keywords of ``func``, whose ``syst`` may also be given as ``model``."""
    checked = suggests_keywords(func)

    @functools.wraps(func)
    def either(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if "model" in kwargs and "syst" not in kwargs:
            kwargs["syst"] = kwargs.pop("model")
        return checked(*args, **kwargs)

    return either


def read_zone(syst: Periodic, k: Slice, params: Params | None, cycle: Cycle) -> Zone:
    """Check the arguments that all invariants share, and evaluate the system."""
    driven = None if cycle is None else _as_cycle(cycle)
    start = {driven[0]: 0.0} if driven else {}
    crystal = Crystal(syst, {**as_params(params), **start})
    momenta = _as_slice(k, len(crystal.periods))
    if driven is None:
        return Zone(crystal, crystal.bloch().with_lower_walls(), momenta, None)
    return Zone(crystal, _over_cycle(crystal, *driven), (*momenta, None), driven)


class Crystal:
    """The unit cell of a periodic system, at given parameters.

    Attributes
    ----------
    sites
        The sites of the cell. A model has them in the order of its ``bloch``, and those
        of a Kwant system are sorted. All matrices have their orbitals in this order.
    periods
        The lattice vectors, as rows.
    parameters, params
        The names that the Hamiltonian takes, and all values, with a model's defaults.
    A, moves
        A model's A families, and the sites that it has moved to another cell.
    """

    def __init__(self, syst: Periodic, params: Params | None) -> None:
        if not isinstance(syst, Periodic):
            raise TypeError(
                "Expected a Model, a periodic kwant.Builder or a finalized one, not "
                f"{type(syst).__name__}."
            )
        self._model = model = syst if isinstance(syst, Model) else None
        self._syst: KwantSystem = syst.template if isinstance(syst, Model) else syst
        self._given = as_params(params)
        self.params = {**(model.params if model else {}), **self._given}
        self.A, self.moves = (model.A, moved_sites(model)) if model else ((), ())
        graph = read_graph(self._syst)
        if not graph.symmetry.num_directions:
            raise ValueError(
                "The system is finite, but a bulk invariant needs a periodic one. Pass "
                "the model, or the builder with its TranslationalSymmetry, not wrapped "
                "around. For a sample, there are chern_marker and corner_charge."
            )
        self.sites = list(self._syst.sites()) if model else sorted(graph.sites)
        self.periods = periods_of(graph.symmetry, self.sites[0])
        self.parameters = parameters_of(graph)

    def bloch(self, changes: Params | None = None) -> FourierSeries:
        """Return the Bloch matrix, with some parameters changed."""
        if self._model and not changes:  # The model checks the names of parameters.
            bulk = bulk_of(self._model, self._given, of_samples=False)
            try:
                bulk_of(self._model, self._given)
            except ValueError as error:  # A value function is not periodic.
                warn(f"The result is for the first cell. {error}", AssumptionWarning)
            return bulk.hamiltonian.series
        # A system evaluates only the terms whose parameters have changed.
        h = self.system.hamiltonian({**self.params, **(changes or {})})
        rank = np.argsort(self.order)
        ordered = replace(h, rows=rank[h.rows], cols=rank[h.cols])
        return ordered.series

    @functools.cached_property
    def norbs(self) -> np.ndarray:
        """The number of orbitals of each site."""
        norbs = dict(zip(self.system.sites, self.system.norbs, strict=True))
        return np.array([norbs[site] for site in self.sites])

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """The position of each orbital."""
        origin = np.zeros(self.periods.shape[1])
        positions = [getattr(site, "pos", origin) for site in self.sites]
        return np.repeat(np.array(positions, float), self.norbs, axis=0)

    def describe_orbitals(self) -> str:
        """Return a sentence on the order of the orbitals, for a message."""
        return f"The orbitals are {orbital_order(self.sites, self.norbs)}."

    def matrix(self, name: str, operator: object) -> np.ndarray:
        """Read the argument ``name``: a matrix, a dict by family or a site function."""
        is_sorted = self._model is None and isinstance(self._syst, kwant.Builder)
        added = self._syst.sites() if is_sorted else None
        return read_operator(
            name, operator, self.sites, self.norbs, self.params, added=added
        ).toarray()

    def declared(self, name: str) -> np.ndarray | None:
        """Return the matrix of a symmetry, named by its keyword in `kwant.Builder`."""
        if not isinstance(self._syst, kwant.Builder):
            return self._declared_when_finalized(name)
        if (operator := getattr(self._syst, name)) is None:
            return None
        return self.matrix(f"The declared {name}", operator)

    def _declared_when_finalized(self, name: str) -> np.ndarray | None:
        if not all(site.family.norbs for site in self.sites):
            return None  # Kwant takes no symmetry without norbs.
        symmetries = self._syst.discrete_symmetry(params=dict(self._given))
        if name == "conservation_law":
            # Only the blocks are left. Their indices serve as the eigenvalues.
            blocks = enumerate(symmetries.projectors or ())
            terms = [index * block @ block.conj().T for index, block in blocks]
            operator = sum(terms[1:], terms[0]) if terms else None
        else:
            operator = getattr(symmetries, name)
        if operator is None:
            return None
        return operator.toarray()[np.ix_(self.order, self.order)]

    @functools.cached_property
    def system(self) -> System:
        """The cell as a `System`, which has its sites in Kwant's order."""
        params = self.params
        if self._model:  # It has checked the names.
            params = {name: params[name] for name in self.parameters if name in params}
        return System(self._syst, params)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """For each orbital, its index in Kwant's finalized system."""
        rank = {site: index for index, site in enumerate(self.sites)}
        ranks = [rank[site] for site in self.system.sites]
        return np.argsort(np.repeat(ranks, self.system.norbs), kind="stable")


@dataclass(frozen=True, eq=False)
class Zone:
    """A Brillouin zone or a slice of it, with the angle of a cycle as a last momentum.

    Attributes
    ----------
    bulk
        The Bloch matrix along all directions.
    k
        The value along each direction, or None where it runs.
    cycle
        The name and period of the parameter that stands in for a momentum.
    basis
        If ``bulk`` and ``k`` refer to other lattice vectors than the crystal's: those
        vectors, as rows of whole numbers. Messages still give the crystal's momenta.
    """

    crystal: Crystal
    bulk: FourierSeries
    k: tuple[float | None, ...]
    cycle: tuple[str, float] | None
    basis: np.ndarray | None = None

    @functools.cached_property
    def hamiltonian(self) -> FourierSeries:
        """The Bloch matrix along the running directions."""
        return self.bulk.sliced(self.k)

    @property
    def running(self) -> list[int]:
        """The directions that are not fixed."""
        return [axis for axis, value in enumerate(self.k) if value is None]

    @property
    def periods(self) -> np.ndarray:
        """The lattice vectors, as rows."""
        return self.crystal.periods

    @property
    def fractions(self) -> np.ndarray:
        """The position of each orbital in lattice vectors, with 0 along a cycle."""
        fractions = self.crystal.positions @ np.linalg.pinv(self.periods)
        return np.pad(fractions, [(0, 0), (0, 1)]) if self.cycle else fractions

    @property
    def params(self) -> Params:
        """The parameters that a result records: all but that of a cycle."""
        return recorded(self.crystal.params, self.cycle[0] if self.cycle else None)

    def fixed(self, axis: int, value: float) -> Zone:
        """Return the slice at ``value`` along one more direction."""
        return replace(self, k=(*self.k[:axis], value, *self.k[axis + 1 :]))

    def at_cycle(self, value: float) -> Zone:
        """Return the zone of the system itself at one value of the cycle's parameter.

        The harmonics of a cycle with kinks are only near to it.
        """
        assert self.cycle
        bulk = self.crystal.bloch({self.cycle[0]: value})
        return Zone(self.crystal, bulk, self.k[:-1], None)

    def embedded(self, angles: np.ndarray) -> np.ndarray:
        """Return the momenta of ``bulk``, for rows of angles along `running`."""
        k = np.tile([value or 0.0 for value in self.k], (len(angles), 1))
        k[:, self.running] = angles
        return k

    def point(self, angles: np.ndarray) -> tuple[float, ...]:
        """Return all momenta and the cycle's parameter, for angles along `running`."""
        [values] = self.embedded(np.angle(np.exp(1j * angles))[None])
        if self.basis is not None:
            values = np.linalg.solve(self.basis, values)
        if self.cycle:
            values[-1] = values[-1] / (2 * np.pi) % 1 * self.cycle[1]
        return tuple(values.tolist())

    def describe(self, angles: np.ndarray) -> str:
        """Name a point in a message."""
        point = self.point(angles)
        text = describe_momentum(point[: len(self.periods)])
        return f"{text}, {self.cycle[0]} = {point[-1]:.6g}" if self.cycle else text

    def require(self, what: str, *dims: int) -> None:
        """Refuse a zone with a number of running directions not among ``dims``."""
        if len(self.running) in dims:
            return
        if len(self.running) > max(dims):
            free = max(dims) - 1 if self.cycle else max(dims)
            example = (None,) * free + (0.0,) * (len(self.periods) - free)
            remedy = f"Choose a slice, such as k={example}, where None runs."
        elif len(self.running) < self.bulk.dim:
            remedy = "Put None in k for each momentum that runs."
        else:
            remedy = "A periodic parameter can stand in for one: pass cycle='name'."
        raise ValueError(
            f"{what} needs {' or '.join(map(str, dims))} running direction(s), but "
            f"there are {len(self.running)}. {remedy}"
        )

    # The warnings name the user's line if an `invariant` calls them directly.

    def warn_of_cell(self, what: str, axis: int | None, remedy: str) -> None:
        """Warn if ``what`` depends on sites that a model has moved along ``axis``."""
        moved = [
            f"{site_name(site)} by {move} period(s)"
            for site, move in self.crystal.moves
            if axis is not None and move[axis]
        ]
        if moved:
            warn(
                f"{what} depends on the unit cell, and the model's cell is not the "
                "template's. To keep each A motif whole and the hoppings short, it has "
                f"moved {listing(moved)}. The result is for the model's cell. "
                f"{remedy}",
                AssumptionWarning,
            )

    def warn_of_layers(self, function: str) -> None:
        """Warn if a 3D crystal is a stack of layers with a vacuum between them."""
        if len(self.running) != 3 or self.cycle:
            return
        # A layer may lie across the border of the cell. Its hoppings over that border
        # then look like a coupling, unless the orbitals are where they belong.
        h = self.hamiltonian
        slopes = h.traceless.slopes(h.smooth_positions)
        apart = np.flatnonzero(slopes < _DECOUPLED * slopes.max())
        if len(apart) == 1:
            axis = self.running[apart[0]]
            warn(
                f"Hardly any hopping joins the cells along lattice vector {axis}, so "
                "this is a stack of separate layers, and the result is that of the "
                f"stack. For one layer, call {function}(syst, "
                f"k={self.fixed(axis, 0).k}).",
                AssumptionWarning,
            )


def describe_momentum(k: Sequence[float] | np.ndarray) -> str:
    """Write a momentum for a message."""
    return f"k = ({listing(f'{round(x, 5) + 0.0:g}' for x in k)})"


def _as_slice(k: Slice, dim: int) -> tuple[float | None, ...]:
    if k is None:
        return (None,) * dim
    entries = np.array(k, object)
    if entries.shape != (dim,) or any(map(np.iterable, entries)):
        raise ValueError(
            f"k must have one entry for each of the {dim} lattice vector(s), the open "
            f"ones first: a number to fix that momentum, or None to let it run. "
            f"It is {k!r}."
        )
    return tuple(None if x is None else float(as_real("k", x)) for x in k)


def _as_cycle(cycle: object) -> tuple[str, float]:
    pair = (cycle, 2 * np.pi) if isinstance(cycle, str) else cycle
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            "cycle must be the name of a parameter with the period 2π, or a pair "
            f"(name, period), not {cycle!r}."
        )
    name, period = pair[0], as_real("The period of cycle", pair[1])
    if period.shape or period <= 0:
        raise ValueError(f"The period of cycle must be positive, not {pair[1]!r}.")
    return name, float(period)


def _over_cycle(crystal: Crystal, name: str, period: float) -> FourierSeries:
    """Expand the Bloch matrix in harmonics of a parameter, and measure the misfit.

    The harmonics come from samples on a regular grid. Other samples, between those,
    tell their error, and the proof of the gap then demands a gap well above it.
    """
    if name not in (taken := crystal.parameters):
        raise ParameterError(
            f"The model has no parameter {name!r} to cycle.{did_you_mean(name, taken)} "
            f"It takes: {listing(taken)}."
        )

    def at(angle: float) -> FourierSeries:
        return crystal.bloch({name: angle / (2 * np.pi) * period})

    def blocks(angles: np.ndarray) -> np.ndarray:
        """Stack the hopping matrices at each angle into one tall matrix."""
        return np.array([np.concatenate(at(angle).matrices) for angle in angles])

    crystal.bloch()  # It refuses unknown parameters.
    start = at(0.0)
    shape = start.matrices.shape
    probes = generic_points(16, 1) + np.pi
    first, last, *probed = blocks(np.r_[0, 2 * np.pi, probes[:, 0]])
    if np.abs(last - first).max() > _EXACT_FIT * np.abs([first, *probed]).max():
        raise ValueError(
            f"The Hamiltonian at {name} = {period:.6g} differs from that at 0, so "
            "this is no cycle. Pass cycle=(name, period) for another period."
        )
    for count in _CYCLE_SAMPLES:
        grid = np.arange(count) * 2 * np.pi / count
        fit = FourierSeries.from_samples(blocks(grid))
        between = grid + np.pi / count
        misfit = fit.at(np.r_[probes, between[:, None]]) - [*probed, *blocks(between)]
        # The errors of all hoppings may add up at some momentum. The factor 2 allows
        # for larger ones between the samples.
        misfit = np.abs(misfit).reshape(-1, *shape).sum(axis=1)
        error = 2 * np.linalg.norm(misfit, 2, axis=(1, 2)).max()
        shifts = np.array([(*d, n) for (n,) in fit.shifts for d in start.shifts])
        bulk = FourierSeries(shifts, fit.matrices.reshape(-1, *shape[1:]), error)
        if error <= _EXACT_FIT * bulk.norm:
            return bulk
    if error > _USELESS_FIT * bulk.scale:
        raise ConvergenceError(
            f"{count} values of {name} are too coarse a grid for the Hamiltonian, "
            "which jumps or varies too quickly. The cycle must be continuous."
        )
    return bulk
