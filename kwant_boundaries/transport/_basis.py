"""Choose the modes of a lead so that exact ones and those on each hinge come apart."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._numerics import SAME_K, clusters
from .._types import Sites, Terminal
from ..geometry import Hinges, Period, Section
from ..systems import Layout
from ._blocks import belongs, lead_of
from ._leads import BuilderLead
from ._periods import orbital_images, own_period
from ._scatterer import Scatterer, Scattering
from ._section import A_sites_of_lead, section_of_lead

# An exact mode has less weight on B than this.
_NO_WEIGHT = 1e-14


@dataclass(frozen=True, eq=False)
class ModeBasis:
    """Modes in the order of `channels`, with momenta along the hinge direction.

    Momenta and velocities refer to the wire's own period, whose vector is ``axis``.
    Each column of ``rotation`` gives one of them in terms of the solver's modes.
    ``exact`` is None if the A sites are not known, and ``blocks`` if there is no law.
    """

    momenta: np.ndarray
    velocities: np.ndarray
    vectors: np.ndarray
    exact: np.ndarray | None
    hinges: list[Hashable | None]
    rotation: np.ndarray
    section: Section
    layout: Layout
    axis: np.ndarray
    blocks: np.ndarray | None


def mode_basis(
    scatterer: Scatterer,
    scattering: Scattering,
    terminal: Terminal,
    A: Sites | None,
    hinges: Hinges,
    *,
    outgoing: bool = False,
) -> ModeBasis:
    """Return the incoming or the outgoing modes of a lead or of a block."""
    lead = readable(scatterer, lead_of(terminal))
    contact = scattering.contacts[lead.number]
    sectors, kept = contact.sectors, belongs(contact.blocks, terminal)
    halves = [slice(m.count * outgoing, m.count * (1 + outgoing)) for m in sectors]
    momenta, velocities, waves = (
        np.hstack(
            [getattr(m, name)[..., h] for m, h in zip(sectors, halves, strict=True)]
        )[..., kept]
        for name in ("momenta", "velocities", "waves")
    )
    modes, blocks = (
        (momenta, velocities, waves),
        contact.blocks[kept] if lead.law else None,
    )
    return separate(scatterer, lead, own_period(lead), A, hinges, modes, blocks)


def readable(scatterer: Scatterer, number: int) -> BuilderLead:
    """Return a lead that has sites, or refuse."""
    lead = scatterer.leads[number]
    if not isinstance(lead, BuilderLead):
        raise ValueError(
            f"Lead {number} is a {type(lead.lead).__name__}, which has no sites to "
            "place channels on. Use a lead made from a builder, not precalculated."
        )
    return lead


def separate(
    scatterer: Scatterer,
    lead: BuilderLead,
    period: Period,
    A: Sites | None,
    hinges: Hinges,
    modes: tuple[np.ndarray, np.ndarray, np.ndarray],
    blocks: np.ndarray | None = None,
) -> ModeBasis:
    """Rotate and sort modes, given per cell of the lead and in its own direction.

    Those in different ``blocks`` are not mixed.
    """
    is_A = A_sites_of_lead(lead.system, scatterer.region, A)
    leads = [each.lead for each in scatterer.leads]
    section = section_of_lead(lead.system, leads, is_A, hinges)
    momenta, velocities, waves = modes
    vectors = waves / np.linalg.norm(waves, axis=0)
    labels = np.zeros(len(momenta), int) if blocks is None else blocks
    momenta = wrapped(momenta)
    groups = (g for same in _degenerate(momenta, velocities) for g in _by(labels, same))
    momenta, unfolding = _unfold(lead, period, momenta, groups, vectors)
    vectors = vectors @ unfolding
    momenta = wrapped(lead.direction * momenta)
    velocities = lead.direction * period.count * velocities
    norbs, layout = lead.system.norbs, lead.system.layout
    on_B = np.ones(len(vectors), bool)
    if is_A is not None:
        on_B = np.repeat(~is_A, norbs)
    # Irrational weights give each hinge a value of its own. Spin breaks a tie.
    cells = section.cells / np.maximum(np.ptp(section.cells, axis=0), 1)
    place = np.repeat(cells @ np.e ** -np.arange(cells.shape[1]), norbs)
    place += 1e-4 * (np.arange(len(place)) - np.repeat(layout.offsets[:-1], norbs))

    count = len(momenta)
    rotation = np.zeros((count, count), complex)
    order, exact = np.zeros(count, int), np.zeros(count, bool)
    done = 0
    for equal in _degenerate(momenta, velocities):
        for is_exact, same in itertools.product((True, False), _by(labels, equal)):
            leak = vectors[:, same] * on_B[:, None]
            _, sizes, right = np.linalg.svd(leak, full_matrices=False)
            space = right[(sizes**2 < _NO_WEIGHT) == is_exact].conj().T
            part = vectors[:, same] @ space
            _, spread = np.linalg.eigh(part.conj().T * place @ part)
            new = np.arange(done, done := done + len(spread))
            rotation[np.ix_(same, new)] = space @ spread
            order[new], exact[new] = same[0], is_exact

    vectors = vectors @ rotation
    names = [section.hinge_of(weights) for weights in layout.weights(vectors).T]
    momenta, velocities = momenta[order], velocities[order]
    rotation, axis = unfolding @ rotation, lead.direction * period.vector + 0.0
    flags = None if is_A is None else exact
    blocks = None if blocks is None else blocks[order]
    return ModeBasis(
        momenta,
        velocities,
        vectors,
        flags,
        names,
        rotation,
        section,
        layout,
        axis,
        blocks,
    )


def _unfold(
    lead: BuilderLead,
    period: Period,
    momenta: np.ndarray,
    groups: Iterable[np.ndarray],
    vectors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return momenta per period, and the rotation to the modes that have them.

    Several of them fold onto one momentum per cell, where the solver may mix them
    within each of the ``groups``.
    """
    n, rotation = period.count, np.eye(len(momenta), dtype=complex)
    if n == 1:
        return momenta, rotation
    images, cells = orbital_images(period, lead)
    moved = vectors[images] * np.exp(1j * np.outer(cells, momenta))
    unfolded = momenta.copy()
    for same in groups:
        within = np.linalg.lstsq(vectors[:, same], moved[:, same], rcond=None)[0]
        triangle, rotation[np.ix_(same, same)] = linalg.schur(within, "complex")
        turns = np.rint((n * np.angle(np.diag(triangle)) - momenta[same]) / (2 * np.pi))
        unfolded[same] = (momenta[same] + 2 * np.pi * turns) / n
    return unfolded, rotation


def wrapped(momenta: np.ndarray) -> np.ndarray:
    """Bring momenta into (-π, π], with those within rounding of -π at π."""
    momenta = np.angle(np.exp(1j * momenta))
    return np.where(momenta < -np.pi + SAME_K, np.pi, momenta)


def _by(labels: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    """Divide indices by their labels."""
    return [indices[labels[indices] == each] for each in np.unique(labels[indices])]


def _degenerate(momenta: np.ndarray, velocities: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the indices of the modes with equal momentum and velocity, in order."""
    if not len(momenta):
        return
    by_k = np.argsort(momenta)
    for same_k in clusters(momenta[by_k], SAME_K):
        by_speed = by_k[same_k][np.argsort(velocities[by_k[same_k]])]
        tolerance = SAME_K * np.abs(velocities[by_speed]).max()
        for same in clusters(velocities[by_speed], tolerance):
            yield by_speed[same]
