"""Conductances, hinge channels, currents and disorder averages of Kwant devices.

Start with `conductance` and `channels`. `hinge_transmission` and `scattering_state`
show which way the current takes. `conductance_matrix`, `resistance`, `fano_factor`,
`andreev_conductance` and `disorder_average` give what experiments measure.
`hinge_channels` and `hinge_windows` describe the hinge modes of a model or a wire.
"""

from ._andreev import andreev_conductance
from ._channels import Channel, HingeTransmission, channels, hinge_transmission
from ._conductance import (
    ConductanceCurve,
    DisorderAverage,
    conductance,
    conductance_curve,
    disorder_average,
    fano_factor,
)
from ._hinge_channels import HingeChannel, hinge_channels
from ._measurement import Measurement
from ._overlay import ChannelOverlay, channel_overlay
from ._scatterer import (
    Scatterer,
    SingularEnergyError,
    refuse_loss,
    report_singular,
    warn_of_lasing,
)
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
