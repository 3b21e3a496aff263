"""Pictures of systems and results. No other package imports Matplotlib."""

# Importing a module registers its pictures with `plot`.
from . import _lattices, _overlay, _spectra, _states, _surface  # noqa: F401
from ._plot import plot

__all__ = ["plot"]
