"""Hinge channels, conductances, currents and disorder averages."""

from ._averages import DisorderAverage, disorder_average
from ._channels import Channel, HingeTransmission, channels, hinge_transmission
from ._closed_form import HingeChannel, hinge_channels
from ._conductance import conductance, conductance_matrix, resistance
from ._errors import SingularEnergyError, report_singular
from ._leads import orbitals_of
from ._overlay import ChannelOverlay, channel_overlay
from ._scatterer import Scatterer
from ._state import ScatteringState, scattering_state
from ._windows import ConductanceCurve, conductance_curve, hinge_windows

__all__ = [
    "Channel",
    "ChannelOverlay",
    "ConductanceCurve",
    "DisorderAverage",
    "HingeChannel",
    "HingeTransmission",
    "ScatteringState",
    "SingularEnergyError",
    "channel_overlay",
    "channels",
    "conductance",
    "conductance_curve",
    "conductance_matrix",
    "disorder_average",
    "hinge_channels",
    "hinge_transmission",
    "hinge_windows",
    "resistance",
    "scattering_state",
]
