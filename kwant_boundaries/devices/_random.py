"""Random numbers that depend only on a site, a seed and what they are for.

Nothing here has a state or uses `hash`, so the numbers are the same in any process
and in any order of evaluation. Changing this file changes users' samples.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import tinyarray as ta
from kwant.builder import Site

from .._checks import whole
from ..systems import Sublattice

_Keys = TypeVar("_Keys", int, np.ndarray)
_MASK = 2**64 - 1


class SiteKeys(dict[Site, int]):
    """A cache of a 64-bit digest for each site."""

    def __missing__(self, site: Site) -> int:
        family, tag = site
        if isinstance(family, Sublattice) and family.alias is not None:
            family, tag = family.alias.family, family.alias.tag + tag
        if isinstance(tag, ta.ndarray_int):
            tag = tuple(tag)
        key = self[site] = _digest(f"{family.canonical_repr} {tag!r}")
        return key

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def of(self, sites: Sequence[Site]) -> np.ndarray:
        """Return the keys of many sites."""
        return np.fromiter(map(self.__getitem__, sites), np.uint64, len(sites))


def uniform(keys: _Keys, purpose: str, seed: int | str) -> Any:
    """Map a key, or an array of keys, to numbers that are uniform in [0, 1).

    This is the output function of SplitMix64. Python's integers and NumPy's
    unsigned ones give the same bits.
    """
    label = (
        seed
        if isinstance(seed, str) or type(seed) is int
        else whole(seed + 0 if isinstance(seed, bool) else seed)
    )
    if label is None:
        raise TypeError(f"The seed must be an integer or a string, not {seed!r}.")
    x = keys ^ _salt(purpose, label)
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    x = (x ^ x >> 27) * 0x94D049BB133111EB & _MASK
    return ((x ^ x >> 31) >> 11) * 2.0**-53


def pair_key(first: _Keys, second: _Keys) -> _Keys:
    """Return the key of a hopping, which is the same in both directions."""
    return (first + second) & _MASK


@functools.lru_cache(maxsize=64)
def _salt(purpose: str, seed: int | str) -> int:
    return _digest(
        f"{purpose} '{seed}'" if isinstance(seed, str) else f"{purpose} {seed}"
    )


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
