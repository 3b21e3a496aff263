"""The surface states of a model over its surface Brillouin zone.

A map has some ten thousand momenta, and `solve` takes a millisecond for each. So the
closed form is evaluated at all of them at once, as stacks of small matrices. That is
right wherever levels are apart and the ratios are finite. The few other momenta, such
as Dirac points, go to `solve` one by one.

Without a closed form, the map is `Model.boundary_states` at each momentum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import NotSolvableError, as_real, check_limit
from .._interference import surface_states
from .._tolerances import SATISFIED
from .._types import Params
from ..lattices import Bulk, Model, bulk_of, check_model, solve
from ..results import Labelled, Labels, Result, recorded
from ..sweeps import SweepOptions, check_options, sweep
from ._bands import boundaries, lines_by_side
from ._boundary_bands import boundary_bands
from ._spectrum import MAX_ORBITALS

# The momenta along each axis, by default: for a closed form, and for the search, which
# takes a thousand times longer for each.
_POINTS, _POINTS_OF_SEARCH = 101, 31
# Gaps and amplitudes below this, relative to the hoppings, call for `solve`.
_DELICATE = 1e-2
_MAX_STATES = 20_000_000
_MAX_DELICATE = 2_000_000
# The number of matrix elements that are held at a time.
_ELEMENTS_AT_ONCE = 2_000_000
# The number of momenta at which a model is asked whether it has a product form.
_TRIAL_POINTS = 9
_FEWER_MOMENTA = "Use fewer momenta, or zoom in on a part of the zone."


def surface_map(
    model: Model,
    *,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    params: Params | None = None,
    window: tuple[float, float] | None = None,
    **options: Unpack[SweepOptions],
) -> SurfaceMap:
    """Find the surface states of a model on a grid of momenta, with no sample.

    Parameters
    ----------
    model : Model
        A model with two periodic directions.
    kx, ky : sequence of floats, optional
        The momenta along its first and second periodic direction, in radians per
        period like every ``k``. By default they run from -π to π, in 101 points for a
        closed form and in 31 for the numerical search.
    params : dict, optional
        Overrides ``model.params``.
    window : (float, float), optional
        Search numerically for all states between these energies, with or without a
        closed form, as `Model.boundary_states` does. By default the map has the states
        of `Model.solve`, and only a model without a product form is searched.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`. The
        search takes some 20 ms for each momentum. A closed form uses only ``progress``.

    Returns
    -------
    surface : SurfaceMap
        The energies and the decay of the states, with NaN where there is none.

    Raises
    ------
    NotSolvableError
        If no ``window`` is given, and the model has neither a product form nor a
        surface state at any of the momenta.

    Examples
    --------
    The Fermi arc of a Weyl semimetal moves to the other surface at ``ky = π/2``.

    >>> arcs = kb.surface_map(kb.models.weyl_semimetal(), kx=[0.2], ky=[0, 3])
    >>> arcs.energies.round(4).tolist()
    [[[0.1987], [0.1987]]]
    >>> arcs.boundary[0, :, 0, 0].tolist()
    ['first', 'last']
    """
    check_options(options, surface_map)
    check_model(model)
    if model.periodic != 2:
        raise ValueError(
            "A surface map needs two periodic directions, but the model has "
            f"{model.periodic}. Along a line of momenta, use kb.bands(model, ...)."
        )
    bulk = bulk_of(model, params)
    axes = _as_axis("kx", kx, _POINTS), _as_axis("ky", ky, _POINTS)
    momenta = _grid(*axes, bulk)
    no_product_form = None
    if window is None and not model.A:
        no_product_form = _why_no_product_form(bulk, momenta)

    is_search = window is not None or no_product_form is not None
    if is_search:
        axes = (
            _as_axis("kx", kx, _POINTS_OF_SEARCH),
            _as_axis("ky", ky, _POINTS_OF_SEARCH),
        )
        momenta = _grid(*axes, bulk)
        found = boundary_bands(
            model, "k", momenta, (), None, params, window, MAX_ORBITALS, options
        )
        energies = found.energies
        with np.errstate(divide="ignore", over="ignore"):
            rates = (
                np.where(found.boundary == "last", 1, -1) / found.localization_length
            )
            r = np.exp(rates).astype(complex)
        if no_product_form and not energies.size:
            raise NotSolvableError(
                "None of the points has a surface state in a gap, or one in closed "
                f"form. {no_product_form}"
            )
    else:
        energies, r = _closed_forms(model, bulk, momenta, options.get("progress"))
    shape = *map(len, axes), energies.shape[1]
    return SurfaceMap(
        *axes,
        energies=energies.reshape(shape),
        r=r.reshape(*shape, model.codim),
        periods=bulk.periods[model.codim :].copy(),
        half_infinite=is_search or not model.A,
        is_complete=is_search,
        params=recorded(bulk.params),
    )


@dataclass(frozen=True, eq=False, repr=False)
class SurfaceMap(Result, Labelled):
    """Surface states on a grid of momenta, as `surface_map` returns them.

    Attributes
    ----------
    kx, ky : numpy.ndarray
        The momenta along the first and the second periodic direction, in radians
        per period.
    energies : numpy.ndarray
        The energies, indexed by ``kx``, ``ky`` and state. They are sorted at each
        point, and padded with NaN where it has fewer states than others.
    r : numpy.ndarray
        The ratio between neighbouring cells for each entry of ``energies``, with a last
        axis for the open directions. The numerical search gives only its modulus.
    periods : numpy.ndarray
        The two periods of the surface, as rows. `plot` takes the shape of the zone
        from them, and draws Cartesian momenta.
    half_infinite : bool
        Whether the states are those of a half-infinite lattice, which exist only where
        they decay. `plot` then counts the bands surface by surface.
    is_complete : bool
        True if the map comes from the numerical search, and so has every state in the
        gaps within the window. False if it has only those in closed form.
    params : dict
        The parameters of the model.

    Examples
    --------
    >>> print(kb.surface_map(kb.models.weyl_semimetal(), kx=[0, 0.2], ky=[0, 3]))
    <SurfaceMap: 1 exact band(s) on 2 × 2 momenta>
    states on (first): at 2 point(s), from 0 to 0.198669
    states on (last): at 2 point(s), from 0 to 0.198669
    These are the closed forms. Pass window= to find all states in the gaps.
    """

    kx: np.ndarray
    ky: np.ndarray
    energies: np.ndarray
    r: np.ndarray
    periods: np.ndarray = field(default_factory=lambda: np.eye(2))
    half_infinite: bool = False
    is_complete: bool = False

    @property
    def boundary(self) -> np.ndarray:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``; "" for NaN."""
        return boundaries(self.r)

    def _labels(self) -> Labels:
        states = "kx", "ky", "state"
        data = {
            "energies": (states, self.energies),
            "r": ((*states, "direction"), self.r),
            "boundary": ((*states, "direction"), self.boundary),
        }
        return Labels(data, {"kx": self.kx, "ky": self.ky})

    def __repr__(self) -> str:
        nx, ny, states = self.energies.shape
        kind = "surface" if self.is_complete else "exact"
        return f"<SurfaceMap: {states} {kind} band(s) on {nx} × {ny} momenta>"

    def __str__(self) -> str:
        lines = [repr(self)]
        lines += lines_by_side("states", self.energies, self.boundary, self.energies)
        if not self.is_complete:
            lines.append(
                "These are the closed forms. Pass window= to find all states in the "
                "gaps."
            )
        return "\n".join(lines)


def _as_axis(name: str, k: ArrayLike | None, points: int) -> np.ndarray:
    axis = np.linspace(-np.pi, np.pi, points) if k is None else as_real(name, k)
    if axis.ndim != 1 or not axis.size:
        raise ValueError(
            f"{name} must be a sequence of momenta, such as np.linspace(-1, 1, 51), "
            f"but has the shape {axis.shape}."
        )
    return axis


def _grid(kx: np.ndarray, ky: np.ndarray, bulk: Bulk) -> np.ndarray:
    """Return all pairs of momenta as rows, unless their states would be too many."""
    what = f"The grid of {len(kx):,} kx and {len(ky):,} ky"
    states = math.prod([len(kx), len(ky), bulk.size_A or bulk.hamiltonian.size])
    check_limit(what, states, _MAX_STATES, "states", _FEWER_MOMENTA, bytes_each=100)
    return np.stack(np.meshgrid(kx, ky, indexing="ij"), -1).reshape(-1, 2)


def _why_no_product_form(bulk: Bulk, momenta: np.ndarray) -> NotSolvableError | None:
    """Return the error of `solve`, if it has one at most of a few random momenta."""
    errors, answers = [], 0
    for index in np.random.default_rng(0).integers(len(momenta), size=_TRIAL_POINTS):
        try:
            solve(bulk, momenta[index], "box")
        except NotSolvableError as error:
            errors.append(error)
        else:
            answers += 1
        if 2 * answers > _TRIAL_POINTS:
            return None
    return errors[0]


class _Stack(NamedTuple):
    """The states at many momenta, and the momenta at which these can be trusted."""

    energies: np.ndarray
    r: np.ndarray
    is_regular: np.ndarray


def _closed_forms(
    model: Model, bulk: Bulk, momenta: np.ndarray, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies and the ratios of `solve`, with a row for each momentum."""
    step = max(1, _ELEMENTS_AT_ONCE // bulk.hamiltonian.size**2)
    stacks = [
        _on_A_sites(bulk, chunk)
        if model.A
        else _Stack(*surface_states(bulk.hamiltonian.series, chunk))
        for chunk in np.split(momenta, range(step, len(momenta), step))
    ]
    energies, r, is_regular = map(np.concatenate, zip(*stacks, strict=True))
    energies[~is_regular] = r[~is_regular] = np.nan

    def one_by_one(index: int) -> tuple[np.ndarray, np.ndarray]:
        try:
            solutions = solve(bulk, momenta[index], model.outline)
        except NotSolvableError:
            solutions = []
        ratios = np.array([each.r for each in solutions], complex)
        levels = np.array([each.energy for each in solutions], float)
        return levels, ratios.reshape(-1, model.codim)

    delicate = np.flatnonzero(~is_regular).tolist()
    what = "momenta with degenerate or missing states"
    check_limit(
        "The grid",
        len(delicate),
        _MAX_DELICATE,
        what,
        _FEWER_MOMENTA,
        seconds_each=1e-3,
    )
    results = sweep(one_by_one, delicate, progress=progress)
    extra = max([0, *(len(levels) - energies.shape[1] for levels, _ in results)])
    energies = np.pad(energies, [(0, 0), (0, extra)], constant_values=np.nan)
    r = np.pad(r, [(0, 0), (0, extra), (0, 0)], constant_values=np.nan)
    for index, (levels, ratios) in zip(delicate, results, strict=True):
        energies[index, : len(levels)], r[index, : len(levels)] = levels, ratios
    most = int((~np.isnan(energies)).sum(axis=1).max())
    return energies[:, :most], r[:, :most]


def _on_A_sites(bulk: Bulk, momenta: np.ndarray) -> _Stack:
    """Solve the interference conditions of a model with A sites, at all momenta.

    The energies and ``φ`` are the eigenpairs of the motif. A B site between two motifs
    gets the amplitude ``a = H_0 φ`` from its own cell and ``b = H_1 φ`` from the next.
    They cancel if ``a + r b = 0``, which is solved by least squares and then checked.

    A momentum is regular if no level is degenerate, all are exact, and no ``r`` is
    near zero or infinity.
    """
    n, codim = bulk.size_A, bulk.codim
    h = bulk.hamiltonian.part(bulk.hamiltonian.cols < n)  # The hoppings out of A.
    steps = h.shifts[:, :codim]
    in_cell = np.count_nonzero(steps, axis=1) == 0
    row_sizes = np.bincount(h.rows, np.abs(h.data), h.size)
    k = np.pad(momenta, [(0, 0), (codim, 0)])
    h_0 = h.part(in_cell).dense(k)[..., :n]
    energies, phi = np.linalg.eigh(h_0[:, :n])
    is_regular = (np.diff(energies) > _DELICATE * h.scale).all(axis=1)

    r = np.full((*energies.shape, codim), np.nan, complex)
    # The elements that have entered a condition. Any other one spoils this route.
    is_used = in_cell & (h.rows < n)
    for axis, step in enumerate(np.eye(codim, dtype=int)):
        from_next = (steps == step).all(axis=1) & (h.rows >= n) & (h.data != 0)
        if not len(B := np.unique(h.rows[from_next])):
            return _Stack(energies, r, np.zeros_like(is_regular))
        # A B site must serve one direction only.
        is_regular &= not is_used[np.isin(h.rows, B)].any()
        is_used |= from_next | (in_cell & np.isin(h.rows, B))
        h_1 = h.part(from_next).dense(k)[..., :n]
        a, b = (block[:, B] / row_sizes[B, None] @ phi for block in (h_0, h_1))
        size_a, size_b = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
        r[..., axis] = -(b.conj() * a).sum(axis=1) / np.maximum(size_b, _DELICATE) ** 2
        mismatch = np.linalg.norm(a + r[:, None, :, axis] * b, axis=1)
        is_finite = np.minimum(size_a, size_b) > _DELICATE
        is_regular &= (is_finite & (mismatch <= SATISFIED / 10 * size_a)).all(axis=1)
    return _Stack(energies, r, is_regular & (is_used | (h.data == 0)).all())
