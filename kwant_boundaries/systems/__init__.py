"""The one adapter from Kwant systems to sites, orbitals and H(k, params)."""

from ._layout import Layout

__all__ = ["Layout"]
