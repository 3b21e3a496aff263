"""Exact boundary states of any codimension, for Kwant."""
