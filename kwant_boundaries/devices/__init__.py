"""Leads, contacts, disorder, gates and fields, as edits of Kwant builders."""

from ..lattices._device import attach_leads
from ._disorder import add_disorder, add_hopping_disorder

__all__ = ["add_disorder", "add_hopping_disorder", "attach_leads"]
