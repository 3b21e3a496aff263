"""The orbitals of a site, and the matrix with which an energy acts on them."""

from __future__ import annotations

from collections.abc import Mapping

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import BuilderLead, Site
from numpy.typing import ArrayLike

from ..systems import (
    GIVE_THE_CHARGE,
    as_matrix,
    declares_particle_hole,
    parameter_names,
    site_name,
)

# Kwant's own tolerance for a declared symmetry.
_SYMMETRY = 1e-8


def count_orbitals(builder: kwant.Builder, site: Site) -> int:
    """Return the number of orbitals, which is in the value if not in the family."""
    if site.family.norbs:
        return int(site.family.norbs)
    matrix = _tried(builder[site], site)
    if matrix is None:
        raise ValueError(
            f"The number of orbitals of {site_name(site)} is unknown. Give its family "
            "norbs."
        )
    return len(matrix)


def onsite_matrix(
    builder: kwant.Builder, sites: list[Site], given: ArrayLike | None
) -> ArrayLike | None:
    """Return the user's ``matrix`` as a tinyarray, or None for the identity."""
    if given is None:
        if declares_particle_hole(builder):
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
        or not _is_close(matrix, matrix.conj().T, 1e-13)
    ):
        raise ValueError(f"matrix must be a Hermitian matrix, not {given!r}.")
    for site in sites:
        if (norbs := count_orbitals(builder, site)) != len(matrix):
            raise ValueError(
                f"matrix has {len(matrix)} row(s), but {site_name(site)} has {norbs} "
                "orbital(s). Choose the sites that it is for with on."
            )
    _check_particle_hole(builder, sites, matrix)
    return ta.array((matrix + matrix.conj().T) / 2)


def _check_particle_hole(
    builder: kwant.Builder, sites: list[Site], matrix: np.ndarray
) -> None:
    owners = [builder]
    if builder.particle_hole is None:
        owners = [a.builder for a in builder.leads if isinstance(a, BuilderLead)]
    for owner in owners:
        declared = owner.particle_hole
        families = {site.family for site in owner.sites()}
        chosen = [site for site in sites if site.family in families]
        if not callable(declared):
            chosen = list({site.family: site for site in chosen}.values())
        for site in chosen:
            value = (
                declared.get(site.family) if isinstance(declared, Mapping) else declared
            )
            p = _tried(value, site)
            if p is None or p.shape != matrix.shape:
                continue
            if not _is_close(p @ matrix.conj() @ p.conj().T, -matrix, _SYMMETRY):
                raise ValueError(
                    "matrix would break the declared particle-hole symmetry P on "
                    f"{site_name(site)}: P matrix* P† must be -matrix."
                )


def _tried(value: object, site: Site) -> np.ndarray | None:
    """Return a site's value with all parameters at 1, or None if that fails."""
    if callable(value):
        try:
            value = value(site, *[1] * len(parameter_names(value, 1)))
        except Exception:
            return None
    return as_matrix(value)


def _is_close(a: np.ndarray, b: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(a - b).max() <= tolerance * np.abs(a).max())
