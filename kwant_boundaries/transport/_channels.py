"""The channels of a lead: where each one runs, and what becomes of it.

The scattering matrix is solved in the solver's own modes, and then rotated into the
basis of `_basis`, in which each mode lies on one hinge if it can.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import listing, suggests_keywords
from .._types import Device, Params, Sites, Terminal
from ..geometry import Hinges, Side, find_side
from ..results import Labelled, Labels, Result, Table, recorded
from ..systems import Layout
from ._basis import ModeBasis, mode_basis
from ._blocks import belongs, lead_of
from ._scatterer import Scatterer, Scattering, as_energy

# Printing leaves out the paths between hinges that transmit less.
_LEAST_PRINTED = 1e-3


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
        Predicates on sites by name. They replace the division of the cross-section
        among its corners, in which each site goes to the nearest one.
    check_hermiticity
        False allows loss and gain in the scattering region, as in Kwant.
    progress
        Whether to show a progress bar. By default a long call does, as in `sweep`.

    Returns
    -------
    channels : list of Channel
        Sorted by ``k``, then by velocity, with exact ones first among equals. The list
        prints as a table.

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
    enlarged for hoppings over ``n`` periods. `attach_leads` notes that it did so, but
    Kwant's ``attach_lead`` does not. A lead attached that way counts as enlarged if its
    cell consists of ``n`` equal parts, with hoppings over ``n`` of them.

    Any mixture of modes with equal momentum and velocity is a mode too. Each one
    returned lies in one block of a declared conservation law, and is either exact or
    orthogonal to the exact ones. Beyond that, they are as far apart in the
    cross-section as they can be. ``transmission`` refers to these.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> [channel] = kb.channels(model.device(8, length=4), 0.2, params=model.params)
    >>> channel.hinge, round(channel.k, 4), round(channel.transmission, 6)
    (('first',), 0.2014, 1.0)
    """
    energy = as_energy(energy)
    scatterer = Scatterer(device, params, check_hermiticity)
    source = scatterer.terminal("lead", lead)
    scatterer.label_modes(source)
    scattering = scatterer.solve_once(energy, source, progress)
    basis = mode_basis(scatterer, scattering, source, A, hinges)

    number = lead_of(source)
    columns = belongs(scattering.contacts[number].blocks, source)
    transmissions = np.zeros(len(basis.momenta))
    for out, amplitudes in enumerate(scattering.amplitudes):
        if out != number:
            transmissions += (abs(amplitudes[:, columns] @ basis.rotation) ** 2).sum(0)
    absorbed = _absorbed(scattering, source, basis)
    centers = basis.layout.weights(basis.vectors).T @ basis.section.cells
    params = recorded(params)
    return Table(
        Channel(
            k=float(basis.momenta[i]),
            velocity=float(basis.velocities[i]),
            center=tuple(center.tolist()),
            exact=None if basis.exact is None else bool(basis.exact[i]),
            transmission=float(transmissions[i]),
            hinge=basis.hinges[i],
            vector=basis.vectors[:, i],
            layout=basis.layout,
            axis=basis.axis,
            block=None if basis.blocks is None else int(basis.blocks[i]),
            absorbed=float(absorbed[i]),
            params=params,
        )
        for i, center in enumerate(centers)
    )


