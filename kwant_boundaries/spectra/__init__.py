"""Numerical spectra and bands, and their comparison with the exact states."""

from ._bands import Bands, bands
from ._overlay import Overlay, overlay
from ._paths import KPath, k_path
from ._spectrum import Spectrum, spectrum
from ._surface import SurfaceMap, surface_map

__all__ = [
    "Bands",
    "KPath",
    "Overlay",
    "Spectrum",
    "SurfaceMap",
    "bands",
    "k_path",
    "overlay",
    "spectrum",
    "surface_map",
]
