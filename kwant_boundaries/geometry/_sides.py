"""Read and write the name of a side: a word for each open direction."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

#: ``"first"``, ``"last"`` or None for each open direction; a bare word for one.
Side: TypeAlias = str | Sequence[str | None] | np.ndarray

_SIGNS: dict[object, int] = {
    "first": -1,
    "last": 1,
    None: 0,
    "middle": 0,
    "extended": 0,
}


def signs_of(side: object) -> tuple[int, ...] | None:
    """Return -1, 0 or 1 for each word of a side, or None if it is no side."""
    if isinstance(side, np.ndarray):
        side = side.tolist()
    words = side if isinstance(side, list | tuple) else [side]
    if all(isinstance(word, str | None) and word in _SIGNS for word in words):
        return tuple(_SIGNS[word] for word in words)
    return None


def side_name(signs: Iterable[int], neither: str = "middle") -> tuple[str, ...]:
    """Spell a side as results do."""
    return tuple(("first", neither, "last")[sign + 1] for sign in signs)


def find_side(wanted: object, names: Sequence[Hashable]) -> int | None:
    """Return the index of a name, or of another spelling of the same side."""
    if isinstance(wanted, Hashable) and wanted in names:
        return names.index(wanted)
    signs = None if wanted is None else signs_of(wanted)
    same = (n for n in names if n is not None and signs_of(n) == signs)
    return None if signs is None else next(map(names.index, same), None)
