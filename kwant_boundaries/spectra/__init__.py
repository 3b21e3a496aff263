"""Numerical spectra and bands, and their comparison with the exact states."""

from ._bands import Bands, bands
from ._boundary_bands import BoundaryBands
from ._expectation import operator_digest, read_observable
from ._interface_bands import InterfaceBands
from ._modes import BoundaryModes, boundary_modes
from ._overlay import Overlay, overlay
from ._paths import (
    KPath,
    Ticks,
    abscissa,
    as_range,
    fixed_momentum,
    k_path,
    true_ticks,
)
from ._spectrum import MAX_ORBITALS, Solver, Spectrum, as_limit, spectrum
from ._surface import SurfaceMap, surface_map

__all__ = [
    "Bands",
    "BoundaryBands",
    "BoundaryModes",
    "InterfaceBands",
    "KPath",
    "Overlay",
    "Spectrum",
    "SurfaceMap",
    "bands",
    "boundary_modes",
    "k_path",
    "overlay",
    "spectrum",
    "surface_map",
]
