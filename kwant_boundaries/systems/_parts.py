"""Find the edits in a value, through our wrappers and through Kwant's."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from types import FunctionType
from typing import Any, NamedTuple

from kwant.builder import HermConjOfFunc
from numpy.typing import ArrayLike

from .._types import KwantValue, Params
from ._edits import Edit, Edited, flattened
from ._values import Value, Wrapper, adopted, parameter_names


class Part(NamedTuple):
    """An on-site value or a hopping as the user gave it, and the edits on it.

    ``names`` are the parameters of ``base``. They and those of the edits go by the
    names that the system takes. `kwant.wraparound` sums several parts into one value.
    """

    arity: int
    base: KwantValue
    names: tuple[str, ...]
    edits: tuple[Edit, ...] = ()
    is_wrapped_around: bool = False


def parts(value: KwantValue, arity: int) -> Iterator[Part]:
    """Take a value apart."""
    value = adopted(value, arity)
    if isinstance(value, HermConjOfFunc):
        yield from parts(value.function, arity)
    elif isinstance(value, Edited):
        for part in parts(value.base, arity):
            own = value.edits if part.arity == arity else ()
            yield part._replace(edits=part.edits + own)
    elif isinstance(value, Wrapper):
        new = value.renaming
        for part in parts(value.func, arity):
            yield part._replace(
                names=tuple(new[name] for name in part.names),
                edits=tuple(edit.renamed(new) for edit in part.edits),
            )
    elif isinstance(value, _Pinned):
        for part in parts(value.func, arity):
            yield part._replace(edits=tuple(e for e in part.edits if e.enters_leads))
    elif enclosed := _enclosed(value, arity):
        for inner in enclosed:
            yield from (p._replace(is_wrapped_around=True) for p in parts(*inner))
    else:
        yield Part(arity, value, parameter_names(value, arity))


def _enclosed(value: KwantValue, arity: int) -> list[tuple[KwantValue, int]]:
    """Return the values and arities inside a function that wraparound has made."""
    if not isinstance(value, FunctionType) or value.__module__ != "kwant.wraparound":
        return []
    inside = inspect.getclosurevars(value).nonlocals
    if "val" in inside:
        return [(inside["val"], 2 if "elem" in inside else 1)]
    return [(each, arity) for each, _ in inside.get("val_selection_pairs", ())]


def in_lead(value: KwantValue, arity: int) -> KwantValue:
    """Return a value without the edits that belong to a scattering region."""
    if not callable(value):
        return value
    found = list(parts(value, arity))
    edits = [edit for part in found for edit in part.edits]
    if all(edit.enters_leads for edit in edits):
        return value
    value = flattened(value, arity)
    if isinstance(value, Edited):
        base = in_lead(value.base, arity)
        kept = [edit for edit in value.edits if edit.enters_leads]
        return Edited(arity, base, kept) if kept else base
    if isinstance(value, Wrapper):
        return value.around(in_lead(value.func, arity))
    # Kwant's closures cannot be rebuilt, but an edit of zero strength does nothing.
    local = {name for edit in edits if not edit.enters_leads for name in edit.names}
    needed = {name for part in found for name in part.names}
    return _Pinned(value, arity, dict.fromkeys(sorted(local - needed), 0))


class _Pinned(Value):
    """A value function with some of its parameters fixed."""

    def __init__(self, func: Any, arity: int, fixed: Params) -> None:
        self.func, self.fixed, self.inner = func, fixed, parameter_names(func, arity)
        super().__init__(arity, [name for name in self.inner if name not in fixed])

    def __call__(self, *args: Any) -> ArrayLike:
        params = dict(zip(self.names, args[self.arity :], strict=True), **self.fixed)
        return self.func(*args[: self.arity], *map(params.__getitem__, self.inner))
