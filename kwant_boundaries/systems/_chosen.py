"""The sites that a user points at: to look there, or to excite them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
from kwant.builder import Site
from numpy.typing import ArrayLike

from .._checks import as_numbers, whole
from .._types import Probes, Source
from ._families import select, site_name
from ._system import System


def site_indices(system: System, which: Probes, argument: str) -> np.ndarray:
    """Return the indices of sites, in the given order if they are listed."""
    items: Any = which
    if isinstance(which, np.ndarray) and which.dtype == bool:
        if which.shape != (len(system.sites),) or not which.any():
            raise ValueError(
                f"As a mask, {argument} must have an entry for each of the "
                f"{len(system.sites)} sites, and one that is True."
            )
        return np.flatnonzero(which)
    if isinstance(which, Site) or whole(which) is not None:
        items = [which]
    elif isinstance(which, Iterable) and not isinstance(which, str):
        items = list(which)
        if not items:
            raise ValueError(f"{argument} is empty. Give a site, or leave it out.")
    if isinstance(items, list) and all(isinstance(item, Site) for item in items):
        return _find(system, items, argument)
    if not isinstance(items, list) or any(whole(item) is None for item in items):
        return np.flatnonzero(select(system.sites, items, argument))
    if isinstance(which, tuple):
        raise TypeError(
            f"{argument}={which!r} looks like a tag. Give the site itself, as in "
            f"lat{which!r}, or a list of indices."
        )
    indices, count = np.array([whole(item) for item in items]), len(system.sites)
    if len(wrong := indices[(indices < -count) | (indices >= count)]):
        raise ValueError(
            f"{argument} holds the index {wrong[0]}, but the system has the sites 0 to "
            f"{count - 1}."
        )
    return indices % count


def is_source(thing: object) -> TypeGuard[Source]:
    """Tell a `Source` from a vector."""
    if isinstance(thing, Site | Mapping):
        return True
    return isinstance(thing, tuple) and len(thing) == 2 and isinstance(thing[0], Site)


def source_vector(system: System, source: Source, argument: str) -> np.ndarray:
    """Return the vector, in the order of the orbitals, that excites some sites.

    A bare site stands for the normalized sum of its orbitals.
    """
    if not is_source(source) or (
        isinstance(source, Mapping) and not all(isinstance(s, Site) for s in source)
    ):
        raise TypeError(
            f"{argument} must be a site such as lat(0, 0), a pair (site, orbital), or "
            f"a dict from sites to amplitudes, not {source!r}."
        )
    vector, offsets = np.zeros(system.size, complex), system.layout.offsets
    if isinstance(source, Mapping):
        indices = _find(system, list(source), argument)
        for index, (site, value) in zip(indices, source.items(), strict=True):
            amplitudes = _amplitudes(value, site, system.norbs[index], argument)
            vector[offsets[index] : offsets[index + 1]] = amplitudes
        if not vector.any():
            raise ValueError(f"{argument} is zero everywhere.")
        return vector

    site, given = (source, None) if isinstance(source, Site) else source
    [index] = _find(system, [site], argument)
    norbs = system.norbs[index]
    if given is None:
        vector[offsets[index] : offsets[index + 1]] = norbs**-0.5
    elif (orbital := whole(given)) is not None and 0 <= orbital < norbs:
        vector[offsets[index] + orbital] = 1
    else:
        raise ValueError(
            f"{argument} names the orbital {given!r}, but {site_name(site)} has the "
            f"orbitals 0 to {norbs - 1}. For a combination, give {{site: amplitudes}}."
        )
    return vector


def _amplitudes(value: ArrayLike, site: Site, norbs: int, argument: str) -> np.ndarray:
    array = np.atleast_1d(as_numbers(argument, value))
    if not (
        array.dtype.kind in "iufc"
        and array.shape == (norbs,)
        and np.isfinite(array).all()
    ):
        raise ValueError(
            f"{argument} must give {site_name(site)} {norbs} finite number(s), one "
            f"per orbital, not {value!r}."
        )
    return array


def _find(system: System, sites: Sequence[Site], argument: str) -> np.ndarray:
    index = {site: i for i, site in enumerate(system.sites)}
    for site in sites:
        if site in index:
            continue
        hint = ""
        if site.family not in system.families:
            hint = " No site there has its family; check the lattice's name and norbs."
        elif system.periodic and (image := system.symmetry.to_fd(site)) in index:
            hint = f" Give its image in the first period, {site_name(image)}."
        raise ValueError(
            f"{argument} names {site_name(site)}, which is not in the system.{hint}"
        )
    return np.array([index[site] for site in sites], int)
