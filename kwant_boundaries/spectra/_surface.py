"""The exact states of a model over a surface Brillouin zone."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._checks import NotSolvableError, as_real, check_limit, suggests_keywords
from .._interference import ROUNDING, surface_states
from .._types import Params
from ..lattices import Bulk, Model, bulk_of, check_model, solve
from ..sweeps import sweep
from ._bands import boundaries
from ._predictions import check_solvable

# Gaps and amplitudes below this, relative to the hoppings, call for `solve`.
_DELICATE = 1e-2
_MAX_STATES = 20_000_000
_MAX_DELICATE = 2_000_000
# The number of matrix elements that are held at a time.
_CHUNK = 2_000_000
# The number of momenta that are asked why a map is empty.
_PROBES = 9


@suggests_keywords
def surface_map(
    model: Model,
    *,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    params: Params | None = None,
) -> SurfaceMap:
    """Solve a model with two periodic directions on a grid of momenta.

    Parameters
    ----------
    model
        The model. No sample is built.
    kx, ky
        The momenta along its first and second periodic direction, in radians per
        period like every ``k``. By default, 101 from -π to π.
    params
        Overrides ``model.params``.

    Notes
    -----
    Each point holds what `Model.solve` gives there, or NaN if there is no state.
    Without A sites, a model that has no product form raises `NotSolvableError`.
    """
    check_model(model)
    if model.periodic != 2:
        raise ValueError(
            "A surface map needs two periodic directions, but the model has "
            f"{model.periodic}. Use kb.bands or model.solve along a line of momenta."
        )
    kx, ky = _as_axis("kx", kx), _as_axis("ky", ky)
    bulk = bulk_of(model, params)
    grid = f"The grid of {len(kx):,} kx and {len(ky):,} ky"
    remedy = "Use fewer momenta, or zoom in on a part of the zone."
    states = len(kx) * len(ky) * (bulk.size_A or bulk.hamiltonian.size)
    check_limit(grid, states, _MAX_STATES, "states", remedy, bytes_each=100)
    momenta = np.stack(np.meshgrid(kx, ky, indexing="ij"), -1).reshape(-1, 2)

    faults: list[NotSolvableError] = []

    def carefully(index: int) -> tuple[np.ndarray, np.ndarray]:
        try:
            solutions = solve(bulk, momenta[index], model.outline)
        except NotSolvableError as error:
            solutions = []
            faults.extend([error] * (len(faults) < _PROBES))
        r = np.array([each.r for each in solutions], complex).reshape(-1, model.codim)
        return np.array([each.energy for each in solutions], float), r

    size = max(1, _CHUNK // bulk.hamiltonian.size**2)
    chunks = np.split(momenta, range(size, len(momenta), size))
    together = _solve_together if model.A else _surface_states
    parts = zip(*(together(bulk, chunk) for chunk in chunks), strict=True)
    energies, r, is_plain = map(np.concatenate, parts)
    energies[~is_plain] = r[~is_plain] = np.nan
    delicate = np.flatnonzero(~is_plain).tolist()
    unit = "momenta with degenerate or missing states"
    check_limit(grid, len(delicate), _MAX_DELICATE, unit, remedy, seconds_each=1e-3)
    results = sweep(carefully, delicate)
    room = max([0, *(len(found) - energies.shape[1] for found, _ in results)])
    energies = np.pad(energies, [(0, 0), (0, room)], constant_values=np.nan)
    r = np.pad(r, [(0, 0), (0, room), (0, 0)], constant_values=np.nan)
    for index, (found, ratios) in zip(delicate, results, strict=True):
        energies[index, : len(found)], r[index, : len(found)] = found, ratios
    states = int((~np.isnan(energies)).sum(axis=1).max())
    if not (states or model.A):
        faults.clear()
        for index in np.random.default_rng(0).integers(len(momenta), size=_PROBES):
            carefully(index)
        check_solvable(faults, _PROBES, "kb.bands gives those of a slab over k.")
    shape = len(kx), len(ky), states
    return SurfaceMap(
        kx,
        ky,
        energies[:, :states].reshape(shape),
        r[:, :states].reshape(*shape, model.codim),
        np.array(model.template.symmetry.periods, float)[model.codim :],
        half_infinite=not model.A,
    )


@dataclass(frozen=True, eq=False)
class SurfaceMap:
    """Exact states on a grid of momenta.

    Attributes
    ----------
    kx, ky
        The momenta along the first and the second periodic direction, in radians
        per period.
    energies
        The exact energies, indexed by ``kx``, ``ky`` and state. They are sorted at
        each point, and padded with NaN where it has fewer states than others.
    r
        The ratio of each entry of ``energies``, with a last axis for the open
        directions.
    periods
        The two periods of the surface, as rows. `plot` takes the shape of the zone
        from them, and draws Cartesian momenta.
    half_infinite
        Whether the model has no A sites, so that states exist only where they decay.
        `plot` then counts the bands surface by surface.
    """

    kx: np.ndarray
    ky: np.ndarray
    energies: np.ndarray
    r: np.ndarray
    periods: np.ndarray = field(default_factory=lambda: np.eye(2))
    half_infinite: bool = False

    @property
    def boundary(self) -> np.ndarray:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``; "" for NaN."""
        return boundaries(self.r)

    def __repr__(self) -> str:
        nx, ny, states = self.energies.shape
        return f"<SurfaceMap: {states} exact band(s) on {nx} × {ny} momenta>"


