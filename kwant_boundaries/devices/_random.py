"""Random numbers that depend only on a site, a seed and what they are for.

Nothing here has a state or uses `hash`, so the numbers are the same in any process
and in any order of evaluation. Changing this file changes users' samples.
"""

from __future__ import annotations

import functools
import hashlib
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import tinyarray as ta
from kwant.builder import Site

_MASK = 2**64 - 1


class SiteKeys(dict[Site, int]):
    """A cache of a 64-bit digest for each site."""

    def __missing__(self, site: Site) -> int:
        family, tag = site
        if isinstance(tag, ta.ndarray_int):
            tag = tuple(tag)
        key = self[site] = _digest(f"{family.canonical_repr} {tag!r}")
        return key

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def of(self, sites: Sequence[Site]) -> np.ndarray:
        """Return the keys of many sites."""
        return np.fromiter(map(self.__getitem__, sites), np.uint64, len(sites))


def uniform(keys: Any, purpose: str, seed: Any) -> Any:
    """Map a key, or an array of keys, to numbers that are uniform in [0, 1).

    This is the output function of SplitMix64. Python's integers and NumPy's
    unsigned ones give the same bits.
    """
    try:
        x = keys ^ _salt(purpose, seed)
    except TypeError:
        raise TypeError(
            f"The seed must be an integer or a string, not {seed!r}."
        ) from None
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    x = (x ^ x >> 27) * 0x94D049BB133111EB & _MASK
    return ((x ^ x >> 31) >> 11) * 2.0**-53


def pair_key(first: Any, second: Any) -> Any:
    """Return the key of a hopping, which is the same in both directions."""
    return (first + second) & _MASK


@functools.lru_cache(maxsize=64)
def _salt(purpose: str, seed: Any) -> int:
    if isinstance(seed, str):
        return _digest(f"{purpose} '{seed}'")
    # Sweeps turn integers into floats.
    if not isinstance(seed, numbers.Real) or seed % 1:
        raise TypeError
    return _digest(f"{purpose} {int(seed)}")  # type: ignore[call-overload]


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
