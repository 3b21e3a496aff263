"""Values and results to and from JSON, with their types and every bit kept.

Checkpoints and saved results share this codec. What JSON lacks is a dict with a tag,
as in ``{"tuple": [1, 2]}``. A result is ``{"object": "Bands", "fields": {...}}``, where
the name is looked up in `STORED`. So decoding imports nothing and runs no foreign code.
"""

from __future__ import annotations

import base64
import dataclasses
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import tinyarray as ta
from kwant.builder import Site, SiteFamily
from kwant.lattice import Monatomic

from .._kwant_internals import unchecked_sites
from .._warnings import IncompleteWarning, warn
from ..systems import Chains, Layout, Sublattice, families_of
from ._classes import STORED, STORED_NAMES, builtin_value, stored, with_attributes
from ._params import Parameters, description, portable

# Booleans, numbers, strings and times: the dtypes whose bytes are their values.
_KINDS = "biufcSUmM"
_TINYARRAYS = ta.ndarray_int, ta.ndarray_float, ta.ndarray_complex
_LATTICES = {"Monatomic": Monatomic, "Chains": Chains}
_NAMESPACE = "SimpleNamespace"

stored("Layout")(Layout)


class UnstorableError(TypeError):
    """A value could not be restored from a file. The message names its type."""


class UnknownClassError(ValueError):
    """A file holds a class or a field that this release does not have."""


def encode(value: object, arrays: dict[str, np.ndarray] | None = None) -> object:
    """Return ``value`` as JSON data, or raise `UnstorableError`.

    Arrays are put into ``arrays`` if it is given, under the names of the attributes
    that lead to them, such as ``"layout/bonds"``. Otherwise they are written in base64.
    """
    return _ResultEncoder(arrays).encode(value)


def encode_plain(value: object) -> object:
    """Like `encode`, for the values of Python and NumPy alone.

    A checkpoint finds a point by this text, which therefore must never change.
    """
    return _PLAIN_ENCODER.encode(value)


def decode(data: object, arrays: Mapping[str, np.ndarray] | None = None) -> Any:
    """Return the value that `encode` was given."""
    return _Decoder({} if arrays is None else arrays).decode(data)


def fields_of(thing: Any) -> dict[str, Any]:
    """Return the attributes that define an instance of a stored class."""
    if dataclasses.is_dataclass(thing):
        names = [field.name for field in dataclasses.fields(thing) if field.init]
        return {name: getattr(thing, name) for name in names}
    if hasattr(thing, "_asdict"):
        return dict(thing._asdict())
    return dict(getattr(thing, "__dict__", {}))


def _is_record(kind: type) -> bool:
    """Tell a dataclass or a named tuple from a value with attributes."""
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


class _PlainEncoder:
    """Encodes the values of Python and NumPy.

    Subclasses are refused: a named tuple or a masked array would come back as
    something else, so a resumed sweep would differ from an uninterrupted one.
    """

    def encode(self, value: Any, path: str = "") -> object:
        kind = type(value)
        if value is None or kind is bool or kind is str:
            return value
        if kind is int:
            return value if abs(value) < 2**63 else {"int": hex(value)}
        if kind is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if kind is complex:
            return {"complex": [self.encode(value.real), self.encode(value.imag)]}
        if kind is bytes:
            return {"bytes": base64.b64encode(value).decode()}
        if kind is list:
            return self._items(value, path)
        if kind is tuple:
            return {"tuple": self._items(value, path)}
        if kind is dict:
            return {"dict": [self._pair(k, item, path) for k, item in value.items()]}
        if isinstance(value, np.generic) and value.dtype.kind in _KINDS:
            if kind not in STORED_NAMES:
                return {"scalar": _inline(np.asarray(value))}
        elif kind is np.ndarray and value.dtype.kind in _KINDS:
            return self._array(value, path)
        return self._other(value, path)

    def _items(self, items: Any, path: str) -> list[object]:
        return [self.encode(item, f"{path}/{i}") for i, item in enumerate(items)]

    def _pair(self, key: object, item: object, path: str) -> list[object]:
        return [self.encode(key, path), self.encode(item, f"{path}/{key}")]

    def _array(self, array: np.ndarray, path: str) -> object:
        return {"array": _inline(array)}

    def _other(self, value: Any, path: str) -> object:
        kind = type(value)
        is_ours = kind.__module__.startswith("kwant_boundaries")
        if is_ours and isinstance(value, np.ndarray | np.generic):
            return self.encode(builtin_value(value), path)  # It only adds labels.
        if kind is np.ndarray:
            raise UnstorableError(f"an array of dtype {value.dtype}")
        raise UnstorableError(f"an object of type {kind.__qualname__}")


_PLAIN_ENCODER = _PlainEncoder()


def _inline(array: np.ndarray) -> list[object]:
    data = base64.b64encode(array.tobytes()).decode()
    return [array.dtype.str, list(array.shape), data]


