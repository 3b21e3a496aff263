"""An array of results that knows what it was measured against."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, SupportsIndex

import numpy as np


class Measurement(np.ndarray):
    """The array that a call with ``over``, a ``temperature`` or loss returns.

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
    absorbed
        The current that is absorbed of what the source brings in, where each channel
        brings 1. It is negative with gain. A conductance matrix has one for each
        column. With ``check_hermiticity=False`` a single number has it too.
    """

    # A copy or a view does not inherit them, since its axes may be others.
    quantity: str | None = None
    over: tuple[str, np.ndarray] | None = None
    temperature: np.ndarray
    energies: np.ndarray
    error: np.ndarray
    absorbed: np.ndarray

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: np.ndarray, *_: object) -> Any:  # type: ignore[override]
        return np.asarray(array)[()]

    def __reduce_ex__(
        self, protocol: SupportsIndex
    ) -> tuple[Callable[..., Measurement], tuple[object, ...]]:
        return labelled, (np.asarray(self), vars(self))


class Number(np.float64):
    """A single result, which also tells what was ``absorbed``."""

    absorbed: float

    def __repr__(self) -> str:
        return repr(np.float64(self))

    def __reduce__(self) -> tuple[type[Number], tuple[float], dict[str, float]]:
        return Number, (float(self),), vars(self)

    def __setstate__(self, state: dict[str, float]) -> None:  # type: ignore[override]
        vars(self).update(state)


def labelled(values: np.ndarray, attributes: dict[str, object]) -> Measurement:
    """Return a view of ``values`` that has these attributes."""
    result = values.view(Measurement)
    vars(result).update(attributes)
    return result


def describe_axes(over: tuple[str, np.ndarray] | None, temperature: np.ndarray) -> str:
    """Count the values on the axes before the energies, for a ``repr``."""
    text = f"{len(over[1])} values of {over[0]} × " if over else ""
    return text + f"{np.size(temperature)} temperatures × " * np.ndim(temperature)
