"""Exact states of given systems, their diagnosis, and the design of new lattices."""

from ._design import design
from ._diagnosis import Diagnosis, diagnose
from ._motifs import A_sites, Motifs, NoBSitesError
from ._rules import Violation
from ._search import by_energy, product_states
from ._states import ExactState, Finder, exact_states
from ._suggest import suggest

__all__ = [
    "Diagnosis",
    "ExactState",
    "Violation",
    "design",
    "diagnose",
    "exact_states",
    "suggest",
]
