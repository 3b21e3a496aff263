"""A state on a boundary of the unbounded lattice, and its wave function in a sample."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_limit, listing
from .._numerics import (
    CornerState,
    EdgeState,
    present_orbitals,
    vertex_of,
)
from .._tolerances import SATISFIED
from .._types import Params
from ..results import Result, Table, stored
from ._printing import format_tuple
from ._sample import Shape, as_shape, motif_mask
from ._solution import Solution

_MAX_AMPLITUDES = 200_000_000

Numerical = EdgeState | CornerState
stored("EdgeState")(EdgeState)
stored("CornerState")(CornerState)


@stored("BoundaryPlace")
class Place(NamedTuple):
    """The corner on which a state lives, and the samples that have this corner.

    ``inward`` points from the corner into the sample. ``needs[i]`` lists the cells,
    relative to its own, that a sample must have for orbital ``i`` to be in it. If a
    closed form counts cells along the sides of this corner, ``basis`` is the matrix
    that gives those coordinates.
    """

    outline: str
    inward: np.ndarray
    needs: np.ndarray
    basis: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryState(Result):
    """A state on one boundary of a lattice that has no other end.

    Attributes
    ----------
    energy : float
        Its energy.
    boundary : tuple of str
        ``"first"`` or ``"last"`` for each open direction. The corners of a hexagon or
        a diamond also use ``"middle"``. As in `Solution`, a closed form may be
        ``"extended"`` along some directions.
    localization_length : tuple of float
        For each open direction, the number of cells over which the amplitude falls by
        a factor e, far from the boundary. On a hinge or a corner without a closed form
        it is an estimate, from the tail of the state in a sample.
    penetration_depth : tuple of float
        The same lengths in the unit of the positions, at right angles to each boundary.
    residual : float
        The norm of ``(H - energy) ψ`` on the unbounded lattice, for the normalized
        state. The lattice has a level at most this far from ``energy``.
    error : float
        The most by which ``energy`` should be off. On a hinge or a corner it is
        estimated as ``residual`` squared, over the distance to the continuum.
    solution : Solution or None
        The closed form, if the state has one. On a triangle or a hexagon of whole
        cells, it counts cells along the two sides of its corner, as do its lengths. All
        states are orthogonal: if closed forms of one level overlap, `wave` and
        `amplitudes` give each without its part along those that decay faster.
    params : dict
        The parameters of the model.

    Examples
    --------
    >>> first, last = kb.models.qwz().boundary_states(k=0.3)[::-1]
    >>> first.boundary, round(first.energy, 6), first.solution is not None
    (('first',), 0.29552, True)
    """

    energy: float
    boundary: tuple[str, ...]
    localization_length: tuple[float, ...]
    penetration_depth: tuple[float, ...]
    residual: float
    error: float
    solution: Solution | None
    _numerical: Numerical | None
    _place: Place
    _k: np.ndarray
    _before: tuple[tuple[Solution, Place], ...] = ()

    def amplitudes(self, shape: Shape) -> np.ndarray:
        """Return the state on the cells of a sample, without building one.

        Parameters
        ----------
        shape : int or sequence of int
            The number of A motifs, or of cells, along each open direction.

        Returns
        -------
        amplitudes : numpy.ndarray
            It has the axes of ``shape``, then one for the orbitals of a cell in the
            order that ``print(model)`` shows, and the norm 1. A B site counts as in the
            cell of its first A neighbour. Orbitals that the sample lacks hold zero.

        Examples
        --------
        >>> [state] = kb.models.ssh(t1=0.5).boundary_states(window=(-0.1, 0.1))[:1]
        >>> abs(state.amplitudes(3)).round(3).tolist()
        [[0.873, 0.0], [0.436, 0.0], [0.218, 0.0]]
        """
        outline = self._place.outline
        shape = as_shape(shape, len(self.boundary), outline)
        size = math.prod(shape) * len(self._place.needs)
        remedy = "Use a smaller shape."
        check_limit("shape", size, _MAX_AMPLITUDES, "amplitudes", remedy, bytes_each=32)
        if self._numerical is not None and outline == "diamond" and len(set(shape)) > 1:
            raise ValueError(
                "This state lives on the tip of a diamond with equal sizes, so the "
                f"shape cannot be {shape}: the tip would have another angle."
            )
        source = self.solution if self._numerical is None else self._numerical
        assert source is not None
        values = on_grid(source, self._place, shape)
        whole = np.linalg.norm(values)
        if self._before:  # This is a step of Gram and Schmidt's method.
            basis = np.transpose([on_grid(*x, shape).ravel() for x in self._before])
            parts = np.linalg.lstsq(basis, values.ravel(), rcond=None)[0]
            values = values - (basis @ parts).reshape(values.shape)
        if (norm := np.linalg.norm(values)) <= SATISFIED * whole:
            raise ValueError(
                f"The state has no weight on a sample of the shape {shape}. Use a "
                "larger one."
            )
        return values / norm

    def wave(self, shape: Shape) -> np.ndarray:
        """Return the wave function in a sample, as a vector that Kwant understands.

        Parameters
        ----------
        shape : int or sequence of int
            The size of the sample, as in ``model.build(shape)``.

        Returns
        -------
        wave : numpy.ndarray
            The state cut off at the far side of the sample, and normalized. Its order
            is that of ``model.build(shape).finalized()``, or of one cell of that if it
            is periodic, so `kwant.operator.Density` takes it.

        Examples
        --------
        >>> model = kb.models.kitaev()
        >>> state = model.boundary_states()[0]
        >>> chain = model.build(60).finalized()
        >>> h = chain.hamiltonian_submatrix(params=model.params)
        >>> bool(np.linalg.norm(h @ state.wave(60)) < 1e-9)
        True
        """
        boundaries = vars(self).get("_boundaries")
        if boundaries is None:
            raise ValueError(
                "A state from a file does not hold its model, which fixes the order of "
                "the sites. Use amplitudes(shape), or call model.boundary_states again."
            )
        return np.asarray(boundaries.in_sample(self.amplitudes(shape), self._k))

    def table_row(self) -> dict[str, str]:
        """Return the texts that a printed list shows for this state, by heading."""
        closed_form = "no" if self.solution is None else "yes"
        if self.solution is not None and not self.solution.isolated:
            closed_form = "yes, one of a flat band"
        return {
            "energy": f"{significant_energy(self):.8g}",
            "boundary": ", ".join(self.boundary),
            "localization_length": listing(
                f"{x:.4g}" for x in self.localization_length
            ),
            "closed form": closed_form,
        }

    def __repr__(self) -> str:
        row = self.table_row()
        lengths = format_tuple(row["localization_length"].split(", "))
        return (
            f"BoundaryState(energy={row['energy']}, boundary={self.boundary}, "
            f"localization_length={lengths})"
        )


@stored("BoundaryStates")
class BoundaryStates(Table[BoundaryState]):
    """A list of `BoundaryState`, sorted by energy, which prints as a table.

    Attributes
    ----------
    gaps : numpy.ndarray
        The gaps of the continuum that overlap the window, as rows ``(low, high)``.
    margin : float
        For hinges and corners: a state that is nearer than this to the continuum may be
        missing, as estimated from the size of the samples. It is 0 for counted states.
    params : dict
        The parameters of the model.

    Examples
    --------
    >>> states = kb.models.qwz().boundary_states(k=0.3)
    >>> len(states), states.gaps.round(3).tolist()
    (2, [[-0.811, 0.811]])
    """

    gaps: np.ndarray
    params: Params
    margin: float = 0.0

    def __repr__(self) -> str:
        if self:
            text = super().__repr__()
        elif len(self.gaps):
            gaps = format_intervals(self.gaps)
            text = f"No boundary states. The continuum has the gaps {gaps}."
        else:
            text = "No boundary states: the continuum has no gap at these energies."
        if self.margin:
            text += f"\nSearched to within {self.margin:.1g} of the continuum."
        return text


def on_grid(
    source: Solution | Numerical, place: Place, shape: tuple[int, ...]
) -> np.ndarray:
    """Return a state on the cells and orbitals of a sample, not normalized."""
    mask, orbitals = motif_mask(shape, place.outline), len(place.needs)
    if isinstance(source, Solution):
        phi = np.pad(source.phi, (0, orbitals - len(source.phi)))  # Zero on B.
        envelope = source.amplitudes(shape)
        if place.basis is not None:
            cells = np.argwhere(mask) - vertex_of(mask, place.inward)
            along_sides = envelope[*place.basis @ cells.T]
            envelope = np.zeros(shape, complex)
            envelope[mask] = along_sides
        values = np.multiply.outer(envelope, phi)
    elif isinstance(source, CornerState):
        values = source.on_grid(shape, vertex_of(mask, place.inward))
    else:
        # Each orbital counts its depth from the first cell in which it is present.
        outermost = -(place.needs @ place.inward).min(axis=1)
        depth = np.arange(shape[0])[:: place.inward[0], None] - outermost
        values = np.take_along_axis(source.profile(shape[0]), np.maximum(depth, 0), 0)
    return values * present_orbitals(mask, place.needs)


def significant_energy(state: Any) -> float:
    """Round away the digits below a state's error, as in 1e-17 for a zero mode."""
    if not state.error:
        return state.energy
    return round(state.energy, -math.floor(math.log10(state.error)) - 1) + 0


def format_intervals(intervals: np.ndarray) -> str:
    return listing(f"({low:.6g}, {high:.6g})" for low, high in intervals)
