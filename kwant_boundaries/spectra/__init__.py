"""Numerical spectra and bands, and their comparison with the exact states."""

from ._bands import Bands, bands
from ._modes import BoundaryModes, boundary_modes
from ._overlay import Overlay, overlay
from ._paths import KPath, k_path
from ._solver import MAX_ORBITALS, Solver, as_limit
from ._spectrum import Spectrum, spectrum
from ._surface import SurfaceMap, surface_map

__all__ = [
    "Bands",
    "BoundaryModes",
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
