"""The ways in which a scattering problem can be singular."""

from __future__ import annotations

FLAT_BAND = "has a flat band there, whose states have no velocity"
BAND_EDGE = "has a band edge there, where a mode has no velocity"


class Singular(Exception):
    """The cause of a `SingularEnergyError`, from code that does not know it all."""


class NearEdge(Singular):
    """A failure that an energy within rounding of this one may not have."""
