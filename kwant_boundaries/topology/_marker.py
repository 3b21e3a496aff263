"""The Chern number in real space: by site, or by the layers of a slab."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import listing, suggests_keywords, whole
from .._numerics import blas_threads, dagger
from .._types import KwantSystem, Params
from ..geometry import Sample
from ..spectra import MAX_ORBITALS
from ..systems import Layout, System
from ._bands import Bands, as_range
from ._filling import as_number, check_size, ground_state, on_lattice
from ._numbers import Values
from ._slab import Slab, curvature


@suggests_keywords
def chern_marker(
    sample: KwantSystem,
    fermi: float = 0,
    *,
    params: Params | None = None,
    bands: Bands = None,
    plane: Sequence[int] | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
    max_points: int | None = None,
) -> ChernMarker | LayerChern:
    """Return the Chern number by site for a finite sample, or by layer for a slab.

    Parameters
    ----------
    sample
        A builder or a finalized system that is finite, or has two periods. Leads are
        ignored.
    fermi
        The levels below this energy are filled.
    params
        The values of the sample's parameters.
    bands
        For a slab, the bands to fill in place of those below ``fermi``, as in
        `chern_number`. They may overlap others in energy, but not touch them.
    plane
        For a finite sample of three dimensions: the indices of the two lattice
        vectors that span the plane, such as ``(1, 2)``.
    max_orbitals
        Refuse a larger sample. None lifts the limit.
    max_points
        For a slab, the limit on the adaptive grid: 200,000 momenta by default, and
        fewer above 100 orbitals.

    Raises
    ------
    ClosedGapError
        If a level, or a band of the slab, is at ``fermi``, or ``bands`` touch others.
    ConvergenceError
        If ``max_points`` is too small.

    Notes
    -----
    The marker is the diagonal of ``-4π Im P x (1 - P) y P``, where ``P`` projects on
    the filled states, and ``x`` and ``y`` are the sites' positions in units of the two
    lattice vectors or periods. Their order sets the sign, as in `chern_number`. The
    lattice vectors are the model's, or else the primitive ones of the sites' lattice.
    """
    system, fermi = System(sample, params), as_number("fermi", fermi)
    if system.periodic not in (0, 2):
        remedy = "Cut it along that one too"
        if system.periodic > 2:
            remedy = "Cut a slab, as kb.Model(template, codim=1).build(layers) does"
        raise ValueError(
            "A Chern marker needs a finite sample or a slab with two periods, but this "
            f"system has {system.periodic} periodic direction(s). {remedy}."
        )
    if bands is not None and (fermi or not system.periodic):
        raise ValueError(
            "bands takes the place of fermi, and only in a slab. Leave "
            f"{'one of them' if system.periodic else 'it'} out."
        )
    check_size(system, max_orbitals)
    geometry = on_lattice(system)
    if not system.periodic:
        return _by_site(system, _coordinates(geometry, system, plane), fermi)
    if plane is not None:
        raise ValueError("The plane of a slab is that of its periods. Leave plane out.")
    filled = fermi if bands is None else as_range(bands, system.size)
    return _by_layer(system, geometry, filled, max_points)


@dataclass(frozen=True, eq=False)
class ChernMarker(Values):
    """The local Chern number of a finite sample.

    Attributes
    ----------
    values
        The marker of each site, summed over its orbitals. A cell in the bulk adds up
        to the Chern number, and the whole sample to zero.
    layout
        The sites that ``values`` refer to.
    """

    values: np.ndarray
    layout: Layout

    def __repr__(self) -> str:
        return (
            f"<ChernMarker: {len(self.values)} sites, from {self.values.min():.6g} to "
            f"{self.values.max():.6g}, median {np.median(self.values):.6g}>"
        )


@dataclass(frozen=True, eq=False)
class LayerChern(Values):
    """The Chern number of a slab, divided among its layers.

    Attributes
    ----------
    values
        The part of each layer of cells, from the first to the last. If the lattice has
        only two vectors, a layer is the sites at one height.
    faces
        The sums over the ``"first"`` and the ``"last"`` half of the layers. They are
        not rounded: a half-integer takes a symmetry of the bulk, and a thick slab.
    total
        The Chern number of the slab.
    by_site
        The part of each site of the slab's cell.
    layout
        The sites that ``by_site`` refers to.
    """

    values: np.ndarray
    faces: dict[str, float]
    total: int
    by_site: np.ndarray
    layout: Layout

    def __repr__(self) -> str:
        if len(self.values) == 1:
            return f"<LayerChern: {self.total} in one layer>"
        first, last = (round(value, 6) + 0.0 for value in self.faces.values())
        return (
            f"<LayerChern: {self.total} in {len(self.values)} layers, {first:g} in the "
            f"first half and {last:g} in the last>"
        )


def _by_site(system: System, coordinates: np.ndarray, fermi: float) -> ChernMarker:
    filled = ground_state(system, fermi).filled
    x, y = np.repeat(coordinates - coordinates.mean(axis=0), system.norbs, axis=0).T
    # P x y P has a real diagonal, so -P can stand in for 1 - P.
    values = -curvature(filled, *(dagger(filled) * r @ filled for r in (x, y)))
    return ChernMarker(_on_sites(system, values), system.layout)


def _by_layer(
    system: System, geometry: Sample, filled: float | range, max_points: int | None
) -> LayerChern:
    layer = _layers(geometry, system.layout)
    with blas_threads(system.size):
        values = _on_sites(system, Slab(system, filled).marker(max_points))
    layers = np.bincount(layer, values)
    # The middle one of an odd number of layers counts half for each face.
    first = np.clip(len(layers) / 2 - np.arange(len(layers)), 0, 1)
    faces = {"first": float(layers @ first), "last": float(layers @ (1 - first))}
    return LayerChern(layers, faces, round(layers.sum()), values, system.layout)


def _layers(geometry: Sample, layout: Layout) -> np.ndarray:
    """Number the cells across a slab, or on a flat lattice its sites' heights."""
    if geometry.open:
        heights = geometry.cells[:, geometry.open]
    else:
        periods = layout.periods
        across = np.eye(periods.shape[1]) - np.linalg.pinv(periods) @ periods
        normal = across[across.diagonal().argmax()] / np.abs(periods).max()
        heights = np.round(layout.positions @ normal, 6)[:, None]
    if heights.shape[1] > 1:
        raise ValueError(
            "A slab is open along one direction, but this system is along "
            f"{heights.shape[1]}. Cut it along one, and fix the other momenta."
        )
    return np.unique(heights[:, 0], return_inverse=True)[1]


def _coordinates(
    geometry: Sample, system: System, plane: Sequence[int] | None
) -> np.ndarray:
    """Return the position of each site, in units of the vectors of the plane."""
    wide = np.flatnonzero(np.ptp(geometry.cells, axis=0)).tolist()
    if len(wide) < 2:
        raise ValueError(
            "A Chern marker needs a sample that extends in two dimensions, but this "
            f"one does in {len(wide)}. Pass a flake, or a slab before wraparound."
        )
    if plane is None and len(wide) > 2:
        raise ValueError(
            f"The sample extends in {len(wide)} dimensions, and a Chern marker refers "
            f"to two. Choose two lattice vectors, such as plane={tuple(wide[:2])}, or "
            "pass a slab with two periods."
        )
    chosen = wide if plane is None else [*map(whole, np.ravel(np.array(plane, "O")))]
    if len(chosen) != 2 or len(set(chosen) & set(wide)) != 2:
        raise ValueError(
            f"plane must be two of the lattice vectors {listing(wide)}, not {plane!r}."
        )
    vectors = geometry.vectors[np.array(chosen)]
    return system.layout.positions[:, : vectors.shape[1]] @ np.linalg.pinv(vectors)


def _on_sites(system: System, values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, system.layout.offsets[:-1])
