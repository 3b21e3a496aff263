"""The two lattices of the paper, as lists of couplings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._blocks import Block
from ._templates import Coupling, along, check_dimension, links

Declaration = tuple[dict[str, Sequence[float]], list[Coupling]]


def box_lattice(
    h_A: Block,
    h_plus: Block | Sequence[Block],
    h_minus: Block | Sequence[Block],
    h_B: Block | Sequence[Block],
    bonds: Mapping[tuple[str, str, Any], Block] | None,
) -> Declaration:
    """Declare a lattice with one B family per open direction."""
    h_plus, h_minus = _per_direction(h_plus), _per_direction(h_minus)
    codim = len(h_plus)
    check_dimension("h_plus", codim)
    h_B = [None] * codim if h_B is None else _per_direction(h_B)
    if not 0 < codim == len(h_minus) == len(h_B):
        raise ValueError(
            "h_plus, h_minus and h_B must each list one block per open direction, "
            f"but they list {len(h_plus)}, {len(h_minus)} and {len(h_B)}."
        )
    here = (0,) * codim
    places: dict[str, Sequence[float]] = {"A": here}
    couplings = [Coupling("h_A", "A", "A", here, h_A)]
    for axis in range(codim):
        name = "B" + "'" * axis
        places[name] = along(axis, codim, 0.5)
        couplings.append(Coupling(f"h_B of {name}", name, name, here, h_B[axis]))
        couplings += links(name, axis, codim, h_plus[axis], h_minus[axis])
    for key, block in (bonds or {}).items():
        step = np.atleast_1d(key[2] if len(key) == 3 else None)
        if step.shape != (codim,) or step.dtype.kind != "i" or "A" in key[:2]:
            raise ValueError(
                f"The key {key!r} of bonds must hold the names of two B families and "
                f"a step of {codim} integer(s) along the open directions."
            )
        label = f"bonds[{key!r}]"
        couplings.append(Coupling(label, key[0], key[1], tuple(step.tolist()), block))
    return places, couplings


def mirror_lattice(
    first: Sequence[Block], second: Sequence[Block], s_A: Block, s_B: Block
) -> Declaration:
    """Declare a stack of two alternating layers, from the blocks of `from_layers`."""
    here, left, below = (0, 0), (-1, 0), (0, -1)
    places: dict[str, Sequence[float]] = {
        "A": here,
        "B": (0.5, 0),
        "B'I": (0, 0.5),
        "B'II": (0.5, 0.5),
    }
    table = [
        ("h_A", "A", "A", here),
        ("h_B", "B", "B", here),
        ("h_plus", "A", "B", here),
        ("h_minus", "A", "B", left),
        ("h_I", "B'I", "B'I", here),
        ("h_II", "B'II", "B'II", here),
        ("g_plus", "B'I", "B'II", here),
        ("g_minus", "B'I", "B'II", left),
        ("s_A", "A", "B'I", here),
        ("s_A", "A", "B'I", below),
        ("s_B", "B", "B'II", here),
        ("s_B", "B", "B'II", below),
    ]
    blocks = [*first, *second, s_A, s_A, s_B, s_B]
    return places, [
        Coupling(*row, block) for row, block in zip(table, blocks, strict=True)
    ]


def _per_direction(blocks: Any) -> list[Block]:
    """Only a list or a tuple runs over directions; anything else is one block."""
    if not isinstance(blocks, list | tuple):
        return [blocks]
    if len(blocks) > 1 and all(
        isinstance(row, list | tuple)
        and len(row) == len(blocks)
        and np.isscalar(row[0])
        for row in blocks
    ):
        raise ValueError(
            f"{blocks!r} could be one matrix, or one block per open direction. Wrap "
            "the matrix, or each of the blocks, in np.array."
        )
    return list(blocks)
