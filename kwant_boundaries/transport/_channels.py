"""The channels of a lead: where each runs, and what becomes of it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from .._checks import listing, suggests_keywords
from .._types import Device, Params, Sites, Terminal
from ..geometry import Hinges, Side, find_side
from ..systems import Layout
from ._basis import ModeBasis, mode_basis
from ._blocks import belongs, lead_of
from ._scatterer import Scatterer, Scattering, as_energy


@suggests_keywords
def channels(
    device: Device,
    energy: float,
    *,
    params: Params | None = None,
    lead: Terminal = 0,
    A: Sites | None = None,
    hinges: Hinges = None,
    check_hermiticity: bool = True,
    progress: bool | None = None,
) -> list[Channel]:
    """Describe the modes that come in through a lead.

    Parameters
    ----------
    device
        A builder with leads, or a finalized one.
    energy
        The energy of the modes.
    params
        The values of the parameters of the device and its leads.
    lead
        The number of the lead, or ``(lead, block)`` for the modes in one block of its
        conservation law.
    A
        The families of the A motifs, or a predicate on sites. It is needed only
        for families that no `Model` made.
    hinges
        Predicates on sites by name, to replace the division of the cross-section
        among the corners of a box or a triangle, or the tips of a diamond.
    check_hermiticity
        False allows loss and gain in the scattering region, as in Kwant.
    progress
        Whether to show a progress bar. By default a long call does, as in `sweep`.

    Returns
    -------
    channels
        Sorted by ``k``, then by velocity, with exact ones first among equals.

    Raises
    ------
    SingularEnergyError
        At a flat band of a lead, or a threshold of lasing. On a band edge, the band
        counts as closed.

    Notes
    -----
    ``k`` and ``velocity`` refer to the hinge direction, whichever way the lead
    points. In a `Model` that is the direction of growing tags. In other devices it
    runs from lead 0 to lead 1 if these are opposite, and otherwise along the
    coordinate axis that is closest to the lead.

    They refer to the wire's own period too, also where the cell of the lead was
    enlarged for hoppings over several periods.

    Any mixture of modes with equal momentum and velocity is a mode too. Each one
    returned lies in one block of a declared conservation law, and is either exact or
    orthogonal to the exact ones. Beyond that, they are as far apart in the
    cross-section as they can be. ``transmission`` refers to these.
    """
    energy = as_energy(energy)
    scatterer = Scatterer(device, params, check_hermiticity)
    lead = scatterer.terminal("lead", lead)
    scatterer.label_modes(lead)
    with scatterer.showing(progress):
        scattering = scatterer.solve(energy, [number := lead_of(lead)])
    basis = mode_basis(scatterer, scattering, lead, A, hinges)
    amplitudes = scattering.amplitudes
    others = np.vstack([a[: len(a) * (i != number)] for i, a in enumerate(amplitudes)])
    others = others[:, belongs(scattering.contacts[number].blocks, lead)]
    transmissions = (np.abs(others @ basis.rotation) ** 2).sum(axis=0)
    return describe(basis, transmissions, _absorbed(scattering, lead, basis))


@dataclass(frozen=True, eq=False)
class Channel:
    """A propagating mode of a lead.

    Attributes
    ----------
    k
        The momentum along the hinge in (-π, π], in units of the inverse period.
    velocity
        ``dE/dk``.
    center
        The mean cell index, per open direction. A site halfway between two motifs
        counts as half an index. It is empty in a metallic lead.
    exact
        Whether the mode has no weight on B. None if the A sites are not known.
    transmission
        The probability to leave through any other lead.
    hinge
        The hinge, such as ``("first", "last")``, whose part of the cross-section
        holds at least twice the weight of any other. None if there is no such.
    vector
        The normalized wave function on one cell of the finalized lead.
    layout
        The sites that ``vector`` refers to.
    axis
        The real-space vector of the period that ``k`` and ``velocity`` refer to.
    block
        The block of the lead's conservation law that it is in, numbered as in Kwant
        by rising eigenvalue. None if the lead declares no law.
    absorbed
        The probability to be absorbed, which is negative with gain. What is neither
        transmitted nor absorbed is reflected.
    """

    k: float
    velocity: float
    center: tuple[float, ...]
    exact: bool | None
    transmission: float
    hinge: Hashable | None
    vector: np.ndarray
    layout: Layout = field(repr=False)
    axis: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    block: int | None = None
    absorbed: float = 0.0

    def __repr__(self) -> str:
        block = "" if self.block is None else f", block={self.block}"
        lost = f", absorbed={self.absorbed:.6g}" * bool(self.absorbed)
        return (
            f"Channel(k={self.k:.5g}, velocity={self.velocity:.5g}, "
            f"center={tuple(round(x, 3) for x in self.center)}, exact={self.exact}, "
            f"transmission={self.transmission:.6g}{lost}, "
            f"hinge={self.hinge!r}{block})"
        )


def _absorbed(scattering: Scattering, source: Terminal, basis: ModeBasis) -> np.ndarray:
    if scattering.absorber is None:
        return np.zeros(len(basis.momenta))
    return scattering.absorbed(scattering.waves_from(source) @ basis.rotation).sum(
        axis=0
    )


def describe(
    basis: ModeBasis, transmissions: np.ndarray, absorbed: np.ndarray
) -> list[Channel]:
    """Return the modes of a basis as channels."""
    weights = basis.layout.weights(basis.vectors).T
    return [
        Channel(
            float(basis.momenta[i]),
            float(basis.velocities[i]),
            tuple((weights[i] @ basis.section.cells).tolist()),
            None if basis.exact is None else bool(basis.exact[i]),
            float(transmissions[i]),
            basis.hinges[i],
            basis.vectors[:, i],
            basis.layout,
            basis.axis,
            None if basis.blocks is None else int(basis.blocks[i]),
            float(absorbed[i]),
        )
        for i in range(len(weights))
    ]


@suggests_keywords
def hinge_transmission(
    device: Device,
    energy: float,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    A: Sites | None = None,
    hinges: Hinges = None,
    check_hermiticity: bool = True,
    progress: bool | None = None,
) -> HingeTransmission:
    """Split the transmission between two leads by the hinges it starts and ends on.

    ``leads`` holds the lead that the current goes to, and the one it comes from.
    Each may be a pair ``(lead, block)``. With the same lead twice, the result is the
    reflection. The other arguments are those of `channels`, whose ``hinge`` decides
    where a mode belongs.
    """
    energy = as_energy(energy)
    scatterer = Scatterer(device, params, check_hermiticity)
    lead_out, lead_in = scatterer.lead_pair("leads", leads)
    scatterer.label_modes(lead_out, lead_in)
    with scatterer.showing(progress):
        scattering = scatterer.solve(energy, [lead_of(lead_in)])
    start = mode_basis(scatterer, scattering, lead_in, A, hinges)
    end = mode_basis(scatterer, scattering, lead_out, A, hinges, outgoing=True)
    amplitudes = (
        end.rotation.conj().T @ scattering.submatrix(lead_out, lead_in) @ start.rotation
    )

    known = dict.fromkeys([*start.section.hinges, *end.section.hinges])
    names = (*(name for name in known if name != ()), None)
    rows, cols = ([names.index(name) for name in b.hinges] for b in (end, start))
    matrix = np.zeros((len(names), len(names)))
    np.add.at(matrix, np.ix_(rows, cols), np.abs(amplitudes) ** 2)
    absorbed = np.zeros(len(names))
    np.add.at(absorbed, cols, _absorbed(scattering, lead_in, start))
    return HingeTransmission(names, matrix, absorbed)


@dataclass(frozen=True, eq=False)
class HingeTransmission:
    """Transmissions between hinges. Look one up as ``result[to, from]``.

    A hinge may be spelled in any way that ``kb.devices.region`` takes.

    Attributes
    ----------
    hinges
        The names of the hinges, followed by None for the modes on no one hinge.
    matrix
        ``matrix[i, j]`` is the transmission from ``hinges[j]`` to ``hinges[i]``.
        The sum of all entries is the conductance.
    absorbed
        What is absorbed of the modes that start on each of the ``hinges``.
    """

    hinges: tuple[Hashable | None, ...]
    matrix: np.ndarray
    absorbed: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def __getitem__(self, pair: tuple[Hashable | Side, Hashable | Side]) -> float:
        found = [find_side(name, self.hinges) for name in pair]
        if len(found) != 2 or None in found:
            raise KeyError(
                f"Expected two of the hinges {listing(self.hinges)}, not {pair!r}."
            )
        return float(self.matrix[tuple(found)])

    def __repr__(self) -> str:
        paths = [
            f"{self.hinges[j]!r} -> {self.hinges[i]!r}: {self.matrix[i, j]:.4g}"
            for j, i in zip(*np.nonzero(self.matrix.T >= 1e-3), strict=True)
        ]
        total = f"<HingeTransmission: {self.matrix.sum():.6g} in all"
        return "\n  ".join([total, *paths]) + ">"
