"""The catalogue: each function returns a `Model`, and its keywords set ``params``.

Defaults are those of the figures in the paper, where it has one.
"""

from ._all_in_all_out import kagome_chern, pyrochlore_all_in_all_out
from ._corners import breathing_kagome, breathing_pyrochlore, lieb, ssh
from ._kane_mele import kagome_kane_mele, pyrochlore_kane_mele
from ._stacks import honeycomb_stack, rice_mele_stack
from ._surfaces import strong_ti, weyl_semimetal

__all__ = [
    "breathing_kagome",
    "breathing_pyrochlore",
    "honeycomb_stack",
    "kagome_chern",
    "kagome_kane_mele",
    "lieb",
    "pyrochlore_all_in_all_out",
    "pyrochlore_kane_mele",
    "rice_mele_stack",
    "ssh",
    "strong_ti",
    "weyl_semimetal",
]
