"""Leads, contacts, disorder, gates and fields, as edits of Kwant builders."""

from ..lattices import attach_leads
from ._contacts import add_contacts, add_probe
from ._disorder import add_disorder, add_hopping_disorder
from ._field import add_magnetic_field
from ._gate import add_gate
from ._loss import add_loss
from ._metal import Metal
from ._regions import region
from ._removal import add_vacancies, cut_notch, remove_sites

__all__ = [
    "add_contacts",
    "add_disorder",
    "add_gate",
    "add_hopping_disorder",
    "add_loss",
    "add_magnetic_field",
    "add_probe",
    "add_vacancies",
    "attach_leads",
    "cut_notch",
    "region",
    "remove_sites",
]
