"""What ties a checkpoint to its sweep, and how two sweeps differ."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ._codec import decode, encode
from ._errors import brief
from ._fingerprint import describe_function, fingerprint

# Float arrays in an identity may differ by rounding, as between two machines.
TOLERANCE = 1e-12
_DIGEST = re.compile("[0-9a-f]{32}")


def identify(func: Callable[[Any], Any]) -> dict[Any, Any]:
    """Return the plain values by which a checkpoint recognizes `func`."""
    if not hasattr(func, "checkpoint_identity"):
        return describe_function(func)
    identity = func.checkpoint_identity()
    if not isinstance(identity, dict):
        raise TypeError(
            f"checkpoint_identity() must return a dict, not {brief(identity)}."
        )
    return storable(dict(identity))


def storable(value: Any) -> Any:
    """Copy `value`, putting a digest in place of each part that cannot be stored."""
    if type(value) is dict:
        return {storable(key): storable(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(storable(item) for item in value)
    try:
        return decode(encode(value))
    except TypeError:
        return f"<{type(value).__name__} {fingerprint(value)}>"


def difference(old: Any, new: Any, name: str, *, exact: bool) -> str | None:
    """Describe the first difference between two storable values, if there is one.

    Unless `exact`, float arrays may differ by rounding, and 1 is the same as 1.0.
    """
    old, new = (x.item() if isinstance(x, np.generic) else x for x in (old, new))
    if type(old) is type(new) is dict:
        for key in old | new:
            if key not in old or key not in new:
                where = "checkpoint" if key in old else "new sweep"
                return f"only the {where} has {name}[{key!r}]"
        keys: Any = old
    elif type(old) is type(new) and type(old) in (list, tuple):
        if len(old) != len(new):
            return f"the length of {name} was {len(old)} and is now {len(new)}"
        keys = range(len(old))
    elif _same(old, new, exact):
        return None
    elif all(isinstance(x, str) and _DIGEST.fullmatch(x) for x in (old, new)):
        return f"{name} has changed"
    else:
        return f"{name} was {brief(old, 100)} and is now {brief(new, 100)}"

    for key in keys:
        if found := difference(old[key], new[key], f"{name}[{key!r}]", exact=exact):
            return found
    return None


def _same(old: Any, new: Any, exact: bool) -> bool:
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        return _same_array(old, new, exact)
    numbers = {type(old), type(new)} <= {int, float, complex}
    if type(old) is not type(new) and (exact or not numbers):
        return False
    return bool(old == new) or repr(old) == repr(new)  # NaN is the same as NaN.


def _same_array(old: np.ndarray, new: np.ndarray, exact: bool) -> bool:
    kinds = {old.dtype.kind, new.dtype.kind}
    if old.shape != new.shape:
        return False
    if not kinds <= {"f", "c"}:
        return len(kinds) == 1 and np.array_equal(old, new)
    if exact:
        return old.dtype == new.dtype and np.array_equal(old, new, equal_nan=True)
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(old, new, rtol=0, atol=TOLERANCE * scale, equal_nan=True)
