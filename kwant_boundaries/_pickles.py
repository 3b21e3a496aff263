"""Lets `pickle` find classes where earlier releases had them.

A pickle names each class by its module, and the private modules have changed since.
So each old module is entered in `sys.modules`, with nothing in it but today's classes
under their old names. No file is read for that. A class whose fields have changed
converts them itself, in ``__setstate__``.

Only what results, models and builders hold is listed, and only if today's class gives
the stored fields the meaning that they had.
"""

import sys
from types import ModuleType

# The old name of each class, and its present one, within the package.
MOVED = {
    "_interference._profiles.Profile": "_interference._envelopes.Envelope",
    # A BoundaryState holds these hoppings, but never reads them.
    "_numerics.boundary._polytopes.Hoppings": "_numerics._series.FourierSeries",
    "_numerics.bundles._series.FourierSeries": "_numerics._series.FourierSeries",
    "devices._gate._Gate": "devices._potentials._Gate",
    "devices._loss._Loss": "devices._potentials._Loss",
    "devices._metal.Metal": "devices._contacts.Metal",
    "devices._random.SiteKeys": "devices._disorder.SiteKeys",
    "devices._values.Edited": "systems._edits.Edited",
    "exact._rules.Violation": "exact._diagnosis.Violation",
    "geometry._frame.Frame": "geometry._cells.Frame",
    "geometry._frame._Domains": "_kwant_internals._CellsWithNotes",
    "lattices._cell._OnOrigins": "lattices._templates._OnOrigins",
    "lattices._origins._Folded": "lattices._templates._Folded",
    "lattices._origins._OnOrigins": "lattices._templates._OnOrigins",
    "lattices._periods._Multiple": "lattices._device._Multiple",
    "lattices._printing.Table": "results._tables.Table",
    "models._kane_mele._WithSurfaceBonds": "models._pyrochlore._WithSurfaceBonds",
    "results._classes.Parameters": "results._params.Parameters",
    "spectroscopy._response.Response": "spectroscopy._local.Response",
    "systems._layout.Layout": "systems._hamiltonian.Layout",
    "systems._low_level._Nodes": "systems._graph._Nodes",
    "topology._curvature.BerryCurvature": "topology._chern.BerryCurvature",
    "topology._nested.NestedWilsonLoop": "topology._quadrupole.NestedWilsonLoop",
    "topology._polarization.Polarization": "topology._wilson.Polarization",
    "transport._averages.DisorderAverage": "transport._conductance.DisorderAverage",
    "transport._closed_form.HingeChannel": "transport._hinge_channels.HingeChannel",
    "transport._curve.ConductanceCurve": "transport._conductance.ConductanceCurve",
    "transport._errors.SingularEnergyError": "transport._scatterer.SingularEnergyError",
    # A function that made a Measurement, from the arguments that the class now takes.
    "transport._measurement.labelled": "transport._measurement.Measurement",
    "transport._windows.ConductanceCurve": "transport._conductance.ConductanceCurve",
}


def restore_old_names() -> None:
    """Enter the names of `MOVED`. The rest of the package must be imported first."""
    for old, new in MOVED.items():
        old_module, _, old_name = f"{__package__}.{old}".rpartition(".")
        new_module, _, new_name = f"{__package__}.{new}".rpartition(".")
        module = sys.modules.setdefault(old_module, ModuleType(old_module))
        setattr(module, old_name, getattr(sys.modules[new_module], new_name))
