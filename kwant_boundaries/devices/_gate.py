"""A potential on part of a sample."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import kwant
import numpy as np
from kwant.builder import Site
from numpy.typing import ArrayLike

from .._checks import suggests_keywords
from .._types import Sites
from ..systems import Edit, Ends
from ._editing import apply, check_strength, sample_sites
from ._orbitals import onsite_matrix

Profile = Callable[[Site], float] | None


@suggests_keywords
def add_gate(
    builder: kwant.Builder,
    *,
    on: Sites | None = None,
    profile: Profile = None,
    strength: str = "V_gate",
    matrix: ArrayLike | None = None,
) -> None:
    """Raise the energy of chosen sites by the new parameter ``V_gate``.

    Parameters
    ----------
    builder
        A finite or periodic builder, which is changed in place. Its leads are not.
    on
        Site families, their names, or a predicate on sites, such as a `region`. All
        sites by default.
    profile
        A real function of a site, by which ``V_gate`` is multiplied.
    strength
        The name of the parameter. Gates with different names add up, and a gate
        replaces one of its own name where they overlap.
    matrix
        The matrix that the energy multiplies, as in `add_disorder`.
    """
    sites = sample_sites(builder, on)
    check_strength(builder, strength, _Gate)
    if profile is not None and not callable(profile):
        raise TypeError(f"profile must be a function of a site, not {profile!r}.")
    edit = _Gate(strength, profile).times(onsite_matrix(builder, sites, matrix))
    apply(builder, ((site, builder[site]) for site in sites), edit)


class _Gate(Edit):
    def __init__(self, strength: str, profile: Profile) -> None:
        self.names, self.profile = (strength,), profile

    @property
    def is_foreign(self) -> bool:
        return self.profile is not None

    def __call__(self, *args: Any) -> float:
        site, energy = args
        if self.profile is None:
            return float(energy)
        return float(energy) * float(self.profile(site))

    def in_bulk(self, ends: Ends, *args: Any) -> np.ndarray:
        if self.profile is None:
            return np.array(args, float)
        return super().in_bulk(ends, *args)
