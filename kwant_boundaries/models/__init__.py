"""The catalogue: each function returns a `Model`, and its keywords set ``params``.

Defaults are those of the figures in the paper, where it has one.
"""

from ._all_in_all_out import kagome_chern, pyrochlore_all_in_all_out
from ._corners import breathing_kagome, breathing_pyrochlore, lieb, ssh
from ._kane_mele import kagome_kane_mele, pyrochlore_kane_mele
from ._stacks import honeycomb_stack, rice_mele_stack
from ._standard import bbh, chiral_hinge, haldane, helical_hinge, kitaev, qwz
from ._surfaces import strong_ti, weyl_semimetal

__all__ = [
    "bbh",
    "breathing_kagome",
    "breathing_pyrochlore",
    "chiral_hinge",
    "haldane",
    "helical_hinge",
    "honeycomb_stack",
    "kagome_chern",
    "kagome_kane_mele",
    "kitaev",
    "lieb",
    "pyrochlore_all_in_all_out",
    "pyrochlore_kane_mele",
    "qwz",
    "rice_mele_stack",
    "ssh",
    "strong_ti",
    "weyl_semimetal",
]
