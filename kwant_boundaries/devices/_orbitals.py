"""The orbitals of a site, and the matrix with which an energy acts on them."""

from __future__ import annotations

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import Site
from numpy.typing import ArrayLike

from ..systems import (
    GIVE_THE_CHARGE,
    as_matrix,
    breaks_particle_hole,
    declares_particle_hole,
    site_name,
    tried,
)


def count_orbitals(builder: kwant.Builder, site: Site) -> int:
    """Return the number of orbitals, which is in the value if not in the family."""
    if site.family.norbs:
        return int(site.family.norbs)
    matrix = tried(builder[site], site)
    if matrix is None:
        raise ValueError(
            f"The number of orbitals of {site_name(site)} is unknown. Give its family "
            "norbs."
        )
    return len(matrix)


def onsite_matrix(
    builder: kwant.Builder,
    sites: list[Site],
    given: ArrayLike | None,
    is_energy: bool = True,
) -> ArrayLike | None:
    """Return the user's ``matrix`` as a tinyarray, or None for the identity.

    An energy must keep a declared particle-hole symmetry.
    """
    if given is None:
        if is_energy and declares_particle_hole(builder):
            raise ValueError(
                "The system or a lead declares a particle-hole symmetry, which the "
                f"same energy on electrons and holes would break. {GIVE_THE_CHARGE}"
            )
        return None
    matrix = as_matrix(given)
    if (
        matrix is None
        or matrix.shape != matrix.T.shape
        or not np.isfinite(matrix).all()
        or np.abs(matrix - matrix.conj().T).max() > 1e-13 * np.abs(matrix).max()
    ):
        raise ValueError(f"matrix must be a Hermitian matrix, not {given!r}.")
    for site in sites:
        if (norbs := count_orbitals(builder, site)) != len(matrix):
            raise ValueError(
                f"matrix has {len(matrix)} row(s), but {site_name(site)} has {norbs} "
                "orbital(s). Choose the sites that it is for with on."
            )
    if is_energy and (broken := breaks_particle_hole(builder, sites, matrix)):
        raise ValueError(
            "matrix would break the declared particle-hole symmetry P on "
            f"{site_name(broken)}: P matrix* P† must be -matrix."
        )
    return ta.array((matrix + matrix.conj().T) / 2)
