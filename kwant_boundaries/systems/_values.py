"""Kwant value functions that can be evaluated for many sites at once."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from kwant.builder import Site

# One list of sites for on-site terms, two for hoppings.
Ends = tuple[Sequence[Site], ...]


class BlockShapeError(ValueError):
    """The value of the ``index``-th term is not a matrix of the wanted shape."""

    def __init__(self, index: int, value: object) -> None:
        super().__init__(index, value)
        self.index, self.value = index, value


class Value:
    """A picklable value function that takes ``arity`` sites and ``names``.

    Subclasses define ``__call__`` for Kwant, and may speed up `in_bulk`.
    """

    # Whether the value is the same on all sites.
    uniform = False

    def __init__(self, arity: int, names: Sequence[str]) -> None:
        self.arity = arity
        self.names = tuple(names)
        self.__name__ = type(self).__name__

    @property
    def __signature__(self) -> inspect.Signature:
        names = ("_site1", "_site2")[: self.arity] + self.names
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, *args: Any) -> Any:
        raise NotImplementedError

    def in_bulk(
        self, ends: Ends, params: Mapping[str, Any], shape: tuple[int, int]
    ) -> np.ndarray:
        """Return what `evaluate` does."""
        if self.uniform:
            ends = tuple(sites[:1] for sites in ends)
        return _one_by_one(self, ends, params, shape)


class Renamed(Value):
    """A value function whose parameters go by other names."""

    def __init__(self, func: Any, arity: int, names: Sequence[str]) -> None:
        super().__init__(arity, names)
        self.func = func
        self.uniform = isinstance(func, Value) and func.uniform

    def __call__(self, *args: Any) -> Any:
        return self.func(*args)

    def in_bulk(
        self, ends: Ends, params: Mapping[str, Any], shape: tuple[int, int]
    ) -> np.ndarray:
        pairs = zip(parameter_names(self.func, self.arity), self.names, strict=True)
        return evaluate(
            self.func, ends, {old: params[new] for old, new in pairs}, shape
        )


def parameter_names(value: Any, arity: int) -> tuple[str, ...]:
    """Return the parameters that a value takes after its ``arity`` sites."""
    if isinstance(value, Value):
        return value.names
    if not callable(value):
        return ()
    parameters = list(inspect.signature(value).parameters.values())[arity:]
    for each in parameters:
        positional = each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        if not positional or each.default is not each.empty:
            raise ValueError(
                f"The value function {getattr(value, '__name__', value)!r} has the "
                f"argument '{each}'. Kwant takes plain named arguments only: no "
                "defaults, keyword-only arguments, *args or **kwargs."
            )
    return tuple(each.name for each in parameters)


def evaluate(
    value: Any, ends: Ends, params: Mapping[str, Any], shape: tuple[int, int]
) -> np.ndarray:
    """Return a stack of matrices: one per term, or a single one for all terms."""
    if isinstance(value, Value):
        return value.in_bulk(ends, params, shape)
    if callable(value):
        return _one_by_one(value, ends, params, shape)
    return stack([value], shape)


def _one_by_one(
    func: Any, ends: Ends, params: Mapping[str, Any], shape: tuple[int, int]
) -> np.ndarray:
    args = [params[name] for name in parameter_names(func, len(ends))]
    values = (func(*sites, *args) for sites in zip(*ends, strict=True))
    # A function may fill and return the same array each time.
    mutable = np.ndarray, list
    return stack([deepcopy(v) if isinstance(v, mutable) else v for v in values], shape)


def as_matrix(value: Any) -> np.ndarray | None:
    """Read a value as Kwant does, or return None if it is not a numeric matrix."""
    try:
        matrix = np.atleast_2d(np.asarray(value))
    except ValueError:
        return None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        return None
    return matrix.astype(complex)


def stack(values: Sequence[Any], shape: tuple[int, int]) -> np.ndarray:
    """Turn numbers, lists or arrays into a complex stack of matrices of ``shape``."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray([None])
    if (
        array.dtype.kind in "biufc"
        and (1,) * (3 - array.ndim) + array.shape[1:] == shape
    ):
        return array.astype(complex).reshape(-1, *shape)
    result = np.empty((len(values), *shape), complex)
    for index, value in enumerate(values):
        matrix = as_matrix(value)
        if matrix is None or matrix.shape != shape:
            raise BlockShapeError(index, value)
        result[index] = matrix
    return result
