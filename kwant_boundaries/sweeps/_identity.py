"""Compare what a checkpoint has stored with what a sweep has now."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ._codec import decode, encode
from ._errors import brief
from ._fingerprint import fingerprint

# Relative to an array's largest entry, what rounding may do between two machines.
TOLERANCE = 1e-12
_INEXACT = float, complex, np.inexact, np.ndarray
_DIGEST = re.compile(r"<\w+ [0-9a-f]{32}>")


def storable(value: Any) -> Any:
    """Copy `value`, putting a digest in place of each part that cannot be stored."""
    if type(value) is dict:
        return {storable(key): storable(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(storable(item) for item in value)
    try:
        return decode(encode(value))
    except TypeError:
        is_ours = type(value).__module__.startswith("kwant_boundaries")
        return f"<{'object' if is_ours else type(value).__name__} {fingerprint(value)}>"


def blurred(value: Any) -> Any:
    """Copy a storable value, with all its digests made equal."""
    if type(value) is dict:
        return {key: blurred(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(blurred, value))
    return "<object>" if type(value) is str and _DIGEST.fullmatch(value) else value


def differences(
    old: dict[Any, Any], new: dict[Any, Any], kind: str | None, ignored: Collection[str]
) -> dict[Any, str]:
    """Describe each entry in which two identities of one `kind` differ."""
    found = {}
    for key in old | new:
        was, now = ({key: each[key]} if key in each else {} for each in (old, new))
        reason = difference(was, now, "identity", rounded=kind == "system")
        if reason and key not in ignored:
            found[key] = f"its {key} has changed" if kind == "function" else reason
    if kind == "system" and not (old.get("Hamiltonian") and new.get("Hamiltonian")):
        found.pop(
            "Hamiltonian", None
        )  # It could not be evaluated away from the points.
    # Either proves that the code is the same: the layout of a file changes the one,
    # and an edit since its import the other.
    if kind == "function" and not {"source", "compiled code"} <= found.keys():
        found.pop("source", None)
        if not new.get("source is missing"):
            found.pop("compiled code", None)
    return found


def difference(old: Any, new: Any, name: str, rounded: bool = False) -> str | None:
    """Describe the first difference between two storable values, if there is one.

    Float arrays may differ by rounding, and so may single floats if `rounded`.
    """
    old, new = (x.item() if isinstance(x, np.generic) else x for x in (old, new))
    if type(old) is type(new) is dict:
        for key in old.keys() ^ new.keys():
            where = "checkpoint" if key in old else "new sweep"
            return f"only the {where} has {name}[{key!r}]"
        keys: Any = old
    elif type(old) is type(new) and type(old) in (list, tuple):
        if len(old) != len(new):
            return f"the length of {name} was {len(old)} and is now {len(new)}"
        keys = range(len(old))
    elif _same(old, new, rounded):
        return None
    elif isinstance(old, np.ndarray) or blurred(old) != old:
        return f"{name} has changed"
    else:
        return f"{name} was {brief(old, 100)} and is now {brief(new, 100)}"
    found = (difference(old[k], new[k], f"{name}[{k!r}]", rounded) for k in keys)
    return next(filter(None, found), None)


def _same(old: Any, new: Any, rounded: bool) -> bool:
    kinds = {type(old), type(new)}
    if kinds == {np.ndarray} or (rounded and kinds <= {float, complex}):
        return _close(np.asarray(old), np.asarray(new), 0)
    if len(kinds) > 1 and not kinds <= {int, float, complex}:
        return False
    return bool(old == new) or repr(old) == repr(new)  # NaN is the same as NaN.


def _close(old: np.ndarray, new: np.ndarray, rtol: float) -> bool:
    kinds = {old.dtype.kind, new.dtype.kind}
    if old.shape != new.shape or not kinds <= {"f", "c"}:
        return len(kinds) == 1 and np.array_equal(old, new)
    atol = TOLERANCE * np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(old, new, rtol=rtol, atol=atol, equal_nan=True)


def agree(old: Any, new: Any) -> bool:
    """Tell whether two results are equal in the first half of their digits."""
    if type(old) is type(new) is dict:
        return old.keys() == new.keys() and all(agree(old[k], new[k]) for k in old)
    if type(old) is type(new) and type(old) in (list, tuple):
        if type(old) is tuple or not all(isinstance(x, float) for x in old + new):
            return len(old) == len(new) and all(map(agree, old, new))
    elif not (isinstance(old, _INEXACT) and isinstance(new, _INEXACT)):
        return difference(old, new, "") is None
    old, new = np.asarray(old), np.asarray(new)
    precision = np.finfo(old.dtype if old.dtype.kind in "fc" else float)
    return _close(old, new, precision.resolution**0.5)


def has_changed(stored: Any, first: Any, second: Any) -> bool:
    """Tell whether two fresh results agree with each other, but not with `stored`."""
    if agree(first, second):
        return not agree(stored, first)
    # A result may be random in part only, like a conductance with its run time.
    if type(stored) is type(first) is type(second) and type(stored) in (tuple, dict):
        items = (x.values() if type(x) is dict else x for x in (stored, first, second))
        parts = zip(*items, strict=False)
        return any(has_changed(*p) for p in parts if not isinstance(p[0], int | str))
    return False