class _ResultEncoder(_PlainEncoder):
    """Also encodes the package's results, with their sites and parameters."""

    def __init__(self, arrays: dict[str, np.ndarray] | None, depth: int = 0) -> None:
        self.arrays = arrays
        # What many results share, such as the layout of a list of states, is written
        # once. Holding on to an object keeps its id from being used again.
        self.shared: dict[int, tuple[int, object]] = {}
        self.depth = depth  # Within a result, more types are stored than outside.

    def _array(self, array: np.ndarray, path: str) -> object:
        if self.arrays is None:
            return super()._array(array, path)
        name = re.sub(r"[^\w/=+-]", "_", path)[:200].strip("/") or "values"
        if name in self.arrays:
            name += f"~{len(self.arrays)}"
        self.arrays[name] = array
        return {"entry": name}

    def _other(self, value: Any, path: str) -> object:
        kind = type(value)
        if id(value) in self.shared:
            return {"same": self.shared[id(value)][0]}
        if kind in STORED_NAMES:
            return self._share(value, self._object(value, path))
        if kind is Parameters:
            return self._share(value, self._params(value, path))
        if kind is Site:  # Its few numbers do not deserve entries in an archive.
            arrays, self.arrays = self.arrays, None
            try:
                return {"site": self._sites([value], path)}
            finally:
                self.arrays = arrays
        if kind in _TINYARRAYS:
            return {"tinyarray": _inline(np.array(value))}
        if self.depth:
            if kind is SimpleNamespace:
                items = vars(value).items()
                fields = {n: self.encode(v, f"{path}/{n}") for n, v in items}
                return self._share(value, {"object": _NAMESPACE, "fields": fields})
            if kind is np.ndarray and value.dtype == object:
                return {"objects": [list(value.shape), self._items(value.flat, path)]}
            if kind is frozenset or kind is set:
                return {"frozenset": self._items(value, path)}
        return super()._other(value, path)

    def _share(self, thing: object, data: dict[str, object]) -> object:
        number = len(self.shared)
        self.shared[id(thing)] = number, thing
        return data | {"id": number}

    def _object(self, thing: Any, path: str) -> dict[str, object]:
        kind, fields = type(thing), dict[str, object]()
        self.depth += 1
        for name, value in fields_of(thing).items():
            where = f"{path}/{name}"
            if kind is Layout and name == "sites":
                fields[name] = {"sites": self._sites(value, where)}
            elif name == "params" and isinstance(value, dict):
                known = value if type(value) is Parameters else Parameters(value)
                fields[name] = self.encode(known, where)
            else:
                fields[name] = self.encode(value, where)
        data: dict[str, object] = {"object": STORED_NAMES[kind], "fields": fields}
        if not _is_record(kind):
            data["value"] = self.encode(builtin_value(thing), path)
        self.depth -= 1
        return data

    def _params(self, params: Parameters, path: str) -> dict[str, object]:
        def as_text(part: object) -> str:
            text = description(part)
            # A function is known by its name, and a short expression says it all.
            is_lossy = text[:1] == "<" or "..." in text or isinstance(part, np.ndarray)
            if self.arrays is not None and is_lossy and not callable(part):
                warn(
                    f"Of a {type(part).__name__} among the parameters, the file keeps "
                    f"only the text {text!r}. Save its numbers beside the result.",
                    IncompleteWarning,
                )
            return text

        kept = {n: portable(v, _is_storable, as_text) for n, v in params.items()}
        return {"params": [self._pair(name, v, path) for name, v in kept.items()]}

    def _sites(self, sites: Sequence[Site], path: str) -> dict[str, object]:
        """Store sites as a table: the families, and each site's family and tag."""
        families, index = families_of(sites)
        tags: list[Any] = [[] for _ in families]
        for site, number in zip(sites, index.tolist(), strict=True):
            tags[number].append(site.tag)
        table = {
            "family": np.asarray(index),
            "tags": [_tag_array(own) for own in tags],
            "positions": _positions(sites),
        }
        return {"families": [self._family(family) for family in families]} | {
            name: self.encode(column, f"{path}/{name}")
            for name, column in table.items()
        }

    def _family(self, family: SiteFamily) -> object:
        if id(family) in self.shared:
            return {"same": self.shared[id(family)][0]}
        kind = type(family)
        # Kwant compares and sorts families by this text.
        data = {"text": family.canonical_repr, "name": family.name}
        data["norbs"] = family.norbs
        name = "other"
        if kind is Sublattice or kind in _LATTICES.values():
            name = kind.__name__
            data["vectors"] = np.array(family.prim_vecs, float).tolist()
            data["offset"] = np.array(family.offset, float).tolist()
        if kind is Sublattice:
            data |= {"codim": family.codim, "origin": family.origin}
            data |= {"alias": family.alias}
        fields = {key: self.encode(value) for key, value in data.items()}
        return self._share(family, {"family": name, "fields": fields})


def _is_storable(value: object) -> bool:
    try:
        _ResultEncoder({}, depth=1).encode(value)
    except (UnstorableError, RecursionError):
        return False
    return True


