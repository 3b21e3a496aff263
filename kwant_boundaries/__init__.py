"""Exact boundary states of any codimension, for Kwant."""

from . import models, sweeps
from ._checks import NotSolvableError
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
from .sweeps import sweep

__all__ = [
    "Diagnosis",
    "ExactState",
    "Model",
    "NotSolvableError",
    "Solution",
    "Violation",
    "attach_leads",
    "design",
    "diagnose",
    "exact_states",
    "models",
    "plot",
    "suggest",
    "sweep",
    "sweeps",
]