def _as_axis(name: str, k: ArrayLike | None) -> np.ndarray:
    axis = np.linspace(-np.pi, np.pi, 101) if k is None else as_real(name, k)
    if axis.ndim != 1 or not axis.size:
        raise ValueError(
            f"{name} must be a sequence of momenta, such as np.linspace(-1, 1, 51), "
            f"but has the shape {axis.shape}."
        )
    return axis


def _surface_states(
    bulk: Bulk, momenta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return surface_states(*bulk.hamiltonian.by_shift(), momenta)


def _solve_together(
    bulk: Bulk, momenta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the energies and ratios at all momenta, and where they can be trusted.

    That is where no level is degenerate, all are exact, and no ``r`` is extreme.
    """
    n, codim = bulk.size_A, bulk.codim
    h = bulk.hamiltonian.part(bulk.hamiltonian.cols < n)
    steps = h.shifts[:, :codim]
    here = np.abs(steps).sum(axis=1) == 0
    magnitude = np.bincount(h.rows, np.abs(h.data), h.size)
    k = np.pad(momenta, [(0, 0), (codim, 0)])
    within = h.part(here).dense(k)[..., :n]
    energies, phi = np.linalg.eigh(within[:, :n])
    is_plain = (np.diff(energies) > _DELICATE * h.scale).all(axis=1)

    r = np.full((*energies.shape, codim), np.nan, complex)
    covered = here & (h.rows < n)
    for axis, unit in enumerate(np.eye(codim, dtype=int)):
        onward = (steps == unit).all(axis=1) & (h.rows >= n) & (h.data != 0)
        if not len(rows := np.unique(h.rows[onward])):
            return energies, r, np.zeros_like(is_plain)
        is_plain &= not covered[np.isin(h.rows, rows)].any()
        covered |= onward | (here & np.isin(h.rows, rows))
        blocks = within, h.part(onward).dense(k)[..., :n]
        a, b = (x[:, rows] / magnitude[rows, None] @ phi for x in blocks)
        size_a, size_b = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
        r[..., axis] = -(b.conj() * a).sum(axis=1) / np.maximum(size_b, _DELICATE) ** 2
        mismatch = np.linalg.norm(a + r[:, None, :, axis] * b, axis=1)
        regular = np.minimum(size_a, size_b) > _DELICATE
        is_plain &= (regular & (mismatch <= ROUNDING / 10 * size_a)).all(axis=1)
    return energies, r, is_plain & (covered | (h.data == 0)).all()
