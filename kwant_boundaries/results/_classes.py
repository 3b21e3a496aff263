"""The bases of the package's results.

A result is a frozen dataclass (`Result`), or an array or a number with attributes
(`ResultArray`, `ResultNumber`). Each knows the parameters that it was computed with,
survives copying and pickling, and can be stored. One with axes is also `Labelled`.

A file knows a class by the name in `STORED`, and its fields by their names. These
names are part of the file format, and the module that holds a class is not. A field
that is added later needs a default, so that older files still open.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, SupportsIndex, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._types import Params
from ._params import description

if TYPE_CHECKING:
    import xarray

_Class = TypeVar("_Class", bound=type)
_NOTHING: Mapping[str, Any] = MappingProxyType({})

# The only classes that a file can ask for, by their names in it.
STORED: dict[str, type] = {}
STORED_NAMES: dict[type, str] = {}


def stored(name: str) -> Callable[[_Class], _Class]:
    """Let files hold a class that is a part of results, under this ``name``.

    The class is a dataclass, a named tuple, or a subclass of `list`, `tuple`, `str`,
    `float` or an array. Heirs of the bases in this module need no decorator.
    """

    def register(kind: _Class) -> _Class:
        STORED[name], STORED_NAMES[kind] = kind, name
        return kind

    return register


class _StoredByName:
    """Registers each of the package's subclasses under its own name."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        is_ours = cls.__module__.startswith("kwant_boundaries.")
        if is_ours and cls.__module__ != __name__:
            stored(cls.__name__)(cls)


