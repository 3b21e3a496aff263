"""Exact states of given systems, their diagnosis, and the design of new lattices.

`exact_states` groups the A sites into motifs (`_motifs`), writes the Schrödinger
equation as conditions on their amplitudes (`_couplings`), solves these on a graph
(`_network`, `_search`), and counts whether any state is left (`_counting`). Along the
bands of a regular sample, `_regular` spares that search at most momenta.
"""

from ._absence import has_no_state
from ._design import design
from ._diagnosis import Diagnosis, Violation, diagnose
from ._motifs import A_sites, Motifs, NoBSitesError
from ._regular import regular_states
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
