"""Pickle functions, points and results for another process."""

import io
import random
from typing import IO, Any

import cloudpickle
import numpy as np
from kwant.builder import SiteFamily


def dumps(thing: Any) -> bytes:
    """Return a pickle of `thing`, with its lambdas and closures."""
    with io.BytesIO() as file:
        Pickler(file).dump(thing)
        return file.getvalue()


class Pickler(cloudpickle.Pickler):
    """Lets each site family compute its hash anew.

    A family stores the hash of a string, which differs between processes. With the
    sender's hash, a site would be found in no set or dict that the receiver made.
    """

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in (np.random.Generator, np.random.RandomState, random.Random):
            self.generators.append(thing)
        if SiteFamily in kind.__mro__ and kind.__reduce__ is object.__reduce__:
            state = thing.__getstate__()
            if isinstance(state, dict):
                state = {name: item for name, item in state.items() if name != "hash"}
                return _family, (kind, thing.canonical_repr), state
        return super().reducer_override(thing)


def _family(kind: type, canonical_repr: str) -> SiteFamily:
    family: Any = object.__new__(kind)
    vars(family).update(canonical_repr=canonical_repr, hash=hash(canonical_repr))
    return family