@dataclass(frozen=True, eq=False, repr=False)
class Result(_StoredByName):
    """The base of the results that are dataclasses.

    Attributes
    ----------
    params : dict
        The parameters that the result was computed with, less one that was swept.
    """

    params: Params = field(default_factory=dict, kw_only=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle lacks the newer fields. Plain defaults are found in the class.
        for each in fields(self):
            if each.name not in state and each.default_factory is not MISSING:
                vars(self)[each.name] = each.default_factory()
        vars(self).update(state)


class ResultArray(_StoredByName, np.ndarray):
    """An array with attributes, made as ``cls(values, attributes)``.

    Copies and pickles keep the attributes. Whatever is computed or sliced from it is
    a plain array, since its axes may be others.
    """

    params: Params = _NOTHING

    def __new__(cls, values: ArrayLike, attributes: Mapping[str, Any]) -> Self:
        result = np.asarray(values).view(cls)
        vars(result).update(attributes)
        return result

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, *context: Any, **options: Any) -> Any:
        return np.asarray(array)[()]

    def copy(self, order: Any = "C") -> Self:
        """Return a copy of the array that has the same attributes."""
        return type(self)(np.asarray(self).copy(order), vars(self))

    def __copy__(self) -> Self:
        return self.copy("K")

    def __deepcopy__(self, memo: dict[int, Any] | None) -> Self:
        return type(self)(np.array(self), copy.deepcopy(vars(self), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (np.asarray(self), vars(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return self.__reduce__()


class ResultNumber(_StoredByName):
    """Mixed into a number, as in ``class Moment(float, ResultNumber)``.

    Copies and pickles then keep its attributes.
    """

    params: Params = _NOTHING

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # NumPy takes a scalar for a number only if its own type is the first base. The
        # methods of that base, which drop the attributes, would then hide ours.
        for name in "__copy__", "__deepcopy__", "__reduce__":
            setattr(cls, name, getattr(ResultNumber, name))

    def __copy__(self) -> Self:
        return with_attributes(type(self), self, vars(self))

    def __deepcopy__(self, memo: dict[int, Any] | None) -> Self:
        return with_attributes(type(self), self, copy.deepcopy(vars(self), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return with_attributes, (type(self), builtin_value(self), vars(self))


def builtin_value(thing: Any) -> Any:
    """Return an instance of a subclass as the array, number, text or list it is."""
    if isinstance(thing, np.ndarray):
        return np.asarray(thing)
    if isinstance(thing, str):
        return "".join(thing)  # str() would ask the subclass how it prints.
    return _builtin_base(type(thing))(thing)


def with_attributes(kind: Any, value: Any, attributes: Mapping[str, Any]) -> Any:
    """Undo `builtin_value`, whatever arguments the constructor of ``kind`` takes."""
    if issubclass(kind, np.ndarray):
        thing = np.asarray(value).view(kind)
    elif issubclass(kind, list):
        thing = list.__new__(kind)
        thing.extend(value)
    else:
        thing = _builtin_base(kind).__new__(kind, value)
    if attributes:
        vars(thing).update(attributes)
    return thing


def _builtin_base(kind: type) -> Any:
    bases = np.float64, float, int, str, list, tuple
    return next(base for base in kind.__mro__ if base in bases)


# The axes of a result

# The names of the axes of an array, and the array. None stands for an absent one.
Variable = tuple[Sequence[str], ArrayLike | None]


class Labels(NamedTuple):
    """The arrays of a result, with names on their axes.

    Attributes
    ----------
    data
        The arrays by name. One alone becomes a ``DataArray``, several a ``Dataset``.
    axes
        The values along each axis that has any, or their `components`. An axis has as
        many dimensions as its values: none for one number, two for a grid. An axis
        that is not listed, or is None, has one dimension and no values.
    extras
        Further arrays that go with the data as coordinates, such as its error. A
        single number is taken to hold for all entries.
    """

    data: Mapping[str, Variable]
    axes: Mapping[str, Any] = _NOTHING
    extras: Mapping[str, Variable] = _NOTHING


def components(vectors: ArrayLike, prefix: str = "") -> dict[str, np.ndarray]:
    """Split positions into ``x, y, z``, or with a prefix momenta into ``k1, k2``."""
    columns = np.moveaxis(np.asarray(vectors), -1, 0)
    if not prefix and len(columns) <= 3:
        return dict(zip("xyz", columns, strict=False))
    return {f"{prefix or 'x'}{i + 1}": column for i, column in enumerate(columns)}


class Labelled:
    """Mixed into a result with axes, which describes them in ``_labels``."""

    def _labels(self) -> Labels:
        raise NotImplementedError

    def to_xarray(self) -> xarray.DataArray | xarray.Dataset:
        """Return the result with names and values on its axes. This needs xarray.

        Returns
        -------
        labelled : xarray.DataArray or xarray.Dataset
            A ``DataArray`` if the result is one array, and else a ``Dataset``. Its
            ``attrs`` hold the parameters, as text unless they are numbers or vectors.

        Notes
        -----
        Any engine of its ``to_netcdf`` works. In the file, ``"μ"`` is spelt ``"mu"``,
        and an integer beyond 32 bits, such as a large seed, is a float. Beyond 53 bits
        it is a text, which keeps all digits.

        Examples
        --------
        >>> model = kb.models.ssh()
        >>> bands = kb.bands(model.build(3), ("t1", [0.5, 1.5]), params=model.params)
        >>> bands.to_xarray().energies.sel(t1=0.5).shape
        (5,)
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError(
                "to_xarray() needs the package xarray. Install it with "
                "'python -m pip install xarray'."
            ) from error
        from ._netcdf import for_any_engine

        labels = self._labels()
        data, coords = _variables(labels)
        params = getattr(self, "params", _NOTHING)
        attrs = {str(name): _attribute(value) for name, value in params.items()}
        if len(labels.data) > 1:
            return for_any_engine(xarray.Dataset(data, coords, attrs))
        [(name, (dims, values))] = data.items()
        return for_any_engine(xarray.DataArray(values, coords, dims, name, attrs))


def _variables(labels: Labels) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the data and the coordinates as xarray takes them: ``(dims, array)``."""
    dims: dict[str, tuple[str, ...]] = {}
    coords = {}
    for axis, values in labels.axes.items():
        if values is None:
            continue
        columns = values if isinstance(values, Mapping) else {axis: values}
        for name, column in columns.items():
            ndim = np.ndim(column)
            numbered = tuple(f"{axis}_{i}" for i in range(ndim))
            dims[axis] = (axis,) if ndim == 1 else numbered
            # A swept parameter may have the name of a component, such as "x".
            key = f"{name}_" if name != axis and name in labels.axes else name
            coords[key] = dims[axis], np.asarray(column)

    def expanded(variables: Mapping[str, Variable]) -> dict[str, Any]:
        found = {}
        for name, (axes, values) in variables.items():
            if values is not None:
                own = tuple(dim for axis in axes for dim in dims.get(axis, (axis,)))
                # The user names a swept parameter, and may well call it "r".
                is_taken = name in coords or name in own
                key = f"{name}_" if is_taken else name
                found[key] = own if np.ndim(values) else (), np.asarray(values)
        return found

    return expanded(labels.data), coords | expanded(labels.extras)


def _attribute(value: Any) -> object:
    """Return a parameter in a form that ``to_netcdf`` can write."""
    is_numeric = isinstance(value, int | float | np.number | np.ndarray)
    if is_numeric and np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iuf":
        return value
    return value if isinstance(value, str) else description(value)
