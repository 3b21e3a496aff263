"""Kwant values that carry edits on top of an original value."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import tinyarray as ta
from numpy.typing import ArrayLike

from .._types import KwantValue, Params
from ._values import (
    Ends,
    Renamed,
    Value,
    adopted,
    as_matrix,
    evaluate,
    is_foreign,
    parameter_names,
)

_NUMBERS = (float, complex, int)


class Edit:
    """A number for each site or hopping, which depends on the parameters ``names``.

    The first name is that of the strength. An edit is added to on-site values, and
    multiplies hoppings.
    """

    names: tuple[str, ...]
    # What the number multiplies on a site, if that is not the identity.
    matrix: ArrayLike | None = None
    # For the phases of a magnetic field, the matrix that takes a position to A.
    gauge: Any = None
    # False for loss, which is the same for electrons and holes.
    is_energy = True
    is_disorder = False

    @property
    def enters_leads(self) -> bool:
        """Whether the edit goes on into leads made from a periodic builder."""
        return self.gauge is not None

    @property
    def is_foreign(self) -> bool:
        """Whether the edit runs a function of the user's."""
        return False

    def renamed(self, new: Mapping[str, str]) -> Self:
        """Return the same edit with other names for its parameters."""
        other = copy.copy(self)
        other.names = tuple(new[name] for name in self.names)
        return other

    def times(self, matrix: ArrayLike | None) -> Self:
        """Set the matrix, unless it is None, and return the edit."""
        if matrix is not None:
            self.matrix = matrix
        return self

    def beside(self, others: Sequence[Edit]) -> Edit:
        """Return the edit to put on a value that has ``others`` already."""
        return self

    def __call__(self, *args: Any) -> Any:
        """Return the number, given one or two sites and the parameters."""
        raise NotImplementedError

    def in_bulk(self, ends: Ends, *args: Any) -> np.ndarray:
        """Return the numbers for many sites or hoppings."""
        return np.array([self(*sites, *args) for sites in zip(*ends, strict=True)])


class Edited(Value):
    """The value ``base`` with ``edits``. It is shared by all terms that have both."""

    def __init__(self, arity: int, base: KwantValue, edits: Sequence[Edit]) -> None:
        inherited = parameter_names(base, arity)
        own = [name for edit in edits for name in edit.names]
        super().__init__(arity, list(dict.fromkeys([*inherited, *own])))
        self.base: Any = base
        self.edits = tuple(edits)
        self.__name__ = getattr(base, "__name__", self.__name__)
        self._constant = None if callable(base) else _fast(base)
        self._base_args = arity + len(inherited)
        self._places = [
            (edit, [*range(arity), *(arity + self.names.index(n) for n in edit.names)])
            for edit in edits
        ]

    @property
    def is_foreign(self) -> bool:
        return is_foreign(self.base) or any(edit.is_foreign for edit in self.edits)

    def __call__(self, *args: Any) -> Any:
        value = self._constant
        if value is None:
            value = _fast(self.base(*args[: self._base_args]))
        for edit, places in self._places:
            number = edit(*map(args.__getitem__, places))
            if self.arity == 2:
                value = value * number
            elif edit.matrix is not None:
                value = value + number * edit.matrix
            elif type(value) in _NUMBERS:
                value = value + number
            else:
                value = value + number * _identity(len(value))
        return value

    def in_bulk(self, ends: Ends, params: Params, shape: tuple[int, int]) -> np.ndarray:
        base = self.base if self._constant is None else self._constant
        blocks = evaluate(base, ends, params, shape)
        for edit in self.edits:
            args = [params[name] for name in edit.names]
            numbers = edit.in_bulk(ends, *args)[:, None, None]
            if self.arity == 2:
                blocks = blocks * numbers
            else:
                matrix = np.eye(shape[0]) if edit.matrix is None else edit.matrix
                blocks = blocks + numbers * np.asarray(matrix)
        return blocks


def flattened(value: KwantValue, arity: int) -> KwantValue:
    """Bring the edits of a value that went through ``substituted`` back on top."""
    value = adopted(value, arity)
    if not isinstance(value, Renamed):
        return value
    inner = flattened(value.func, arity)
    if not isinstance(inner, Edited):
        return value
    edits = [edit.renamed(value.renaming) for edit in inner.edits]
    return Edited(arity, value.around(inner.base), edits)


def with_edit(value: KwantValue, edit: Edit, arity: int) -> Edited:
    """Add an edit to a value. It replaces an earlier one of the same name."""
    edits: tuple[Edit, ...] = ()
    value = flattened(value, arity)
    if isinstance(value, Edited):
        edits, value = value.edits, value.base
    by_name = {each.names[0]: each for each in (*edits, edit.beside(edits))}
    # Sorted, so that not even rounding depends on the order of the user's calls.
    return Edited(arity, value, [by_name[name] for name in sorted(by_name)])


def _fast(value: Any) -> Any:
    """Return a value as a Python number or a tinyarray, in double precision."""
    if type(value) in _NUMBERS:
        return value
    if type(value) in (ta.ndarray_float, ta.ndarray_complex) and value.ndim == 2:
        return value
    if isinstance(value, np.number):
        return value.item()
    matrix = as_matrix(value)
    if matrix is None:
        raise ValueError(f"A value must be a number or a matrix, not {value!r}.")
    return ta.array(matrix)


@functools.cache
def _identity(size: int) -> ta.ndarray_float:
    return ta.identity(size)
