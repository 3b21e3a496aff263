"""Loss or gain on part of a sample."""

from __future__ import annotations

from typing import Any

import kwant
import numpy as np
from numpy.typing import ArrayLike

from .._checks import suggests_keywords
from .._types import Sites
from ..systems import Ends
from ._editing import apply, check_strength, sample_sites
from ._gate import Profile, _Gate
from ._orbitals import onsite_matrix


@suggests_keywords
def add_loss(
    builder: kwant.Builder,
    *,
    on: Sites | None = None,
    profile: Profile = None,
    strength: str = "loss",
    matrix: ArrayLike | None = None,
) -> None:
    """Add ``-1j * loss`` to chosen sites. A negative ``loss`` is gain.

    Parameters
    ----------
    builder
        A finite or periodic builder, which is changed in place. Its leads stay
        lossless.
    on
        Site families, their names, or a predicate on sites. All sites by default.
    profile
        A real function of a site, by which ``loss`` is multiplied.
    strength
        The name of the parameter. Terms with different names add up, and a term
        replaces one of its own name where they overlap.
    matrix
        A Hermitian matrix on the orbitals of a site, which ``-1j * loss`` multiplies.
        ``np.diag([0, 1])`` damps the second orbital alone.

    Notes
    -----
    Functions that read the system then need ``check_hermiticity=False``, as Kwant's
    own do. The amplitude on a lone site falls as ``exp(-loss * t)``.
    """
    sites = sample_sites(builder, on)
    check_strength(builder, strength, _Loss)
    if profile is not None and not callable(profile):
        raise TypeError(f"profile must be a function of a site, not {profile!r}.")
    matrix = onsite_matrix(builder, sites, matrix, is_energy=False)
    edit = _Loss(strength, profile).times(matrix)
    apply(builder, ((site, builder[site]) for site in sites), edit)


class _Loss(_Gate):
    """A gate with an imaginary potential."""

    is_energy = False

    def __call__(self, *args: Any) -> Any:
        return -1j * super().__call__(*args)

    def in_bulk(self, ends: Ends, *args: Any) -> np.ndarray:
        # With a profile, the numbers come from calls, and are imaginary already.
        return super().in_bulk(ends, *args) * (-1j if self.profile is None else 1)
