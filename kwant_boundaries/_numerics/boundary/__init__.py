"""Lattices with a boundary but no size: their bound states and Green's functions."""

from ._bound_states import EdgeState
from ._branches import Crossings
from ._bulk_bands import Gap, interval_without, overlaps
from ._channels import channel_momenta
from ._corners import CornerState, Flake
from ._half_space import HalfSpace
from ._junction import Junction, JunctionLevel, shared_gaps
from ._polytopes import Polytope, present_orbitals, vertex_of
from ._recursion import RECURSIVE_FROM, Attached, green_traces
from ._search import BoundSpectrum, bound_spectrum
