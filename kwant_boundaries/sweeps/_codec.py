"""Plain values to and from JSON, with their types and every bit kept."""

import base64
import math
from typing import Any

import numpy as np

# Booleans, numbers, strings and times: the dtypes whose bytes are their values.
_KINDS = "biufcSUmM"


def encode(value: Any) -> object:
    """Return `value` as JSON data, or raise TypeError if it could not be restored.

    Subclasses are refused: a named tuple or a masked array would come back as
    something else, so a resumed sweep would differ from an uninterrupted one.
    """
    kind = type(value)
    if isinstance(value, np.ndarray) and kind.__module__.startswith("kwant_boundaries"):
        kind = np.ndarray  # Ours only add labels for plots.
    if value is None or kind is bool or kind is str:
        return value
    if kind is int:
        return value if abs(value) < 2**63 else {"int": hex(value)}
    if kind is float:
        return value if math.isfinite(value) else {"float": repr(value)}
    if kind is complex:
        return {"complex": [encode(value.real), encode(value.imag)]}
    if kind is bytes:
        return {"bytes": base64.b64encode(value).decode()}
    if kind is list:
        return [encode(item) for item in value]
    if kind is tuple:
        return {"tuple": [encode(item) for item in value]}
    if kind is dict:
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}

    description = f"an object of type {kind.__qualname__}"
    if kind is np.ndarray or isinstance(value, np.generic):
        array = np.asarray(value)
        if array.dtype.kind in _KINDS:
            data = base64.b64encode(array.tobytes()).decode()
            tag = "array" if kind is np.ndarray else "scalar"
            return {tag: [array.dtype.str, list(array.shape), data]}
        description = f"an array of dtype {array.dtype}"
    raise TypeError(
        f"A checkpoint cannot store {description}. Return None, numbers, strings and "
        "NumPy arrays of numbers, or plain tuples, lists and dicts of them."
    )


def decode(data: object) -> Any:
    """Return the value that `encode` was given."""
    match data:
        case None | bool() | int() | float() | str():
            return data
        case list():
            return [decode(item) for item in data]
        case {"int": text}:
            return int(text, 16)
        case {"float": text}:
            return float(text)
        case {"complex": [real, imag]}:
            return complex(decode(real), decode(imag))
        case {"bytes": text}:
            return base64.b64decode(text)
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": items}:
            return {decode(key): decode(item) for key, item in items}
        case {"array": [dtype, shape, text]} if np.dtype(dtype).kind in _KINDS:
            return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
        case {"scalar": array}:
            return decode({"array": array})[()]
    raise ValueError("The data is of no type that a checkpoint stores.")


def canonical(value: object) -> str:
    """Return a text that only equal values share. NumPy's scalars count as Python's."""
    if type(value) is dict:
        return f"{{{','.join(sorted(map(canonical, value.items())))}}}"
    if isinstance(value, list | tuple):
        return f"{type(value).__name__}({','.join(map(canonical, value))})"
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return repr(encode(value))
