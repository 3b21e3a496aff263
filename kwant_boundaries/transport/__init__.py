"""Hinge channels, conductances, currents and disorder averages."""

from ._channels import Channel, HingeTransmission, channels, hinge_transmission
from ._conductance import conductance, conductance_matrix, resistance
from ._errors import SingularEnergyError

__all__ = [
    "Channel",
    "HingeTransmission",
    "SingularEnergyError",
    "channels",
    "conductance",
    "conductance_matrix",
    "hinge_transmission",
    "resistance",
]
