"""What a checkpoint records about a system, to refuse the results of another."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._hamiltonian import Hamiltonian
from ._system import System

_MAX_PROBED = 8


def system_identity(
    system: System, swept: Sequence[Mapping[str, Any]] = ()
) -> dict[str, Any]:
    """Return the sites, the fixed parameters and probes of the Hamiltonian.

    ``swept`` holds the parameters that change, for each point of the sweep. The
    Hamiltonian is probed at several of these points, since a term may vanish at
    one. Leads are systems of their own.
    """
    changing = set(swept[0]) if swept else set()
    chosen = np.linspace(0, len(swept) - 1, min(len(swept), _MAX_PROBED)).astype(int)
    return {
        "sites": _digest(system),
        "params": {n: system.params[n] for n in system.parameters if n not in changing},
        "Hamiltonian": [_probe(system, p) for p in [swept[i] for i in chosen] or [{}]],
    }


def _digest(system: System) -> str:
    digest = hashlib.sha256(repr([f.canonical_repr for f in system.families]).encode())
    digest.update(" ".join(str(site.tag) for site in system.sites).encode())
    for numbers in (system.family_index, system.norbs):
        digest.update(numbers.astype("<i8").tobytes())
    return f"{len(system.sites)} sites, {digest.hexdigest()[:16]}"


def _probe(system: System, params: Mapping[str, Any]) -> np.ndarray | None:
    try:
        hamiltonian = system.hamiltonian(params)
    except Exception:
        # The sweep reports this point when it gets there, and keeps the others.
        return None
    return np.array([_weighted_sum(hamiltonian, seed) for seed in range(3)])


def _weighted_sum(h: Hamiltonian, seed: int) -> complex:
    """Return ``u H(k) v`` for irregular phases ``u`` and ``v``, and a generic ``k``."""
    # NumPy guarantees the stream of a bit generator, but not that of a Generator.
    raw = np.random.PCG64(seed).random_raw(2 * h.size + h.shifts.shape[1])
    left, right, k = np.split(raw * (2 * np.pi / 2**64), [h.size, 2 * h.size])
    phases = np.exp(1j * left)[h.rows] * np.exp(1j * right)[h.cols]
    # On a logarithmic scale, a hard wall does not drown the other elements.
    sizes = np.abs(elements := h.elements(k))
    unit = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    damped = unit * np.arcsinh(sizes / unit) * np.exp(1j * np.angle(elements))
    return complex(np.sum(damped * phases))
