"""Eigensolvers for dense, banded and sparse matrices."""
