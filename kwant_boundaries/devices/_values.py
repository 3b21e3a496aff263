"""Kwant values that carry edits on top of an original value."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tinyarray as ta

from ..systems._values import Ends, Value, as_matrix, evaluate, parameter_names

_NUMBERS = (float, complex, int)


class Edit:
    """A number for each site or hopping, which depends on the parameters ``names``.

    The first name is that of the strength. An edit is added to on-site values, and
    multiplies hoppings.
    """

    names: tuple[str, ...]
    # Whether the edit goes on into leads made from a periodic builder.
    enters_leads = False

    def __call__(self, *args: Any) -> Any:
        """Return the number, given one or two sites and the parameters."""
        raise NotImplementedError

    def in_bulk(self, ends: Ends, *args: Any) -> np.ndarray:
        """Return the numbers for many sites or hoppings."""
        return np.array([self(*sites, *args) for sites in zip(*ends, strict=True)])


class Edited(Value):
    """The value ``base`` with ``edits``. It is shared by all terms that have both."""

    def __init__(self, arity: int, base: Any, edits: Sequence[Edit]) -> None:
        inherited = parameter_names(base, arity)
        own = [name for edit in edits for name in edit.names]
        super().__init__(arity, list(dict.fromkeys([*inherited, *own])))
        self.base, self.edits = base, tuple(edits)
        self.__name__ = getattr(base, "__name__", self.__name__)
        self._constant = None if callable(base) else _fast(base)
        self._base_args = arity + len(inherited)
        self._places = [
            (edit, [*range(arity), *(arity + self.names.index(n) for n in edit.names)])
            for edit in edits
        ]

    def __call__(self, *args: Any) -> Any:
        value = self._constant
        if value is None:
            value = _fast(self.base(*args[: self._base_args]))
        for edit, places in self._places:
            number = edit(*map(args.__getitem__, places))
            if self.arity == 2:
                value = value * number
            elif type(value) in _NUMBERS:
                value = value + number
            else:
                value = value + number * _identity(len(value))
        return value

    def in_bulk(
        self, ends: Ends, params: Mapping[str, Any], shape: tuple[int, int]
    ) -> np.ndarray:
        blocks = evaluate(self.base, ends, params, shape)
        for edit in self.edits:
            args = [params[name] for name in edit.names]
            numbers = edit.in_bulk(ends, *args)[:, None, None]
            if self.arity == 2:
                blocks = blocks * numbers
            else:
                blocks = blocks + numbers * np.eye(shape[0])
        return blocks

    def in_lead(self) -> Any:
        """Return the value without the edits that belong to a scattering region."""
        kept = [edit for edit in self.edits if edit.enters_leads]
        return Edited(self.arity, self.base, kept) if kept else self.base


def with_edit(value: Any, edit: Edit, arity: int) -> Edited:
    """Add an edit to a value. It replaces an earlier one of the same name."""
    edits: tuple[Edit, ...] = ()
    if isinstance(value, Edited):
        value, edits = value.base, value.edits
    by_name = {each.names[0]: each for each in (*edits, edit)}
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
def _identity(size: int) -> Any:
    return ta.identity(size)
