"""Check that a magnetic field threads every loop, those through leads included.

The check is on the phases, however they came about: they must differ from those of
a uniform field by a gauge transformation alone.
"""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterable, Sequence

import kwant
import numpy as np
from kwant.builder import InfiniteSystem, NoSymmetry, Symmetry

from .._checks import listing
from .._numerics import largest_holonomy
from .._types import KwantSystem, Params
from ._graph import Graph, read_graph
from ._parts import Part
from ._phases import Piece

# The flux per squared bond length at which the phases are compared. The user's own
# field might be too weak to tell, or a whole number of flux quanta.
_TRIAL_FLUX = 0.0137
_ANGLE = 1e-7
_AGAIN = "Call add_magnetic_field last, or again, on the whole system with its leads."
# Checkpoints ignore attributes that have "cache" in their names.
_NOTE, _LEADS = "_field_name_cache", "_leads_in_gauge_cache"


def remember_field(builder: kwant.Builder, name: str) -> None:
    """Note a field, so that it is missed even if all hoppings are overwritten.

    The symmetry carries the note, as Kwant hands that on to the finalized system.
    """
    if type(builder.symmetry) in (NoSymmetry, kwant.TranslationalSymmetry):
        builder.symmetry = symmetry = copy.copy(builder.symmetry)
        setattr(symmetry, _NOTE, {*getattr(symmetry, _NOTE, ()), name})
    remember_leads(builder)


def remember_leads(builder: kwant.Builder) -> None:
    """Note that the leads so far share the gauge, which precalculate will hide."""
    if builder.leads and type(builder.symmetry) is NoSymmetry:
        builder.symmetry = copy.copy(builder.symmetry)
        setattr(builder.symmetry, _LEADS, len(builder.leads))


def has_field(found: Iterable[Part], symmetries: Iterable[Symmetry]) -> bool:
    """Whether a system with these parts and symmetries was ever put in a field."""
    return any(map(_gauges, found)) or any(hasattr(s, _NOTE) for s in symmetries)


