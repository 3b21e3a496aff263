"""Hinge channels, conductances, currents and disorder averages."""

from ._andreev import andreev_conductance
from ._averages import DisorderAverage, disorder_average
from ._channels import Channel, HingeTransmission, channels, hinge_transmission
from ._closed_form import HingeChannel, hinge_channels
from ._conductance import conductance, fano_factor
from ._curve import ConductanceCurve, conductance_curve
from ._errors import SingularEnergyError, refuse_loss, report_singular
from ._leads import orbitals_of
from ._measurement import Measurement
from ._overlay import ChannelOverlay, channel_overlay
from ._scatterer import Scatterer
from ._state import ScatteringState, scattering_state
from ._terminals import conductance_matrix, resistance
from ._windows import hinge_windows

__all__ = [
    "Channel",
    "ChannelOverlay",
    "ConductanceCurve",
    "DisorderAverage",
    "HingeChannel",
    "HingeTransmission",
    "Measurement",
    "ScatteringState",
    "SingularEnergyError",
    "andreev_conductance",
    "channel_overlay",
    "channels",
    "conductance",
    "conductance_curve",
    "conductance_matrix",
    "disorder_average",
    "fano_factor",
    "hinge_channels",
    "hinge_transmission",
    "hinge_windows",
    "resistance",
    "scattering_state",
]
