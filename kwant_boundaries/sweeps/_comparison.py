"""Compare the points, results and identity in a checkpoint with those of a sweep.

The identity of a sweep is a dict of the values by which its function is recognized.
Nested values are taken apart into their `leaves`, which are compared one by one, so
that a message can name the one that differs.
"""

import dataclasses
import re
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from ..results import Parameters, decode, encode, encode_plain, fields_of
from ._errors import brief
from ._fingerprint import fingerprint

# Two machines round the same computation differently by up to this much, relative to
# the largest entry of an array.
_BETWEEN_MACHINES = 1e-12
# What `storable` puts in place of an object.
DIGEST = re.compile(r"<\w+ [0-9a-f]{32}>")
# The entries of a function's identity that describe code. The others are values.
CODE = {"source", "compiled code", "code without source"}
_INEXACT = float, complex, np.inexact, np.ndarray


def canonical(value: object) -> str:
    """Return a text that only equal values share. NumPy's scalars count as Python's."""
    if type(value) is dict:
        return f"{{{','.join(sorted(map(canonical, value.items())))}}}"
    if isinstance(value, list | tuple):
        return f"{type(value).__name__}({','.join(map(canonical, value))})"
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return repr(encode_plain(value))


def storable(value: object) -> Any:
    """Copy a point or an identity, with a digest in place of each object in it."""
    if type(value) is dict:
        return {storable(key): storable(item) for key, item in value.items()}
    if type(value) is list or type(value) is tuple:
        return type(value)(storable(item) for item in value)
    try:
        return decode(encode_plain(value))
    except TypeError:
        is_ours = type(value).__module__.startswith("kwant_boundaries")
        return f"<{'object' if is_ours else type(value).__name__} {fingerprint(value)}>"


def as_stored(result: object) -> Any:
    """Return a result as it would come back from a checkpoint."""
    try:
        return decode(encode(result))
    except TypeError:
        return storable(result)


def leaves(value: Any, name: str = "", rounded: bool = True) -> dict[str, object]:
    """Return the values inside containers, by the expression that leads to each.

    If `rounded`, floats and lists of floats become arrays, which may be rounded.
    """
    if dataclasses.is_dataclass(value):
        value = fields_of(value)
    if type(value) is Parameters:  # Of an object, a file may have only a text.
        value = {n: v for n, v in value.items() if isinstance(v, Number | np.ndarray)}
    is_row = type(value) is list and all(isinstance(item, float) for item in value)
    if rounded and (is_row or isinstance(value, _INEXACT)):
        return {name: np.asarray(value)}
    if not isinstance(value, dict | list | tuple) or not value:
        return {name: value.item() if isinstance(value, np.generic) else value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    parts = (leaves(item, f"{name}[{key!r}]", rounded) for key, item in items)
    return {path: leaf for part in parts for path, leaf in part.items()}


def unequal(old: object, new: object, loosely: bool = False) -> set[str]:
    """Name the leaves that differ: beyond rounding, or in half of their digits."""
    was, now = leaves(old), leaves(new)
    return {
        n for n in was | now if not _same(was.get(n, ...), now.get(n, ...), loosely)
    }


def differences(
    old: Mapping[str, object], new: Mapping[str, object], kind: str | None
) -> dict[str, str]:
    """Describe each leaf in which two identities of one `kind` differ."""
    if kind == "function":
        names = {name for name in {*old, *new} if old.get(name) != new.get(name)}
        # The code is the same if its source is, or if its compiled form is. The first
        # changes with an edit since the import, and the second with Python's version.
        names -= {"compiled code"} if "compiled code" in names else CODE
        return {name: f"its {name} has changed" for name in sorted(names)}
    if kind == "system" and not (old.get("Hamiltonian") and new.get("Hamiltonian")):
        # One of them could not evaluate H away from the points of its sweep.
        old, new = ({**each, "Hamiltonian": None} for each in (old, new))
    was, now = (leaves(each, "identity", kind == "system") for each in (old, new))
    found = {}
    for name in was | now:
        if name not in was or name not in now:
            where = "checkpoint" if name in was else "new sweep"
            found[name] = f"only the {where} has {name}"
        elif not _same(a := was[name], b := now[name]):
            found[name] = f"{name} was {brief(a, 100)} and is now {brief(b, 100)}"
    return found


def _same(old: object, new: object, loosely: bool = False) -> bool:
    if not (isinstance(old, np.ndarray) or isinstance(new, np.ndarray)):
        return old == new or repr(old) == repr(new)  # NaN is the same as NaN.
    was, now = np.asarray(old), np.asarray(new)
    if was.shape != now.shape or not {was.dtype.kind, now.dtype.kind} <= {*"fc"}:
        return was.tolist() == now.tolist()
    rtol = np.finfo(was.dtype).resolution ** 0.5 if loosely else 0
    atol = _BETWEEN_MACHINES * np.abs(was[np.isfinite(was)]).max(initial=0)
    return np.allclose(was, now, rtol=rtol, atol=atol, equal_nan=True)
