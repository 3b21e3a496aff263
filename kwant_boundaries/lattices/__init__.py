"""Models, and the Kwant builders cut from them."""

from ._model import Model
from ._solution import Solution

__all__ = ["Model", "Solution"]
