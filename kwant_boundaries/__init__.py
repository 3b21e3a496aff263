"""The boundary states of tight-binding lattices, for Kwant.

Import it as ``import kwant_boundaries as kb``. The examples in all docstrings assume
that, and ``np`` and ``kwant``. Each name below has its own ``help``.

Describe a lattice
    `Model` takes a periodic `kwant.Builder` and the directions to cut. `models` has
    ready ones, `read_wannier90` reads a real crystal, and `design` makes a lattice with
    the states that you want. ``model.build`` and ``model.device`` cut samples.
Find its boundary states, with no sample
    ``model.boundary_states`` gives all of them, ``model.solve`` those in closed form,
    and `bands` of a model their dispersion. `surface_map` covers the surface's zone,
    and ``spectroscopy.spectral_function`` is what ARPES measures.
Find those of a wall, a junction or a modified surface
    `Interface` takes a device with leads, or a slab whose outer layers repeat, and
    stands in for a model in those calls.
Look at a sample
    `spectrum` and `bands` diagonalize it. `exact_states` finds the states that
    interference makes exact, `overlay` and `boundary_modes` compare the two, and
    `diagnose` and `suggest` help if there are none. `ldos` is the local density of
    states, and `evolve` the motion of a wave packet.
Ask whether the states are protected
    `topology` has the invariants, and `phase_diagram` maps one over parameters.
Send a current through them
    `attach_leads`, `add_disorder` and `devices` edit a builder. `conductance`,
    `channels` and `transport` measure it.
Run a study and keep it
    `sweep` works in parallel and resumes. `plot` draws any result, `save` writes it to
    a file, and `load` reads it back.

Examples
--------
>>> print(kb.models.qwz().boundary_states(k=0.3))
   energy       boundary  localization_length  closed form
0  -0.29552021  last      0.7103               yes
1  0.29552021   first     0.7103               yes
"""

from . import _startup  # isort: skip
from . import _pickles, devices, models, spectroscopy, sweeps, topology, transport
from ._checks import NotSolvableError, ParameterError
from ._warnings import (
    AccuracyWarning,
    AssumptionWarning,
    CheckpointWarning,
    IncompleteWarning,
    ValidityWarning,
)
from .devices import add_disorder
from .dynamics import Evolution, evolve
from .exact import (
    Diagnosis,
    ExactState,
    Violation,
    design,
    diagnose,
    exact_states,
    suggest,
)
from .interfaces import Interface
from .lattices import (
    BoundaryState,
    Linear,
    Model,
    Solution,
    attach_leads,
    read_wannier90,
)
from .plotting import plot
from .results import load, save
from .spectra import (
    Bands,
    Overlay,
    Spectrum,
    bands,
    boundary_modes,
    k_path,
    overlay,
    spectrum,
    surface_map,
)
from .spectroscopy import ldos
from .sweeps import sweep
from .topology import PhaseDiagram, phase_diagram
from .transport import Channel, channels, conductance

__version__ = "0.4.0"

_pickles.restore_old_names()

__all__ = [
    "AccuracyWarning",
    "AssumptionWarning",
    "Bands",
    "BoundaryState",
    "Channel",
    "CheckpointWarning",
    "Diagnosis",
    "Evolution",
    "ExactState",
    "IncompleteWarning",
    "Interface",
    "Linear",
    "Model",
    "NotSolvableError",
    "Overlay",
    "ParameterError",
    "PhaseDiagram",
    "Solution",
    "Spectrum",
    "ValidityWarning",
    "Violation",
    "add_disorder",
    "attach_leads",
    "bands",
    "boundary_modes",
    "channels",
    "conductance",
    "design",
    "devices",
    "diagnose",
    "evolve",
    "exact_states",
    "k_path",
    "ldos",
    "load",
    "models",
    "overlay",
    "phase_diagram",
    "plot",
    "read_wannier90",
    "save",
    "spectroscopy",
    "spectrum",
    "suggest",
    "surface_map",
    "sweep",
    "sweeps",
    "topology",
    "transport",
]
