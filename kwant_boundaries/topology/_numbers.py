"""Results that are plain numbers to the user, but remember what `plot` needs."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._numerics import PHASE_ACCURACY


class Components(np.ndarray):
    """An array with an entry for each running direction.

    Whatever is computed from it is an ordinary array.

    Attributes
    ----------
    axes
        The index of the lattice vector of each entry.
    """

    axes: tuple[int, ...]

    def __new__(cls, values: ArrayLike, attributes: dict[str, Any]) -> Self:
        result = np.array(values, float).view(cls)
        vars(result).update(attributes)
        return result

    @property
    def values(self) -> np.ndarray:
        """The entries, as an ordinary array."""
        return np.asarray(self)

    def __array_finalize__(self, source: object) -> None:
        vars(self).update(getattr(source, "__dict__", {}))

    def __array_wrap__(self, array: Any, *context: Any, **options: Any) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        return self.values[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values, vars(self))

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({(self.values.round(6) + 0.0).tolist()})"


class Values:
    """A result that NumPy reads as its ``values``."""

    values: np.ndarray

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        return np.array(self.values, dtype)


def within_a_cell(centers: ArrayLike) -> np.ndarray:
    """Bring centres into ``(-1/2, 1/2]``, where 0 and 1/2 should not flicker."""
    centers = 0.5 - (0.5 - np.asarray(centers)) % 1
    centers = np.where(np.abs(centers) > 0.5 - 10 * PHASE_ACCURACY, 0.5, centers)
    return np.where(np.abs(centers) < PHASE_ACCURACY, 0.0, centers)
