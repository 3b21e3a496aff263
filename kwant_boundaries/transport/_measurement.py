"""An array of results that knows what it was measured against."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, SupportsIndex

import numpy as np


class Measurement(np.ndarray):
    """The array that a call with ``over`` or a ``temperature`` returns.

    `plot` draws it. Whatever is computed or sliced from it is a plain array.

    Attributes
    ----------
    quantity
        Its name, such as ``"conductance"``.
    over, temperature, energies
        The arguments, in the order of their axes. ``over`` may be None, and a single
        number has no axis.
    error
        An estimate of the error of the thermal integral, in the shape of the array.
    """

    # A copy or a view does not inherit them, since its axes may be others.
    quantity: str | None = None
    over: tuple[str, np.ndarray] | None = None
    temperature: np.ndarray
    energies: np.ndarray
    error: np.ndarray

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: np.ndarray, *_: object) -> Any:  # type: ignore[override]
        return np.asarray(array)[()]

    def __reduce_ex__(
        self, protocol: SupportsIndex
    ) -> tuple[Callable[..., Measurement], tuple[object, ...]]:
        return labelled, (np.asarray(self), vars(self))


def labelled(values: np.ndarray, attributes: dict[str, object]) -> Measurement:
    """Return a view of ``values`` that has these attributes."""
    result = values.view(Measurement)
    vars(result).update(attributes)
    return result


def describe_axes(over: tuple[str, np.ndarray] | None, temperature: np.ndarray) -> str:
    """Count the values on the axes before the energies, for a ``repr``."""
    text = f"{len(over[1])} values of {over[0]} × " if over else ""
    return text + f"{np.size(temperature)} temperatures × " * np.ndim(temperature)