def _tag_array(tags: list[Any]) -> object:
    """Return the tags of a lattice as the rows of an array, and others as they are."""
    if {type(tag) for tag in tags} == {ta.ndarray_int}:
        shapes = {tag.shape for tag in tags}
        if len(shapes) == 1 and len(tags[0].shape) == 1:
            return np.array([tuple(tag) for tag in tags], np.int64)
    return tags


def _positions(sites: Sequence[Site]) -> np.ndarray | None:
    """Return the positions, padded with NaN. A site without one has only NaN."""
    rows = [tuple(site.pos) if hasattr(site.family, "pos") else () for site in sites]
    dim = max(map(len, rows), default=0)
    if not dim:
        return None
    return np.array([row + (np.nan,) * (dim - len(row)) for row in rows], float)


class _Decoder:
    """Undoes `_ResultEncoder`. Malformed data raise a built-in error."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = arrays
        self.shared: dict[int, Any] = {}

    def decode(self, data: Any) -> Any:
        match data:
            case None | bool() | int() | float() | str():
                return data
            case list():
                return [self.decode(item) for item in data]
            case {"int": text}:
                return int(text, 16)
            case {"float": text}:
                return float(text)
            case {"complex": [real, imag]}:
                return complex(self.decode(real), self.decode(imag))
            case {"bytes": text}:
                return base64.b64decode(text)
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"array": [dtype, shape, text]} if np.dtype(dtype).kind in _KINDS:
                flat = np.frombuffer(base64.b64decode(text), dtype)
                return flat.reshape(shape).copy()
            case {"scalar": array}:
                return self.decode({"array": array})[()]
            case {"tinyarray": array}:
                return ta.array(self.decode({"array": array}))
            case {"entry": name}:
                return self.arrays[name]
            case {"objects": [shape, items]}:
                return np.fromiter(self.decode(items), object).reshape(shape)
            case {"frozenset": items}:
                return frozenset(self.decode(items))
            case {"site": table}:
                return self._sites(table)[0]
            case {"sites": table}:
                return self._sites(table)
            case {"same": number}:
                return self.shared[number]
            case {"id": number}:
                self.shared[number] = self._shared(data)
                return self.shared[number]
        raise ValueError("The data is of no type that is stored.")

    def _shared(self, data: dict[str, Any]) -> object:
        if "params" in data:
            return Parameters(self.decode(data["params"]))
        fields = {name: self.decode(item) for name, item in data["fields"].items()}
        if "family" in data:
            return _family(data["family"], fields)

        name = data["object"]
        if name == _NAMESPACE:
            return SimpleNamespace(**fields)
        if name not in STORED:
            raise UnknownClassError(f"a result of the type {name}")
        kind: Any = STORED[name]
        if not _is_record(kind):
            return with_attributes(kind, self.decode(data["value"]), fields)
        known = getattr(kind, "_fields", None) or kind.__dataclass_fields__
        if unknown := sorted(fields.keys() - set(known)):
            raise UnknownClassError(f"a {name} with the attribute {unknown[0]}")
        return kind(**fields)

    def _sites(self, table: dict[str, Any]) -> tuple[Site, ...]:
        families, index, tags, positions = (
            self.decode(table[name])
            for name in ("families", "family", "tags", "positions")
        )
        by_family = [
            iter(unchecked_sites(family, own))
            if isinstance(own, np.ndarray)
            else iter([Site(family, tag) for tag in own])
            for family, own in zip(families, tags, strict=True)
        ]
        sites = tuple(next(by_family[i]) for i in index.tolist())
        if positions is not None:
            for site, row in zip(sites, positions, strict=True):
                if isinstance(site.family, _ListedFamily) and not np.isnan(row[0]):
                    site.family.positions[site.tag] = ta.array(row[~np.isnan(row)])
        return sites


class _ListedFamily(SiteFamily):
    """Stands for a family of the user's own class, by a list of its positions."""

    def __init__(self, text: str, name: str, norbs: int | None) -> None:
        super().__init__(text, name, norbs)
        self.positions: dict[Any, Any] = {}

    def normalize_tag(self, tag: Any) -> Any:
        return tag

    @property
    def pos(self) -> Any:
        if not self.positions:
            raise AttributeError(f"The sites of {self} have no positions.")
        return self.positions.__getitem__


def _family(kind: str, fields: dict[str, Any]) -> SiteFamily:
    """Return a family that is equal to the stored one, so that its sites are too."""
    name, norbs = fields["name"], fields["norbs"]
    family: SiteFamily
    with warnings.catch_warnings(action="ignore"):  # Kwant warns if norbs is None.
        if kind == "Sublattice":
            rest = fields["codim"], fields["origin"], fields["alias"]
            family = Sublattice(fields["vectors"], fields["offset"], name, norbs, *rest)
        elif kind in _LATTICES:
            family = _LATTICES[kind](fields["vectors"], fields["offset"], name, norbs)
        else:
            family = _ListedFamily(fields["text"], name, norbs)
        SiteFamily.__init__(family, fields["text"], name, norbs)
    return family
