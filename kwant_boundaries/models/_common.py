"""What the declarations share: spin matrices, lattices, and checked parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..lattices import plain_number

SIGMA_0 = np.eye(2)
SIGMA_X = np.array([[0, 1], [1, 0]])
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.array([[1, 0], [0, -1]])

# The columns that pick the first and the second of two sites or spins.
FIRST, SECOND = np.eye(2)[:, :1], np.eye(2)[:, 1:]

# Lattices whose A motif is a chain of two sites along the last vector.
KAGOME_CHAINS: dict[str, Any] = {"vectors": [(1 / 2, 3**0.5 / 2), (1, 0)]}
PYROCHLORE_CHAINS: dict[str, Any] = {
    "vectors": [(3**0.5 / 2, 0, 1 / 2), (3**0.5 / 6, (2 / 3) ** 0.5, 1 / 2), (0, 0, 1)]
}


def numeric(**params: Any) -> dict[str, Any]:
    """Return the parameters, which must all be finite numbers."""
    for name, value in params.items():
        if not isinstance(number := plain_number(value), int | float | complex):
            raise TypeError(f"The parameter {name} must be a number, not {value!r}.")
        if not np.isfinite(complex(number)):
            raise ValueError(f"The parameter {name} is {value}; it must be finite.")
    return params
