"""Walls, junctions and real surfaces: any Kwant system with infinite sides.

`_sides` reads what goes on for ever: the leads of a device, or the outer layers of a
slab. `_solver` joins these to the given system, as the arrays that `Junction` takes.
`_interface` has the classes that users see.
"""

from ._interface import Interface, InterfaceState, InterfaceStates, reader_of
from ._solver import Evaluated, InterfaceReader

__all__ = ["Interface", "InterfaceState", "InterfaceStates"]