@dataclass(frozen=True, eq=False)
class Channel(Result):
    """A propagating mode of a lead.

    Attributes
    ----------
    k : float
        The momentum along the hinge in (-π, π], in units of the inverse period.
    velocity : float
        ``dE/dk``.
    center : tuple of float
        The mean cell index, per open direction. A site halfway between two motifs
        counts as half an index. It is empty in a metallic lead.
    exact : bool or None
        Whether the mode has no weight on B. None if the A sites are not known.
    transmission : float
        The probability to leave through any other lead.
    hinge : tuple or None
        The hinge, such as ``("first", "last")``, whose part of the cross-section
        holds at least twice the weight of any other. None if there is no such. This
        says where most of the mode is, not that it is bound there.
    vector : numpy.ndarray
        The normalized wave function on one cell of the finalized lead.
    layout : Layout
        The sites that ``vector`` refers to.
    axis : numpy.ndarray
        The real-space vector of the period that ``k`` and ``velocity`` refer to.
    block : int or None
        The block of the lead's conservation law that it is in, numbered as in Kwant
        by rising eigenvalue. None if the lead declares no law.
    absorbed : float
        The probability to be absorbed, which is negative with gain. What is neither
        transmitted nor absorbed is reflected.
    params : dict
        The parameters of the device.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> [channel] = kb.channels(model.device(8, length=4), 0.2, params=model.params)
    >>> round(channel.velocity, 3), round(channel.center[0], 2)
    (0.98, 0.05)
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

    @property
    def wavenumber(self) -> float:
        """The momentum in the inverse unit of the positions, ``k / |axis|``."""
        return self.k / (float(np.linalg.norm(self.axis)) or 1.0)

    def table_row(self) -> dict[str, str]:
        """Return the texts that a printed list shows for this channel.

        Returns
        -------
        row : dict
            The texts by the heading of their column.

        Examples
        --------
        >>> model = kb.models.qwz()
        >>> kb.channels(model.device(8, length=4), 0.2, params=model.params)
           k        velocity  transmission  hinge  center
        0  0.20136  0.9798    1             first  0.05
        """
        row = {
            "k": f"{round(self.k, 12) + 0:.5g}",
            "velocity": f"{self.velocity:.5g}",
            "transmission": f"{self.transmission:.6g}",
            "hinge": hinge_text(self.hinge),
            "center": listing(f"{x:.2f}" for x in self.center),
        }
        if self.exact is not None:
            row["exact"] = "yes" if self.exact else "no"
        if self.block is not None:
            row["block"] = str(self.block)
        if self.absorbed:
            row["absorbed"] = f"{self.absorbed:.6g}"
        return row

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle lacks the period, so its wavenumber is not known.
        super().__setstate__({"axis": np.array([np.nan])} | state)

    def __repr__(self) -> str:
        block = "" if self.block is None else f", block={self.block}"
        lost = f", absorbed={self.absorbed:.6g}" if self.absorbed else ""
        return (
            f"Channel(k={self.k:.5g}, velocity={self.velocity:.5g}, "
            f"center={tuple(round(x, 3) for x in self.center)}, exact={self.exact}, "
            f"transmission={self.transmission:.6g}{lost}, "
            f"hinge={self.hinge!r}{block})"
        )


def _absorbed(scattering: Scattering, source: Terminal, basis: ModeBasis) -> np.ndarray:
    """Return the probability that each mode of the basis is absorbed."""
    if scattering.absorber is None:
        return np.zeros(len(basis.momenta))
    waves = scattering.waves_from(source) @ basis.rotation
    return scattering.absorbed(waves).sum(axis=0)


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

    Parameters
    ----------
    device, energy, params, A, hinges, check_hermiticity, progress
        As in `channels`, whose ``hinge`` decides where a mode belongs.
    leads
        The lead that the current goes to, and the one it comes from. Each may be a
        pair ``(lead, block)``. With the same lead twice, the result is the reflection.

    Returns
    -------
    transmissions : HingeTransmission
        The transmission from each hinge to each other.

    Examples
    --------
    What comes in on one edge of a Chern insulator is not reflected to the other:

    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> back = kb.transport.hinge_transmission(
    ...     device, 0.2, params=model.params, leads=(0, 0)
    ... )
    >>> round(back["last", "first"], 6)
    0.0
    """
    energy = as_energy(energy)
    scatterer = Scatterer(device, params, check_hermiticity)
    drain, source = scatterer.lead_pair("leads", leads)
    scatterer.label_modes(drain, source)
    scattering = scatterer.solve_once(energy, source, progress)
    start = mode_basis(scatterer, scattering, source, A, hinges)
    end = mode_basis(scatterer, scattering, drain, A, hinges, outgoing=True)
    amplitudes = scattering.submatrix(drain, source)
    amplitudes = end.rotation.conj().T @ amplitudes @ start.rotation

    # A metallic lead has a single part, named (), which is no hinge.
    known = dict.fromkeys([*start.section.hinges, *end.section.hinges])
    names = (*(name for name in known if name != ()), None)
    rows, cols = ([names.index(name) for name in b.hinges] for b in (end, start))
    matrix = np.zeros((len(names), len(names)))
    np.add.at(matrix, np.ix_(rows, cols), np.abs(amplitudes) ** 2)
    absorbed = np.zeros(len(names))
    np.add.at(absorbed, cols, _absorbed(scattering, source, start))
    return HingeTransmission(names, matrix, absorbed, params=recorded(params))


@dataclass(frozen=True, eq=False)
class HingeTransmission(Result, Labelled):
    """Transmissions between hinges. Look one up as ``result[to, from]``.

    A hinge may be spelled in any way that ``kb.devices.region`` takes.

    Attributes
    ----------
    hinges : tuple
        The names of the hinges, followed by None for the modes on no one hinge.
    matrix : numpy.ndarray
        ``matrix[i, j]`` is the transmission from ``hinges[j]`` to ``hinges[i]``.
        The sum of all entries is the conductance.
    absorbed : numpy.ndarray
        What is absorbed of the modes that start on each of the ``hinges``.
    params : dict
        The parameters of the device.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> kb.transport.hinge_transmission(device, 0.2, params=model.params)
    <HingeTransmission: 1 in all
      ('first',) -> ('first',): 1>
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

    def _labels(self) -> Labels:
        names = np.array(list(map(hinge_text, self.hinges)))
        return Labels(
            data={"transmission": (("to_hinge", "from_hinge"), self.matrix)},
            axes={"to_hinge": names, "from_hinge": names},
            extras={"absorbed": (("from_hinge",), self.absorbed)},
        )

    def __repr__(self) -> str:
        paths = [
            f"{self.hinges[j]!r} -> {self.hinges[i]!r}: {self.matrix[i, j]:.4g}"
            for j, i in zip(*np.nonzero(self.matrix.T >= _LEAST_PRINTED), strict=True)
        ]
        total = f"<HingeTransmission: {self.matrix.sum():.6g} in all"
        return "\n  ".join([total, *paths]) + ">"


def hinge_text(hinge: Hashable | None) -> str:
    """Write the name of a hinge for a table or an axis, as in ``"first, last"``."""
    if hinge is None:
        return "none"
    return listing(hinge) if isinstance(hinge, tuple) else str(hinge)
