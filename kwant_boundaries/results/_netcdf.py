"""Labelled results that any engine of ``to_netcdf`` can write. This needs xarray.

NetCDF 3, which is all that SciPy writes, has Latin names and integers of 32 bits. A
result keeps its own names and numbers, and only its file gets others.
"""

from __future__ import annotations

import unicodedata
from typing import Any

import numpy as np
import xarray


class Dataset(xarray.Dataset):
    """A dataset that is converted when it is written."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """Write a file, with Latin names and without large integers."""
        return xarray.Dataset.to_netcdf(_converted(self), *args, **kwargs)


class DataArray(xarray.DataArray):
    """An array that is converted when it is written."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """Write a file, with Latin names and without large integers."""
        return xarray.DataArray.to_netcdf(_converted(self), *args, **kwargs)


def for_any_engine(labelled: Any) -> Any:
    """Return an object of xarray as it is, or as one of ours if its file needs that."""
    named = {
        **labelled.attrs,
        **{name: x.values for name, x in labelled.coords.items()},
    }
    if all(
        _spelt(name, set()) == name and _writable(x) is x for name, x in named.items()
    ):
        return labelled
    if isinstance(labelled, xarray.DataArray):
        return DataArray(labelled)
    return Dataset(labelled.data_vars, labelled.coords, labelled.attrs)


def _converted(labelled: Any) -> Any:
    taken = {*labelled.attrs, *labelled.coords, *getattr(labelled, "data_vars", ())}
    names = {name: _spelt(name, taken) for name in taken}
    result = labelled.assign_coords(
        {name: (x.dims, _writable(x.values)) for name, x in labelled.coords.items()}
    )
    result.attrs = {names[name]: _writable(x) for name, x in labelled.attrs.items()}
    return result.rename({x: names[x] for x in labelled.coords if names[x] != x})


def _writable(value: Any) -> Any:
    """Turn large integers into floats if that is exact, and else into texts."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu":
        return value
    largest = np.abs(array.astype(float)).max(initial=0)
    if largest < 2**31:
        return value
    return array.astype(float if largest < 2**53 else str).tolist()


def _spelt(name: object, taken: set[str]) -> str:
    """Write a name in Latin letters, such as "Delta_1" for "Δ_1"."""

    def latin(letter: str) -> str:
        # Normalizing turns "₂" into "2". A name is like "GREEK SMALL LETTER MU".
        if ord(plain := unicodedata.normalize("NFKC", letter)[0]) < 256:
            return plain
        word = unicodedata.name(plain, "X").split()[-1].replace("LAMDA", "LAMBDA")
        return word.title() if plain.isupper() else word.lower()

    spelt = "".join(x if ord(x) < 256 else latin(x) for x in str(name))
    return f"{spelt}_" if spelt != name and spelt in taken else spelt
