"""Check that a magnetic field threads every loop, those through leads included.

A field enters as Peierls phases on the hoppings. A hopping or a lead that is added
afterwards lacks them, or has them in another gauge, and Kwant would compute on with a
wrong flux. So the phases themselves are checked, however they came about.

In the symmetric gauge, a uniform field B gives the hopping between r and r' the angle
π B·(r × r'), with the flux in flux quanta. This is subtracted from the angle that each
hopping has. What remains must be a pure gauge, χ(r) - χ(r'), so its sum around every
loop must vanish. A few cells of a periodic system or a lead hold all kinds of loop.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import kwant
import numpy as np
from kwant.builder import InfiniteSystem, NoSymmetry, Site, Symmetry

from .._checks import listing
from .._numerics import largest_holonomy
from .._types import KwantSystem, KwantValue, Params
from .._warnings import ValidityWarning, warn
from ._edits import Edited, Part, flattened, parts
from ._families import Chains, site_name
from ._graph import Graph, periods_of, read_graph, translated
from ._values import Ends, parameter_names

# The flux per squared bond length at which the phases are compared. The user's own
# field might be too weak to tell, or a whole number of flux quanta.
_TRIAL_FLUX = 0.0137
# A loop is wrong if it is off by this angle. Rounding stays far below it even in a
# large sample, and a single missing phase far above.
_WRONG_ANGLE = 1e-7
# The interface of a lead and this many cells after it hold each kind of its loops.
_LEAD_CELLS = 3
_AGAIN = "Call add_magnetic_field last, or again, on the whole system with its leads."
#: The attributes that hold notes on a symmetry. They serve the check alone and change
#: no Hamiltonian, so the fingerprint of a system leaves them out.
FIELD_NOTES = _FIELD_NOTE, _LEADS_NOTE = "_field_name", "_leads_in_gauge"


def remember_field(builder: kwant.Builder, name: str) -> None:
    """Note a field, so that it is missed even if all hoppings are overwritten.

    The symmetry carries the note, as Kwant hands that on to the finalized system.
    """
    if type(builder.symmetry) in (NoSymmetry, kwant.TranslationalSymmetry):
        builder.symmetry = symmetry = copy.copy(builder.symmetry)
        setattr(symmetry, _FIELD_NOTE, {*_note(symmetry, _FIELD_NOTE), name})
    remember_leads(builder)


def remember_leads(builder: kwant.Builder) -> None:
    """Note that the leads so far share the gauge, which precalculate will hide."""
    if builder.leads and type(builder.symmetry) is NoSymmetry:
        builder.symmetry = copy.copy(builder.symmetry)
        setattr(builder.symmetry, _LEADS_NOTE, len(builder.leads))


def _note(symmetry: Symmetry, name: str, default: object = ()) -> Any:
    """Read a note, also under the name that it has in the pickles of old builders."""
    return getattr(symmetry, name, getattr(symmetry, f"{name}_cache", default))


def has_field(found: Iterable[Part], symmetries: Iterable[Symmetry]) -> bool:
    """Whether a system with these parts and symmetries was ever put in a field."""
    return any(map(_gauges, found)) or any(_note(s, _FIELD_NOTE) for s in symmetries)


class FluxCheck:
    """The loops of a system, and of the leads of ``device`` unless that is None.

    Attributes
    ----------
    leads
        By number, the cell and the interface of each lead that came from a builder.
    opaque
        By number, each other lead that touches several sites, with the site of each
        orbital that it touches. A lead on a single site closes no loop.
    names
        The parameters that are strengths of fields.
    """

    def __init__(self, graph: Graph, device: KwantSystem) -> None:
        self.region = _Piece(graph)
        self.leads: dict[int, tuple[_Piece, np.ndarray]] = {}
        self.opaque: dict[int, tuple[kwant.system.System, np.ndarray]] = {}
        for number, (lead, interface) in enumerate(_leads(device, graph)):
            if isinstance(lead, InfiniteSystem) and len(interface):
                self.leads[number] = _Piece(read_graph(lead)), interface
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
            self._check_overwritten(params)
            return
        strengths = np.array([float(params.get(name, 1)) for name in self.names])
        if not strengths.any():
            return
        # Phases are linear in the strengths, so only the ratios of these matter.
        ratios = strengths / strengths[np.abs(strengths).argmax()]
        if tuple(ratios) not in self._passed:
            if any(part.is_wrapped_around for part in self.parts):
                self._check_wrapped()
            else:
                self._check_loops(params, ratios)
            self._check_opaque(params)
            self._passed.add(tuple(ratios))

    def _check_overwritten(self, params: Params) -> None:
        """Refuse a field that was added, but that no hopping takes any more."""
        noted = {n for p in self.pieces for n in _note(p.graph.symmetry, _FIELD_NOTE)}
        taken = {name for part in self.parts if part.arity == 2 for name in part.names}
        for name in sorted(noted - taken):
            if len(self.region.graph.bonds) and np.any(params.get(name, 0)):
                raise ValueError(
                    f"No hopping has the phase of the magnetic field {name}: all were "
                    f"set after the field was added. {_AGAIN}"
                )

    def _check_loops(self, params: Params, ratios: np.ndarray) -> None:
        """Compare the phases at a trial field with those of the symmetric gauge."""
        length = max(piece.bond_length for piece in self.pieces) or 1.0
        trial = dict(zip(self.names, ratios * _TRIAL_FLUX / length**2, strict=True))
        gauges = next(filter(None, map(_gauges, self.parts)))
        field = sum(trial[name] * _curl(gauge) for name, gauge in gauges.items())

        def excess(
            piece: _Piece,
            cells: Sequence[int],
            positions: np.ndarray,
            nodes: np.ndarray,
        ) -> tuple[np.ndarray, np.ndarray]:
            """Return the bonds in a block of cells, and their angles less the field's.

            ``nodes`` numbers the block's sites within the whole graph of the region
            and its leads. A site with the number -1 is left out.
            """
            which, ends = piece.block_bonds(cells)
            tails, heads = (positions - self.region.center)[ends.T]
            angles = piece.angles(params, trial)[which]
            angles = angles + np.pi * np.cross(heads, tails) @ field
            keep = ~np.isnan(angles) & (nodes[ends] >= 0).all(axis=1)
            return nodes[ends[keep]], angles[keep]

        # Of a periodic system, take enough cells to close a loop with any hopping.
        reach = np.abs(self.region.graph.shifts).max(axis=0, initial=0)
        cells = 2 * reach + 1
        positions = self.region.block_positions(cells)
        own = excess(self.region, cells, positions, np.arange(len(positions)))
        count, leads = len(positions), {}
        for number, (lead, interface) in self.leads.items():
            # The first cell is the interface, whose sites come first in a lead.
            cells = [1 + _LEAD_CELLS]
            size, positions = len(lead.positions), lead.block_positions(cells)
            positions += self.region.positions[interface[0]] - positions[0]
            nodes = count + np.arange(len(positions))
            nodes[:size] = -1
            nodes[: len(interface)] = interface
            bonds, angles = excess(lead, cells, positions, nodes)
            outside = bonds.max(axis=1, initial=0) >= count
            leads[number] = bonds[outside], angles[outside]
            count += len(positions)

        def holds(*groups: tuple[np.ndarray, np.ndarray]) -> bool:
            arrays = map(np.concatenate, zip(own, *groups, strict=True))
            return largest_holonomy(*arrays) < _WRONG_ANGLE

        if holds(*leads.values()):
            return
        if not holds():  # Without its leads, the region is wrong by itself.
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
        """Check the leads whose hoppings cannot be read.

        Such a lead is accepted if it takes the field as a parameter, if it was there
        when the field was added, or if its self-energy joins no two sites.
        """
        for number, (lead, site) in self.opaque.items():
            taken = getattr(lead, "parameters", None) or ()
            frozen = isinstance(lead, kwant.system.PrecalculatedLead)
            was_there = number < _note(self.region.graph.symmetry, _LEADS_NOTE, 0)
            if (frozen and was_there) or set(taken) & set(self.names):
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
            warn(
                f"Lead {number} was attached after the magnetic field "
                f"{listing(self.names)} and then precalculated, so its gauge cannot be "
                f"checked, and the result may be wrong. {_AGAIN}",
                ValidityWarning,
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
    """Return for each field on a value the matrix that takes a position to A."""
    return {e.names[0]: np.array(e.gauge) for e in part.edits if e.gauge is not None}


def _curl(gauge: np.ndarray) -> np.ndarray:
    """Return B = ∇ × A in three dimensions, for A = gauge @ r."""
    twist = np.pad(gauge - gauge.T, (0, 3 - len(gauge)))
    return np.array([twist[2, 1], twist[0, 2], twist[1, 0]])


# The geometry and the phases of the hoppings


class _Piece:
    """A scattering region, or the cell of a periodic system or of a lead."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.positions = graph, _positions(graph.sites)
        self.center = self.positions.mean(axis=0)
        self.periods = _in_three_dimensions(periods_of(graph.symmetry, graph.sites[0]))
        tails, heads = self.positions[graph.bonds.T]
        lengths = np.linalg.norm(heads + graph.shifts @ self.periods - tails, axis=1)
        self.bond_length = np.median(lengths[lengths > 0]) if lengths.any() else 0.0

        # The chains of a metallic contact are outside the field.
        is_metal = np.array([isinstance(site.family, Chains) for site in graph.sites])
        self.in_sample = ~is_metal[graph.bonds].any(axis=1)
        used = np.unique(graph.hoppings.which[self.in_sample])
        hoppings = (graph.hoppings.distinct[i] for i in used)
        onsites = filter(callable, graph.onsites.distinct)
        self.parts = [p for v in hoppings if _may_hop(v) for p in parts(v, 2)]
        self.parts += [p for v in onsites for p in parts(v, 1)]

    def block_positions(self, cells: Sequence[int]) -> np.ndarray:
        """Return the positions of the sites in a block of cells, cell after cell."""
        return ((_grid(cells) @ self.periods)[:, None] + self.positions).reshape(-1, 3)

    def block_bonds(self, cells: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the bonds within a block of cells.

        For each, give the hopping of the cell that it repeats, and the indices of its
        two sites among the `block_positions`.
        """
        starts = _grid(cells)
        ends = starts[:, None] + self.graph.shifts
        start, which = np.nonzero(((ends >= 0) & (ends < cells)).all(axis=2))
        strides = np.array([np.prod(cells[i + 1 :]) for i in range(len(cells))], int)
        offsets = np.c_[start, ends[start, which] @ strides] * len(self.positions)
        return which, self.graph.bonds[which] + offsets

    def angles(self, params: Params, trial: dict[str, float]) -> np.ndarray:
        """Return the phase that the fields give each hopping, or NaN if it is zero."""
        values, which = self.graph.hoppings
        angles = np.zeros(len(which))
        order = np.argsort(which, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(which))[:-1])
        for value, group in zip(values, groups, strict=False):
            if not _may_hop(value):
                angles[group] = np.nan
            elif trial.keys() & set(parameter_names(value, 2)):
                angles[group] = _angles(value, self._ends(group), params, trial)
        return angles

    def cause(self, names: list[str]) -> str:
        """Say why the loops of this piece have the wrong flux."""
        values, which = self.graph.hoppings
        lacks_field = [
            _may_hop(value) and not set(names) <= set(parameter_names(value, 2))
            for value in values
        ]
        found = np.flatnonzero(np.array(lacks_field)[which] & self.in_sample)
        if not len(found):
            return "the hoppings are in different gauges"
        [a], [b] = self._ends(found[:1])
        return (
            f"{len(found)} hopping(s) have no phase, such as that between "
            f"{site_name(a)} and {site_name(b)}"
        )

    def _ends(self, group: np.ndarray) -> tuple[list[Site], list[Site]]:
        """Return the two sites of some hoppings, as their value function gets them."""
        graph = self.graph
        tails, heads = (
            [graph.sites[i] for i in e] for e in graph.bonds[group].T.tolist()
        )
        for i in np.flatnonzero(graph.shifts[group].any(axis=1)):
            heads[i] = translated(graph.symmetry, graph.shifts[group[i]], heads[i])
        return tails, heads


def _angles(
    value: Any, ends: Ends, params: Params, trial: dict[str, float]
) -> float | np.ndarray:
    """Return by how much the fields turn a hopping, between each pair of ``ends``."""
    value = flattened(value, 2)
    if isinstance(value, Edited) and not trial.keys() & set(
        parameter_names(value.base, 2)
    ):
        # Only our own edits know the field, and they give their phases in one go.
        phases = [edit for edit in value.edits if edit.gauge is not None]
        return sum(np.angle(e.in_bulk(ends, trial[e.names[0]])) for e in phases)
    # Otherwise compare the value with the field to that without it.
    names = parameter_names(value, 2)
    if not {*params, *trial}.issuperset(names):
        return np.nan  # Whoever evaluates it will say what is missing.
    on, off = (
        [{**params, **fields}[name] for name in names]
        for fields in (trial, dict.fromkeys(trial, 0.0))
    )
    turns = np.array(
        [
            np.vdot(
                np.asarray(value(*pair, *off), complex),
                np.asarray(value(*pair, *on), complex),
            )
            for pair in zip(*ends, strict=True)
        ]
    )
    return np.where(turns == 0, np.nan, np.angle(turns))


def _may_hop(value: KwantValue) -> bool:
    """Whether a hopping is anything but a constant zero."""
    return callable(value) or bool(np.any(value))


def _positions(sites: Iterable[Site]) -> np.ndarray:
    """Return positions in three dimensions. A site that has none is at the origin."""
    rows = [(*getattr(site, "pos", ()), 0.0, 0.0, 0.0)[:3] for site in sites]
    return np.array(rows, float)


def _in_three_dimensions(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, [(0, 0), (0, 3)])[:, :3]


def _grid(cells: Sequence[int]) -> np.ndarray:
    """Return the index of each cell in a block of this shape, as rows."""
    return np.array(list(itertools.product(*map(range, cells))), int)
