"""Exact boundary states of any codimension, for Kwant."""

from . import devices, models, sweeps
from ._checks import NotSolvableError
from .devices import add_disorder
from .exact import (
    Diagnosis,
    ExactState,
    Violation,
    design,
    diagnose,
    exact_states,
    suggest,
)
from .lattices import Model, Solution
from .lattices._device import attach_leads
from .plotting import plot
from .spectra import (
    Bands,
    Overlay,
    Spectrum,
    bands,
    k_path,
    overlay,
    spectrum,
    surface_map,
)
from .sweeps import sweep

__all__ = [
    "Bands",
    "Diagnosis",
    "ExactState",
    "Model",
    "NotSolvableError",
    "Overlay",
    "Solution",
    "Spectrum",
    "Violation",
    "add_disorder",
    "attach_leads",
    "bands",
    "design",
    "devices",
    "diagnose",
    "exact_states",
    "k_path",
    "models",
    "overlay",
    "plot",
    "spectrum",
    "suggest",
    "surface_map",
    "sweep",
    "sweeps",
]
