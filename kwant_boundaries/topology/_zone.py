"""The Bloch matrix of a model over its Brillouin zone, or over a slice of it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import ParameterError, as_params, as_real, did_you_mean, listing
from .._numerics import Series, generic_points
from .._types import Params
from ..systems import site_name
from ._crystal import Crystal, Periodic
from ._errors import ConvergenceError

Slice = Sequence[float | None] | None
Cycle = str | tuple[str, float] | None

# Numbers of samples of a cycle, tried in turn, and the relative errors of the fit at
# which it is exact and at which it is useless.
_SAMPLES, _EXACT, _USELESS = (33, 257), 1e-12, 0.02


@dataclass(frozen=True, eq=False)
class Zone:
    """A torus of momenta, with the angle of a cycle as its last direction.

    Attributes
    ----------
    bulk
        The Bloch matrix along all directions.
    k
        The value along each direction, or None where it runs.
    cycle
        The name and period of the parameter that stands in for a momentum.
    """

    crystal: Crystal
    bulk: Series
    k: tuple[float | None, ...]
    cycle: tuple[str, float] | None

    @cached_property
    def hamiltonian(self) -> Series:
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
    def positions(self) -> np.ndarray:
        """The position of each orbital of the cell."""
        return self.crystal.positions

    @property
    def places(self) -> np.ndarray:
        """Those positions in cells along each direction, with zero along a cycle."""
        places = self.positions @ np.linalg.pinv(self.periods)
        return np.pad(places, [(0, 0), (0, int(bool(self.cycle)))])

    def fixed(self, axis: int, value: float) -> Zone:
        """Return the slice at ``value`` along one more direction."""
        return replace(self, k=(*self.k[:axis], value, *self.k[axis + 1 :]))

    def point(self, angles: np.ndarray) -> tuple[float, ...]:
        """Return the momenta and parameter value for angles along `running`."""
        values = np.array([value or 0.0 for value in self.k])
        values[self.running] = np.angle(np.exp(1j * angles))
        if self.cycle:
            values[-1] = values[-1] / (2 * np.pi) % 1 * self.cycle[1]
        return tuple(values.tolist())

    def describe(self, angles: np.ndarray) -> str:
        """Name a point in a message."""
        point = self.point(angles)
        momenta = (f"{round(x, 5) + 0.0:g}" for x in point[: len(self.periods)])
        driven = f", {self.cycle[0]} = {point[-1]:.6g}" if self.cycle else ""
        return f"k = ({listing(momenta)}){driven}"

    def warn_of_cell(self, what: str, axis: int | None, remedy: str) -> None:
        """Warn if ``what`` depends on sites that have moved along ``axis``."""
        moved = [
            f"{site_name(site)} by {move} period(s)"
            for site, move in self.crystal.moves
            if axis is not None and move[axis]
        ]
        if moved:
            warnings.warn(
                f"{what} depends on the unit cell, and the model's cell is not the "
                "template's. To keep each A motif whole and the hoppings short, it has "
                f"moved {listing(moved)}. The result is for the model's cell. "
                f"{remedy}",
                stacklevel=5,
            )

    def require(self, what: str, *dims: int) -> None:
        """Refuse a zone with a number of running directions not among ``dims``."""
        if len(self.running) in dims:
            return
        if len(self.running) > max(dims):
            free = max(dims) - bool(self.cycle)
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


def read_zone(syst: Periodic, k: Slice, params: Params | None, cycle: Cycle) -> Zone:
    """Check the arguments that all invariants share, and evaluate the system."""
    driven = None if cycle is None else _as_cycle(cycle)
    start = {driven[0]: 0.0} if driven else {}
    crystal = Crystal(syst, {**as_params(params), **start})
    momenta = _as_slice(k, len(crystal.periods))
    if driven is None:
        return Zone(crystal, crystal.bloch(), momenta, None)
    return Zone(crystal, _over_cycle(crystal, *driven), (*momenta, None), driven)


def _as_slice(k: Slice, dim: int) -> tuple[float | None, ...]:
    if k is None:
        return (None,) * dim
    if np.shape(np.array(k, object)) != (dim,):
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


def _over_cycle(crystal: Crystal, name: str, period: float) -> Series:
    """Expand the Bloch matrix in harmonics of a parameter, and measure the misfit."""
    if name not in (taken := crystal.parameters):
        raise ParameterError(
            f"The model has no parameter {name!r} to cycle.{did_you_mean(name, taken)} "
            f"It takes: {listing(taken)}."
        )

    def at(angle: float) -> Series:
        return crystal.bloch({name: angle / (2 * np.pi) * period})

    def blocks(angles: np.ndarray) -> np.ndarray:
        """Stack the hopping matrices at each angle into one tall matrix."""
        return np.array([np.concatenate(at(angle).matrices) for angle in angles])

    start = at(0.0)
    shape = start.matrices.shape
    probes = generic_points(16, 1) + np.pi
    first, last, *probed = blocks(np.r_[0, 2 * np.pi, probes[:, 0]])
    if np.abs(last - first).max() > _EXACT * np.abs([first, *probed]).max():
        raise ValueError(
            f"The Hamiltonian at {name} = {period:.6g} differs from that at 0, so "
            "this is no cycle. Pass cycle=(name, period) for another period."
        )
    for count in _SAMPLES:
        grid = np.arange(count) * 2 * np.pi / count
        fit = Series.from_samples(blocks(grid))
        between = grid + np.pi / count
        misfit = fit.at(np.r_[probes, between[:, None]]) - [*probed, *blocks(between)]
        misfit = np.abs(misfit).reshape(-1, *shape).sum(axis=1)
        shifts = [(*d, n) for (n,) in fit.shifts for d in start.shifts]
        error = 2 * np.linalg.norm(misfit, 2, axis=(1, 2)).max()
        bulk = Series(np.array(shifts), fit.matrices.reshape(-1, *shape[1:]), error)
        if error <= _EXACT * bulk.norm:
            return bulk
    if error > _USELESS * bulk.scale:
        raise ConvergenceError(
            f"{count} values of {name} are too coarse a grid for the Hamiltonian, "
            "which jumps or varies too quickly. The cycle must be continuous."
        )
    return bulk
