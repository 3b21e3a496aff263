"""Exact boundary states of any codimension, for Kwant."""

from . import sweeps
from .sweeps import sweep

__all__ = ["sweep", "sweeps"]
