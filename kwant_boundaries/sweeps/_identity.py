"""Compare what a checkpoint has stored with what a sweep has now."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._codec import decode, encode
from ._errors import brief
from ._fingerprint import fingerprint

# Relative to an array's largest entry, what rounding may do between two machines.
TOLERANCE = 1e-12
# What `storable` puts in place of an object.
DIGEST = re.compile(r"<\w+ [0-9a-f]{32}>")
# The entries of a function's identity that describe code. The others are values.
CODE = {"source", "compiled code", "code without source"}
_INEXACT = float, complex, np.inexact, np.ndarray


def storable(value: object) -> Any:
    """Copy `value`, putting a digest in place of each part that cannot be stored."""
    if type(value) is dict:
        return {storable(key): storable(item) for key, item in value.items()}
    if type(value) is list or type(value) is tuple:
        return type(value)(storable(item) for item in value)
    try:
        return decode(encode(value))
    except TypeError:
        is_ours = type(value).__module__.startswith("kwant_boundaries")
        return f"<{'object' if is_ours else type(value).__name__} {fingerprint(value)}>"


def leaves(value: Any, name: str = "", rounded: bool = True) -> dict[str, object]:
    """Return the values inside containers, by the expression that leads to each.

    If `rounded`, floats and lists of floats become arrays, which may be rounded.
    """
    kind = type(value)
    is_row = kind is list and all(isinstance(item, float) for item in value)
    if rounded and (is_row or isinstance(value, _INEXACT)):
        return {name: np.asarray(value)}
    if kind not in (dict, list, tuple) or not value:
        return {name: value.item() if isinstance(value, np.generic) else value}
    items = value.items() if kind is dict else enumerate(value)
    parts = (leaves(item, f"{name}[{key!r}]", rounded) for key, item in items)
    return {path: leaf for part in parts for path, leaf in part.items()}


def unequal(old: object, new: object, loosely: bool = False) -> set[str]:
    """Return the leaves that differ: beyond rounding, or in half of their digits."""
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
        # Either proves that the code is the same: the layout of a file changes the
        # one, and an edit since its import the other.
        names -= {"compiled code"} if "compiled code" in names else CODE
        return {name: f"its {name} has changed" for name in sorted(names)}
    if kind == "system" and not (old.get("Hamiltonian") and new.get("Hamiltonian")):
        # It could not be evaluated away from the points.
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
    atol = TOLERANCE * np.abs(was[np.isfinite(was)]).max(initial=0)
    return np.allclose(was, now, rtol=rtol, atol=atol, equal_nan=True)
