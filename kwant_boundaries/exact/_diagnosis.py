"""Explain why a system has fewer exact states than it might."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .._checks import as_k, listing, suggests_keywords
from .._types import KwantSystem, Momentum, Params, Sites
from ..systems import Layout, System
from ._motifs import groupings
from ._rules import Violation, violations
from ._search import Search, search

_SHOWN = 5


@suggests_keywords
def diagnose(
    syst: KwantSystem,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    A: Sites | None = None,
    check_hermiticity: bool = True,
) -> Diagnosis:
    """Check a system against the rules for exact states, and name what breaks them.

    The arguments are those of `exact_states`. Print the result, or plot it to see
    the offending sites on the lattice.
    """
    system = System(syst, params, check_hermiticity=check_hermiticity)
    momentum = as_k(k, system.periodic)
    return explain(search(groupings(system, A), system.hamiltonian(), momentum))


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The rules that a system breaks.

    Attributes
    ----------
    solvable
        Whether there is an exact state. Some may survive the violations: a defect
        on one spin leaves the states of the other.
    violations
        A list with one `Violation` for each place where a rule is broken.
    layout
        The sites of the system.
    """

    solvable: bool
    violations: list[Violation]
    layout: Layout = field(repr=False)

    def __repr__(self) -> str:
        verdict = "has exact states" if self.solvable else "has no exact state"
        count = len(self.violations)
        if not count:
            return f"The system {verdict}, and breaks no rule."
        # Take the rules in turn, so that a frequent one does not hide the others.
        seen = Counter[str]()
        turns = []
        for violation in self.violations:
            turns.append(seen[violation.rule])
            seen[violation.rule] += 1
        order = np.argsort(turns, kind="stable")
        lines = [f"The system {verdict}. It has {count} violation{'s' * (count > 1)}:"]
        lines += [f"- {self.violations[i].message}" for i in sorted(order[:_SHOWN])]
        if rest := Counter(self.violations[i].rule for i in order[_SHOWN:]):
            counts = listing(f"{rule}: {number}" for rule, number in rest.items())
            lines.append(f"... and {count - _SHOWN} more ({counts}).")
        return "\n".join(lines)


def explain(searches: list[Search]) -> Diagnosis:
    """Diagnose the most successful search, or the plainest if all have failed."""
    best = searches[0]
    with np.errstate(under="ignore"):
        found = violations(best)
        # Larger motifs are the likelier intent if they leave far less wrong.
        for other in [] if best.states else searches[1:]:
            several = len(other.couplings.blocks) > 1
            if several and 2 * len(fewer := violations(other)) < len(found):
                found = fewer
    return Diagnosis(bool(best.states), found, best.couplings.motifs.system.layout)
