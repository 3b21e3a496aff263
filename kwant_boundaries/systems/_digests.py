"""What a checkpoint records about a system, to refuse the results of another.

A hash of the matrix would not do, since the last digits of a cosine differ between
machines. A digest is a random projection instead: a sum of the elements, each with a
fixed pseudo-random phase. Rounding moves that sum by little, and any real change of an
element moves it by about that change. The norm that comes with it sets the tolerance.

These digests are part of the file format: stored files must go on matching them.
"""

from __future__ import annotations

import functools
import hashlib
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import kwant
import numpy as np

from .._kwant_internals import declared_operators, stored_values
from .._types import KwantSystem, Params
from ._hamiltonian import Hamiltonian
from ._system import System

# Parameters of other types are known only through the matrices that they give.
_PLAIN_PARAMETERS = int, float, complex, str, np.number


def shared_identity(
    systems: Sequence[System], swept: Sequence[str]
) -> dict[str, object]:
    """Return what all points of a sweep over the parameters ``swept`` share.

    That is the sites, the fixed parameters, and the Hamiltonian with each swept one
    set to 1. The last tells two studies apart even if they have no point in common.
    """
    params = {
        n: v for system in systems for n, v in _fixed_params(system, swept).items()
    }
    reference = None
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        at_one = dict.fromkeys(swept, 1)
        reference = [
            matrix_digest(system, system.hamiltonian(at_one)) for system in systems
        ]
    return {
        "sites": [_hash_of_sites(system, len(system.families)) for system in systems],
        "params": {n: v for n, v in params.items() if isinstance(v, _PLAIN_PARAMETERS)},
        "Hamiltonian": reference,
    }


def matrix_digest(system: System, h: Hamiltonian) -> np.ndarray:
    """Return two random projections of the elements of ``h``, and then their norm."""
    joins_sites = system.site_of(h.rows) != system.site_of(h.cols)
    is_hopping = joins_sites | h.shifts.any(axis=1)
    unit = np.abs(h.data[is_hopping]).max(initial=0) or h.scale or 1.0
    data = _compressed(h.data, unit)
    sums = []
    for seed in range(2):
        left, right, k = _phases(seed, h.size, h.shifts.shape[1])
        sums.append(
            np.sum(data * left[h.rows] * right[h.cols] * np.exp(1j * (h.shifts @ k)))
        )
    return np.array([*sums, np.linalg.norm(data)])


def array_digest(array: np.ndarray, slack: float = 1) -> np.ndarray:
    """Return two random projections of any array, and then its norm.

    The norm is multiplied by ``slack``, to allow that many times more rounding.
    """
    left, right, _ = _phases(0, array.size, 0)
    return np.array(
        [left @ array.ravel(), right @ array.ravel(), slack * np.linalg.norm(array)]
    )


def contents(syst: KwantSystem) -> tuple[list[tuple[bytes, object]], list[object]]:
    """Return the values of a Kwant system by their sites, and all else that it has.

    Nothing is evaluated, and the order is the same in every process.
    """

    def name(site: kwant.builder.Site) -> bytes:
        return f"{site.family.canonical_repr}{site.tag}".encode()

    def attributes(*names: str) -> list[object]:
        return [getattr(syst, each, None) for each in names]

    rest = attributes("symmetry", "leads")
    if isinstance(syst, kwant.Builder):
        terms = {name(site): value for site, value in syst.site_value_pairs()}
        terms |= {name(a) + name(b): v for (a, b), v in syst.hopping_value_pairs()}
        rest += attributes(
            "conservation_law", "time_reversal", "particle_hole", "chiral"
        )
    else:
        names = [name(site) for site in syst.sites]
        bonds = (names[i] + names[j] for i, j in syst.graph)
        onsites, hoppings = stored_values(syst)
        # A lead has no values for the sites of the previous cell, which come last.
        terms = dict(zip(names, onsites, strict=False))
        terms |= zip(bonds, hoppings, strict=True)
        rest += attributes("cell_size", "lead_interfaces") + declared_operators(syst)
    return sorted(terms.items()), rest


def identity_of_version_1(system: System, swept: Sequence[Params]) -> dict[str, object]:
    """Return the identity in format 1, given the changing parameters of each point.

    That format had no digest for each point, but those of up to eight in its header.
    """
    chosen = np.linspace(0, len(swept) - 1, min(len(swept), 8)).astype(int)
    return {
        "sites": _hash_of_sites(
            system, [family.canonical_repr for family in system.families]
        ),
        "params": _fixed_params(system, swept[0] if swept else ()),
        "Hamiltonian": [
            _digest_of_version_1(system, p) for p in [swept[i] for i in chosen] or [{}]
        ],
    }


def _fixed_params(system: System, swept: Iterable[str]) -> dict[str, object]:
    names = (set(system.parameters) & set(system.params)) - set(swept)
    return {name: system.params[name] for name in sorted(names)}


def _hash_of_sites(system: System, families: int | list[str]) -> str:
    found = hashlib.sha256(repr(families).encode())
    found.update(" ".join(str(site.tag) for site in system.sites).encode())
    for array in (system.family_index, system.norbs):
        found.update(array.astype("<i8").tobytes())
    return f"{len(system.sites)} sites, {found.hexdigest()[:16]}"


def _digest_of_version_1(system: System, params: Params) -> np.ndarray | None:
    try:
        h = system.hamiltonian(params)
    except Exception:
        return None
    sums = []
    for seed in range(3):
        left, right, k = _phases(seed, h.size, h.shifts.shape[1])
        sizes = np.abs(elements := h.elements(k))
        unit = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        sums.append(np.sum(_compressed(elements, unit) * left[h.rows] * right[h.cols]))
    return np.array(sums)


def _compressed(elements: np.ndarray, unit: float) -> np.ndarray:
    """Put large elements on a logarithmic scale, lest a hard wall drown the rest."""
    return unit * np.arcsinh(np.abs(elements) / unit) * np.exp(1j * np.angle(elements))


@functools.lru_cache(maxsize=8)
def _phases(seed: int, size: int, periodic: int) -> tuple[np.ndarray, ...]:
    """Return pseudo-random phases for rows and for columns, and a generic ``k``."""
    # NumPy guarantees the stream of a bit generator, but not that of a Generator.
    raw = np.random.PCG64(seed).random_raw(2 * size + periodic)
    left, right, k = np.split(raw * (2 * np.pi / 2**64), [size, 2 * size])
    return np.exp(1j * left), np.exp(1j * right), k
