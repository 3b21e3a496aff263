"""Read the arguments with which a user points at sites.

`select` reads a set of sites, such as the A sites or the region of a gate.
`site_indices` reads the sites to look at, which may also be numbered and have an order.
`source_vector` reads the sites to excite, with their amplitudes. In each, ``argument``
is the name under which the user gave them, and appears in the errors.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

import kwant
import numpy as np
from kwant.builder import Site, SiteFamily
from numpy.typing import ArrayLike

from .._checks import as_numbers, did_you_mean, listing, whole
from .._types import Device, Probes, Sites, Source
from ._families import site_name, stands_for
from ._graph import families_of
from ._system import System


def is_predicate(which: object) -> TypeGuard[Callable[[Site], bool]]:
    """Tell a function of a site from a family, which is callable too."""
    if inspect.isgeneratorfunction(which):  # Its result would be true for any site.
        raise TypeError(
            "A shape of Kwant's, or another generator function, cannot choose sites "
            "here. Give a predicate instead, such as lambda site: inside(site.pos)."
        )
    return callable(which) and not isinstance(which, SiteFamily)


def select(sites: Sequence[Site], which: Sites, argument: str) -> np.ndarray:
    """Return the mask of the sites that the user's ``argument`` stands for.

    ``which`` is a predicate on sites, or one or several sites, families or names.
    """
    if is_predicate(which):
        try:
            mask = np.fromiter((bool(which(site)) for site in sites), bool, len(sites))
        except (AttributeError, TypeError) as error:
            raise TypeError(
                f"The predicate given as {argument} failed on a site: {error}. It gets "
                "one Kwant site, which has .family, .tag and .pos."
            ) from error
        if not mask.any():
            raise ValueError(f"The predicate given as {argument} holds for no site.")
        return mask

    families, index = families_of(sites)
    names = sorted({str(family.name) for family in families})
    which = getattr(which, "sublattices", which)  # A lattice stands for all of them.
    if isinstance(which, str | Site) or not isinstance(which, Iterable):
        which = [which]
    chosen = np.zeros(len(families), bool)
    wanted = list(which)
    if wanted and all(isinstance(each, Site) for each in wanted):
        return _mask_of(sites, wanted, argument)
    for each in wanted:
        if not isinstance(each, str | SiteFamily):
            raise TypeError(
                f"{argument} must be site families, their names, a list of sites, or a "
                f"predicate on sites, not {each!r}."
            )
        matches = np.array([stands_for(each, family) for family in families])
        # A thin sample may lack one of a model's families; a name is just wrong.
        if isinstance(each, str) and not matches.any():
            raise ValueError(
                f"{argument} names the family {each!r}, but the system has: "
                f"{listing(names)}.{did_you_mean(each, names)}"
            )
        chosen |= matches
    if not chosen.any():
        raise ValueError(
            f"The system has no site of the families given as {argument} "
            f"({listing(wanted)}). Its families are named: {listing(names)}."
        )
    return chosen[index]


def _mask_of(sites: Sequence[Site], wanted: list[Any], argument: str) -> np.ndarray:
    listed = set(wanted)
    if missing := listed.difference(sites):
        first = next(site for site in wanted if site in missing)
        raise ValueError(
            f"{argument} names {site_name(first)}, which is not in the system."
        )
    return np.fromiter((site in listed for site in sites), bool, len(sites))


def site_indices(system: System, which: Probes, argument: str) -> np.ndarray:
    """Return the indices of some sites, in the given order if they are listed.

    ``which`` is what `select` takes, or a mask, or one or several indices.
    """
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


def interface_sites(device: Device, region: System) -> list[ArrayLike]:
    """Return the indices of the sites that each lead is attached to."""
    if not isinstance(device, kwant.Builder):
        return list(device.lead_interfaces)
    index = {site: i for i, site in enumerate(region.sites)}
    for number, lead in enumerate(device.leads):
        if missing := [site for site in lead.interface if site not in index]:
            raise ValueError(
                f"Lead {number} is attached to {missing[0]}, which is no longer in "
                "the scattering region. Keep the sites next to a lead."
            )
    return [[index[site] for site in lead.interface] for lead in device.leads]


def is_source(thing: object) -> TypeGuard[Source]:
    """Tell a site, a pair ``(site, orbital)`` or a dict by site from a vector."""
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
    """Check the amplitudes that a source gives the orbitals of one site."""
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
    """Return the index of each site, or say why the system may lack one."""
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
