"""Exact states of given systems, their diagnosis, and the design of new lattices."""

from ._design import design
from ._diagnosis import Diagnosis, diagnose
from ._rules import Violation
from ._states import ExactState, exact_states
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
