"""Pictures of systems and results. No other package imports Matplotlib."""

# Importing a module registers its pictures with `plot`.
from . import (
    _conductance,
    _dynamics,
    _lattices,
    _levels,
    _markers,
    _overlay,
    _spectroscopy,
    _states,
    _surface,
    _topology,
    _transport,
    _transport_states,
)
from ._plot import as_picture_path, plot
from ._summary import save_summary

__all__ = ["plot"]
