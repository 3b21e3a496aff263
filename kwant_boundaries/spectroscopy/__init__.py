"""Local and total densities of states, and the steady response to a source."""

from ._local import LocalDensity, ldos
from ._response import Response, response
from ._total import DensityOfStates, density_of_states

__all__ = [
    "DensityOfStates",
    "LocalDensity",
    "Response",
    "density_of_states",
    "ldos",
    "response",
]
