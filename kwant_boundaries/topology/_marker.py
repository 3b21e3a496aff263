"""The Chern number in real space: by site, or by the layers of a slab.

The local Chern marker of Bianco and Resta is the diagonal of

    -4π Im P x (1 - P) y P,

where ``P`` projects on the filled states. In the bulk of an insulator, its sum over a
unit area is the Chern number. It needs no translational symmetry, and no lattice. Its
sum over a whole finite sample is zero, since the edges contribute the opposite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import listing, suggests_keywords, whole
from .._numerics import SIX_DIGITS, blas_threads, dagger
from .._types import KwantSystem, Params
from ..geometry import Sample
from ..results import Labelled, Labels, Result, components, recorded
from ..spectra import MAX_ORBITALS
from ..systems import Layout, System
from ._bands import BandChoice, as_range
from ._filling import as_number, check_size, ground_state
from ._results import ReadsAsValues
from ._slab import FilledSlab, marker_diagonal


@suggests_keywords
def chern_marker(
    sample: KwantSystem,
    fermi: float = 0,
    *,
    params: Params | None = None,
    bands: BandChoice = None,
    plane: Sequence[int] | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
    max_points: int | None = None,
) -> ChernMarker | LayerChern:
    """Return the Chern number by site for a finite sample, or by layer for a slab.

    Parameters
    ----------
    sample : kwant.Builder or finalized system
        A system that is finite, or has two periods. Leads are ignored. A finite one may
        be amorphous, if its sites have positions.
    fermi : float, optional
        The levels below this energy are filled.
    params : dict, optional
        The values of the sample's parameters.
    bands : int or sequence of int, optional
        For a slab, the bands to fill in place of those below ``fermi``, as in
        `chern_number`. They may overlap others in energy, but not touch them.
    plane : (int, int), optional
        For a finite sample of three dimensions: the indices of the two lattice
        vectors that span the plane, such as ``(1, 2)``. In an amorphous sample these
        are Cartesian axes.
    max_orbitals : int or None, optional
        Refuse a larger sample. None lifts the limit.
    max_points : int, optional
        For a slab, the limit on the adaptive grid: 200,000 momenta by default, and
        fewer above 100 orbitals.

    Returns
    -------
    marker : ChernMarker or LayerChern
        The value on each site of a finite sample, or in each layer of a slab.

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

    An amorphous sample has no lattice vectors, so ``x`` and ``y`` are Cartesian. The
    sum of the marker over a part of the bulk, divided by its area, is the Chern number.

    Examples
    --------
    >>> qwz = kb.models.qwz()
    >>> marker = kb.topology.chern_marker(qwz.device(9, 9), params=qwz.params)
    >>> at_centre = (marker.layout.positions == 4).all(axis=1)
    >>> print(marker.values[at_centre].round(2))
    [1.]
    """
    fermi, system = as_number("fermi", fermi), System(sample, params)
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
    geometry = Sample(system.layout, system.symmetry)
    if not system.periodic:
        return _by_site(system, geometry, plane, fermi)
    if not len(geometry.vectors):
        raise ValueError(
            "The slab has no layers of cells. Build it from families of kwant.lattice."
        )
    if plane is not None:
        raise ValueError("The plane of a slab is that of its periods. Leave plane out.")
    filled = fermi if bands is None else as_range(bands, system.size)
    return _by_layer(system, geometry, filled, max_points)


@dataclass(frozen=True, eq=False)
class ChernMarker(Result, Labelled, ReadsAsValues):
    """The local Chern number of a finite sample.

    Attributes
    ----------
    values : numpy.ndarray
        The marker of each site, summed over its orbitals. A cell in the bulk adds up
        to the Chern number, and the whole sample to zero.
    layout : Layout
        The sites that ``values`` refer to.
    is_amorphous : bool
        Whether the sample has no cells. A unit area of the bulk, in the unit of the
        positions, then adds up to the Chern number.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> qwz = kb.models.qwz()
    >>> marker = kb.topology.chern_marker(qwz.device(6, 6), params=qwz.params)
    >>> print(marker.values.shape, abs(marker.values.sum()).round(9))
    (36,) 0.0
    """

    values: np.ndarray
    layout: Layout
    is_amorphous: bool = False

    def __repr__(self) -> str:
        unit = ", in units of area" if self.is_amorphous else ""
        return (
            f"<ChernMarker: {len(self.values)} sites, from {self.values.min():.6g} to "
            f"{self.values.max():.6g}, median {np.median(self.values):.6g}{unit}>"
        )

    def _labels(self) -> Labels:
        axes = {"site": components(self.layout.positions)}
        return Labels({"marker": (("site",), self.values)}, axes)


@dataclass(frozen=True, eq=False)
class LayerChern(Result, Labelled, ReadsAsValues):
    """The Chern number of a slab, divided among its layers.

    Attributes
    ----------
    values : numpy.ndarray
        The part of each layer of cells, from the first to the last. If the lattice has
        only two vectors, a layer is the sites at one height.
    faces : dict
        The sums over the ``"first"`` and the ``"last"`` half of the layers. They are
        not rounded: a half-integer takes a symmetry of the bulk, and a thick slab.
    total : int
        The Chern number of the slab.
    by_site : numpy.ndarray
        The part of each site of the slab's cell.
    layout : Layout
        The sites that ``by_site`` refers to.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> qwz = kb.models.qwz()
    >>> kb.topology.chern_marker(qwz.template, params=qwz.params)
    <LayerChern: 1 in one layer>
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

    def _labels(self) -> Labels:
        axes = {"layer": np.arange(len(self.values))}
        return Labels({"chern": (("layer",), self.values)}, axes)


