"""The record that a result keeps of its parameters.

In Kwant a parameter may be anything: a number, a namespace that a loop goes on to
change, or a lambda. The record is a copy, all the way down. When it goes into a pickle
or a file, only those parts that cannot follow are replaced, each by a stand-in.
"""

from __future__ import annotations

import copy
import dataclasses
import pickle
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import ModuleType, SimpleNamespace
from typing import Any

from kwant.builder import Site, SiteFamily

from .._types import Params

# The text of a value is cut to this many characters.
_LONGEST_TEXT = 200


def recorded(params: Params | None, *swept: str | None) -> Params:
    """Return the ``params`` for a result: a copy, less those that were ``swept``."""
    return Parameters(
        (name, snapshot(value))
        for name, value in (params or {}).items()
        if name not in swept
    )


class Parameters(dict[str, Any]):
    """The ``params`` of a result, which never keep it from being pickled or stored."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, ({n: portable(v, _is_picklable) for n, v in self.items()},)

    def __copy__(self) -> Parameters:
        return Parameters(self)

    def __deepcopy__(self, memo: dict[int, Any] | None) -> Params:
        return recorded(self)


def snapshot(value: object) -> Any:
    """Return a copy that later changes do not reach. Code is not copied."""

    def copied(part: Any) -> Any:
        kind = type(part)
        # Keys, the members of sets and sites never change, and there may be very many.
        if kind is dict:
            return {key: copied(item) for key, item in part.items()}
        if kind in (list, tuple, set):
            return kind(part if kind is set else map(copied, part))
        if kind is SimpleNamespace:
            return SimpleNamespace(**copied(vars(part)))
        # The copy of an open file would close it when it is freed.
        if not (isinstance(part, Site | SiteFamily) or hasattr(kind, "__del__")):
            # What holds a lock or a module has only a shallow copy.
            for duplicate in copy.deepcopy, copy.copy:
                with suppress(Exception):
                    return duplicate(part)
        return part

    try:
        return copied(value)
    except RecursionError:  # It contains itself.
        return copy.copy(value)


def description(value: object) -> str:
    """Return a short text for a value, without its address in this process."""
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 3]}..."


def portable(
    value: object,
    can_go: Callable[[object], bool],
    as_text: Callable[[object], str] = description,
) -> object:
    """Return a value with a stand-in for each of its parts that cannot go elsewhere.

    An object that is only its attributes becomes a namespace, and anything else a text.
    """

    def stand_in(part: Any) -> Any:
        if can_go(part):
            return part
        if isinstance(part, Mapping):
            return {stand_in(key): stand_in(item) for key, item in part.items()}
        if type(part) in (list, tuple):
            return type(part)(map(stand_in, part))
        if attributes := _attributes(part):
            return SimpleNamespace(**stand_in(attributes))
        return as_text(part)

    try:
        return stand_in(value)
    except (RecursionError, TypeError):  # It contains itself, or a key has no stand-in.
        return as_text(value)


def _attributes(thing: Any) -> dict[str, Any]:
    """Return the attributes of an object, if they are all that there is to it."""
    if isinstance(thing, type | ModuleType):
        return {}
    if dataclasses.is_dataclass(thing):
        return {f.name: getattr(thing, f.name, None) for f in dataclasses.fields(thing)}
    if hasattr(type(thing), "_asdict"):  # A named tuple.
        return thing._asdict()
    found = getattr(thing, "__dict__", {})
    is_opaque = callable(thing) or any(name.startswith("_") for name in found)
    return {} if is_opaque else found


def _is_picklable(value: object) -> bool:
    # A function or a class of the user's script is pickled by its name alone, which
    # another program cannot look up.
    with suppress(Exception):
        pickle.dumps(value)
        return getattr(value, "__module__", None) != "__main__"
    return False
