"""Checks of user input that several packages share, and the errors they raise.

A function ``as_...`` converts an argument to the one form that the package works with,
and a function ``check_...`` only refuses. Each takes the name of the argument, so that
its error can say what was wrong and what to pass instead.
"""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_T = TypeVar("_T")

# The longest range object that is turned into an array.
_MAX_RANGE = 10_000_000
_BYTES = {"MB": 10**6, "GB": 10**9, "TB": 10**12}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "days": 86_400, "years": 31_557_600}


class ParameterError(TypeError, ValueError):
    """A parameter is missing or unknown. Kwant raises `TypeError` for these."""


class NotSolvableError(ValueError):
    """The system has no state in closed form.

    It may have boundary states all the same, which `Model.boundary_states` finds.

    Attributes
    ----------
    diagnosis : Diagnosis or None
        The `Diagnosis` of the system, or None if the error is about a `Model`.
    """

    def __init__(self, message: str, diagnosis: object = None) -> None:
        super().__init__(message)
        self.diagnosis = diagnosis


# Words for messages


def listing(names: Iterable[object]) -> str:
    """Join names for a message."""
    return ", ".join(map(str, names)) or "none"


def counted(count: int, noun: str) -> str:
    """Write "1 channel" or "2 channels"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def nearest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the known name that ``name`` most likely misspells."""
    lowered = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), lowered, 1, cutoff)
    return lowered[close[0]] if close else None


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the near name, or an empty string."""
    known = list(known)
    longer = [option for option in known if len(str(name)) > 2 and str(name) in option]
    near = nearest(name, known) or next(iter(longer), None)
    return f" Did you mean {near!r}?" if near else ""


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of the argument ``name`` that is not among ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {listing(map(repr, choices))}, not {value!r}."
            + did_you_mean(value, choices)
        )


def suggests_keywords(func: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make ``func`` answer a misspelt keyword with the near one."""
    known = [
        name
        for name in inspect.signature(func).parameters
        if name not in ("self", "cls")
    ]

    @functools.wraps(func)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for name in kwargs:
            if name not in known:
                hint = did_you_mean(name, known)
                if name == "check_hermiticity":
                    hint = " A function without it needs a Hermitian matrix, if any."
                raise ParameterError(
                    f"{func.__qualname__}() has no keyword {name!r}."
                    f"{hint} It takes: {listing(known)}."
                )
        return func(*args, **kwargs)

    return checked


# Arguments


def as_params(params: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """Return ``params`` as a mapping."""
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise TypeError(
            "params must be a dict from names to values, such as model.params, "
            f"not {type(params).__name__}."
        )
    return params


def as_numbers(name: str, value: object) -> np.ndarray:
    """Return ``value`` as an array, whose type is numeric if it holds only numbers.

    What is ragged comes back as an array of objects, and what overflows as infinity.
    The caller then refuses both in its own words.
    """
    if isinstance(value, range):  # It takes no memory until it is converted.
        size = -((value.start - value.stop) // value.step)
        check_limit(name, size, _MAX_RANGE, "numbers", "Use fewer.", bytes_each=50)
    try:
        array = np.asarray(value)
        # Fractions, Decimals and SymPy's numbers are objects to NumPy.
        if array.dtype == object and all(map(_is_number, array.flat)):
            return array.astype(complex)
    except OverflowError:
        return np.asarray(np.inf)
    except (TypeError, ValueError):
        return np.asarray(None)
    return array


def as_real(name: str, value: object) -> np.ndarray:
    """Return ``value`` as an array of finite real numbers."""
    array = as_numbers(name, value)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must consist of real numbers, not {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return array.astype(float)


def as_positive(name: str, value: object) -> float:
    """Return ``value`` as one finite number above zero."""
    number = as_real(name, value)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def as_non_negative(name: str, value: object) -> float:
    """Return ``value`` as one finite number that is zero or more."""
    number = as_real(name, value)
    if number.ndim or number < 0:
        raise ValueError(
            f"{name} must be one number that is not negative, not {value!r}."
        )
    return float(number)


def as_count(name: str, value: object) -> int:
    """Return ``value``, a whole number of any type such as 1e6, as a positive int."""
    count = whole(value)
    if count is None or count < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return count


def whole(value: Any) -> int | None:
    """Return a whole number of any type as an int, and None for anything else."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    try:
        if _is_number(value):
            count = int(getattr(value, "real", value))
            return count if not value - count else None
    except (TypeError, ValueError, ArithmeticError):
        pass
    return None


def _is_number(value: Any) -> bool:
    """Tell whether a value is one number. True and False do not count."""
    # SymPy's constants and Decimal convert to float without being numbers.Real.
    converts = hasattr(value, "__float__") or hasattr(value, "__index__")
    is_scalar = isinstance(value, numbers.Number) or (converts and not np.ndim(value))
    return is_scalar and not isinstance(value, bool | np.bool_ | str | bytes)


def as_k(k: object, periodic: int) -> np.ndarray:
    """Return ``k`` as one momentum for each of ``periodic`` directions."""
    wanted = "a number" if periodic == 1 else f"a sequence of {periodic} numbers"
    if k is None:
        if periodic:
            raise ValueError(
                f"k is missing: the system has {periodic} periodic direction(s). "
                f"Pass k as {wanted}."
            )
        return np.zeros(0)
    momentum = np.atleast_1d(as_real("k", k))
    if momentum.shape == (periodic,):
        return momentum
    if not periodic:
        raise ValueError(
            "k was given, but the system is finite: it has no periodic direction. "
            "Leave k out."
        )
    if len(momentum) > max(periodic, 3) or momentum.ndim > 1:
        raise ValueError(
            f"This takes one momentum, so k must be {wanted}, not an array of shape "
            f"{momentum.shape}. kb.bands(..., ('k', values)) goes over many."
        )
    raise ValueError(
        f"The system has {periodic} periodic direction(s), so k must be {wanted}, "
        f"not {k!r}."
    )


# Limits on the size of a calculation


def check_limit(
    name: str,
    size: float,
    limit: float,
    unit: str,
    remedy: str,
    *,
    bytes_each: float = 0,
    seconds_each: float = 0,
    power: int = 1,
) -> None:
    """Refuse a ``size``, counted in ``unit``, above ``limit``, with an estimate.

    ``name`` is the argument that asks for it. The estimate is ``size**power`` times
    ``bytes_each`` of memory, and likewise of time. Integers may be of any size.
    """
    if size <= limit:
        return
    # A Decimal cannot overflow, however absurd the request.
    asked = Decimal(size if isinstance(size, int) else float(size))
    costs = [
        _amount(asked**power * Decimal(float(each)), units)
        for each, units in ((bytes_each, _BYTES), (seconds_each, _SECONDS))
        if each
    ]
    estimate = f" That would take about {' and '.join(costs)}." if costs else ""
    raise ValueError(
        f"{name} asks for {_rounded(asked)} {unit}, and the limit is "
        f"{_rounded(Decimal(limit))}.{estimate} {remedy}"
    )


def _rounded(number: Decimal) -> str:
    """Write a count in full, or with an exponent if it is huge."""
    return f"{number:,.0f}" if number < 10**12 else f"{number:.1e}"


def _amount(number: Decimal, units: Mapping[str, int]) -> str:
    """Write ``number`` in the largest unit of which it is at least two."""
    fitting = [unit for unit in units if number >= 2 * units[unit]]
    unit = fitting[-1] if fitting else next(iter(units))
    return f"{_rounded(max(number / units[unit], Decimal(1)))} {unit}"