def _by_site(
    system: System, geometry: Sample, plane: Sequence[int] | None, fermi: float
) -> ChernMarker:
    """Return the marker of a finite sample."""
    # Amorphous sites have no lattice, or each a sublattice of its own in one large
    # cell.
    is_amorphous = not np.ptp(geometry.cells, axis=0).any()
    if is_amorphous:
        coordinates = _cartesian_coordinates(system, plane)
    else:
        extents = np.ptp(geometry.cells, axis=0)
        vectors = geometry.vectors[_as_plane(plane, extents > 0, "lattice vectors")]
        positions = system.layout.positions[:, : vectors.shape[1]]
        coordinates = positions @ np.linalg.pinv(vectors)
    filled = ground_state(system, fermi).filled
    # The marker does not depend on the origin, but its rounding errors do.
    x, y = np.repeat(coordinates - coordinates.mean(axis=0), system.norbs, axis=0).T
    # P x y P has a real diagonal, so -P can stand in for 1 - P.
    values = -marker_diagonal(filled, *(dagger(filled) * r @ filled for r in (x, y)))
    by_site, params = _on_sites(system, values), recorded(system.params)
    return ChernMarker(by_site, system.layout, is_amorphous, params=params)


def _by_layer(
    system: System, geometry: Sample, filled: float | range, max_points: int | None
) -> LayerChern:
    """Return the marker of a slab, summed over each layer."""
    layer = _layers(geometry, system.layout)
    with blas_threads(system.size):
        values = _on_sites(system, FilledSlab(system, filled).marker(max_points))
    layers = np.bincount(layer, values)
    # The middle one of an odd number of layers counts half for each face.
    first = np.clip(len(layers) / 2 - np.arange(len(layers)), 0, 1)
    faces = {"first": float(layers @ first), "last": float(layers @ (1 - first))}
    total, params = round(layers.sum()), recorded(system.params)
    return LayerChern(layers, faces, total, values, system.layout, params=params)


def _layers(geometry: Sample, layout: Layout) -> np.ndarray:
    """Number the cells across a slab, or on a flat lattice its sites' heights."""
    if geometry.open:
        heights = geometry.cells[:, geometry.open]
    else:
        # This projects on the space normal to the periods, so its rows are normals.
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


def _cartesian_coordinates(system: System, plane: Sequence[int] | None) -> np.ndarray:
    """Return the two coordinates of each site of an amorphous sample."""
    if not all(hasattr(family, "pos") for family in system.families):
        raise ValueError(
            "A Chern marker needs the positions of the sites. Give their family a "
            "method pos(tag), or build the sample from kwant.lattice."
        )
    positions = system.layout.positions
    extents = np.ptp(positions, axis=0)
    is_wide = extents > SIX_DIGITS * extents.max()
    return positions[:, _as_plane(plane, is_wide, "axes")]


def _as_plane(
    plane: Sequence[int] | None, is_wide: np.ndarray, kind: str
) -> np.ndarray:
    """Read the argument ``plane``, given along which directions the sample extends."""
    wide = np.flatnonzero(is_wide).tolist()
    if len(wide) < 2:
        raise ValueError(
            "A Chern marker needs a sample that extends in two dimensions, but this "
            f"one does in {len(wide)}. Pass a flake, or a slab before wraparound."
        )
    if plane is None and len(wide) > 2:
        raise ValueError(
            f"The sample extends in {len(wide)} dimensions, and a Chern marker refers "
            f"to two. Choose two {kind}, such as plane={tuple(wide[:2])}, or "
            "pass a slab with two periods."
        )
    chosen = wide if plane is None else [*map(whole, np.ravel(np.array(plane, "O")))]
    if len(chosen) != 2 or len(set(chosen) & set(wide)) != 2:
        raise ValueError(
            f"plane must be two of the {kind} {listing(wide)}, not {plane!r}."
        )
    return np.array(chosen)


def _on_sites(system: System, values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, system.layout.offsets[:-1])