class Flux:
    """The loops of a system, and of the leads of ``device`` unless that is None."""

    def __init__(self, graph: Graph, device: KwantSystem) -> None:
        self.region = Piece(graph)
        self.leads: dict[int, tuple[Piece, np.ndarray]] = {}
        self.opaque: dict[int, tuple[kwant.system.System, np.ndarray]] = {}
        for number, (lead, interface) in enumerate(_leads(device, graph)):
            if isinstance(lead, InfiniteSystem) and len(interface):
                self.leads[number] = Piece(read_graph(lead)), interface
            elif len(interface) > 1:
                norbs = [graph.sites[i].family.norbs or 1 for i in interface]
                self.opaque[number] = lead, np.repeat(interface, norbs)
        self.pieces = [self.region, *(piece for piece, _ in self.leads.values())]
        self.parts = [part for piece in self.pieces for part in piece.parts]
        self.names = sorted({name for part in self.parts for name in _gauges(part)})
        self._passed: set[tuple[float, ...]] = set()

    def check(self, params: Params) -> None:
        """Refuse a field that leaves some loop with the wrong flux."""
        if not self.names:
            return self._check_overwritten(params)
        strengths = np.array([float(params.get(name, 1)) for name in self.names])
        if not strengths.any():
            return None
        # Phases are linear in the strengths, so only the ratios of these matter.
        ratios = strengths / strengths[np.abs(strengths).argmax()]
        if tuple(ratios) not in self._passed:
            if any(part.is_wrapped_around for part in self.parts):
                self._check_wrapped()
            else:
                self._check_loops(params, ratios)
            self._check_opaque(params)
            self._passed.add(tuple(ratios))
        return None

    def _check_overwritten(self, params: Params) -> None:
        noted = {n for p in self.pieces for n in getattr(p.graph.symmetry, _NOTE, ())}
        taken = {name for part in self.parts if part.arity == 2 for name in part.names}
        for name in sorted(noted - taken):
            if len(self.region.graph.bonds) and np.any(params.get(name, 0)):
                raise ValueError(
                    f"No hopping has the phase of the magnetic field {name}: all were "
                    f"set after the field was added. {_AGAIN}"
                )

    def _check_loops(self, params: Params, ratios: np.ndarray) -> None:
        length = max(piece.bond_length for piece in self.pieces) or 1.0
        trial = dict(zip(self.names, ratios * _TRIAL_FLUX / length**2, strict=True))
        gauges = next(filter(None, map(_gauges, self.parts)))
        field = sum(trial[name] * _curl(gauge) for name, gauge in gauges.items())

        def excess(
            piece: Piece, cells: Sequence[int], places: np.ndarray, nodes: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            """Return the bonds among some cells, with angles less the field's."""
            which, ends = piece.unrolled(cells)
            tails, heads = (places - self.region.center)[ends.T]
            angles = piece.angles(params, trial)[which]
            angles = angles + np.pi * np.cross(heads, tails) @ field
            keep = ~np.isnan(angles) & (nodes[ends] >= 0).all(axis=1)
            return nodes[ends[keep]], angles[keep]

        reach = np.abs(self.region.graph.shifts).max(axis=0, initial=0)
        cells = 2 * reach + 1
        places = self.region.places(cells)
        own = excess(self.region, cells, places, np.arange(len(places)))
        count, leads = len(places), {}
        for number, (lead, interface) in self.leads.items():
            # The first cell is the interface, whose sites come first in a lead.
            size, places = len(lead.positions), lead.places([4])
            places += self.region.positions[interface[0]] - places[0]
            nodes = count + np.arange(len(places))
            nodes[:size] = -1
            nodes[: len(interface)] = interface
            bonds, angles = excess(lead, [4], places, nodes)
            outside = bonds.max(axis=1, initial=0) >= count
            leads[number] = bonds[outside], angles[outside]
            count += len(places)

        def holds(*groups: tuple[np.ndarray, np.ndarray]) -> bool:
            arrays = map(np.concatenate, zip(own, *groups, strict=True))
            return largest_holonomy(*arrays) < _ANGLE

        if holds(*leads.values()):
            return
        if not holds():
            cause = self.region.cause(self.names)
        else:
            wrong = [n for n, group in leads.items() if not holds(group)] or leads
            cause = (
                f"the leads ({listing(wrong)}) have no field, or another field or "
                "gauge than the scattering region"
            )
        raise self._error(cause)

    def _check_wrapped(self) -> None:
        """Compare gauges, since wraparound has lost the paths of the hoppings."""
        hoppings = [_gauges(part) for part in self.parts if part.arity == 2]
        first = next(filter(None, hoppings))
        for gauges in hoppings:
            if gauges.keys() != first.keys() or not all(
                np.allclose(gauges[name], first[name]) for name in first
            ):
                raise self._error(
                    "some hoppings have no phase, or another gauge",
                    "Add the field just before kwant.wraparound.",
                )

    def _check_opaque(self, params: Params) -> None:
        """Accept leads that cannot be read if they know the field, or need no gauge."""
        for number, (lead, site) in self.opaque.items():
            taken = getattr(lead, "parameters", None) or ()
            frozen = isinstance(lead, kwant.system.PrecalculatedLead)
            vouched = number < getattr(self.region.graph.symmetry, _LEADS, 0)
            if (frozen and vouched) or set(taken) & set(self.names):
                continue
            sigma, apart = _selfenergy(lead, params), site[:, None] != site
            if sigma.shape == apart.shape and not sigma[apart].any():
                continue
            if not frozen:
                raise self._error(
                    f"lead {number} joins several sites, in an unknown gauge",
                    "Use a lead made from a builder, or a metallic contact. If the "
                    "lead does have the gauge, list the field among its parameters.",
                )
            warnings.warn(
                f"Lead {number} was attached after the magnetic field "
                f"{listing(self.names)} and then precalculated, so its gauge cannot be "
                f"checked, and the result may be wrong. {_AGAIN}",
                RuntimeWarning,
                stacklevel=2,
            )

    def _error(self, cause: str, remedy: str = _AGAIN) -> ValueError:
        return ValueError(
            f"The magnetic field {listing(self.names)} does not give every loop its "
            f"flux: {cause}. {remedy}"
        )


def _leads(device: KwantSystem, graph: Graph) -> list[tuple[KwantSystem, np.ndarray]]:
    """Return the finalized leads, each with the indices of its interface."""
    if not getattr(device, "leads", None):
        return []
    if not isinstance(device, kwant.Builder):
        return list(
            zip(device.leads, map(np.array, device.lead_interfaces), strict=True)
        )
    index = {site: i for i, site in enumerate(graph.sites)}
    # A lead that has lost its interface is reported by those who attach it.
    return [
        (lead.finalized(), np.array([index[site] for site in lead.interface], int))
        if all(site in index for site in lead.interface)
        else (None, np.zeros(0, int))
        for lead in device.leads
    ]


def _selfenergy(lead: kwant.system.System, params: Params) -> np.ndarray:
    """Return a lead's self-energy at some energy, or an empty array."""
    with contextlib.suppress(Exception):
        return np.atleast_2d(lead.selfenergy(0.0, params=params))
    with contextlib.suppress(Exception):
        return lead.modes(0.0, params=params)[1].selfenergy()
    return np.zeros(0)


def _gauges(part: Part) -> dict[str, np.ndarray]:
    return {e.names[0]: np.array(e.gauge) for e in part.edits if e.gauge is not None}


def _curl(gauge: np.ndarray) -> np.ndarray:
    twist = np.pad(gauge - gauge.T, (0, 3 - len(gauge)))
    return np.array([twist[2, 1], twist[0, 2], twist[1, 0]])
