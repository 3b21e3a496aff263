"""What the leads of a device tell of the direction in which it runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import kwant
import numpy as np
from kwant.builder import BuilderLead, InfiniteSystem, Site, Symmetry

from ..systems import Chains, periods_of
from ._cells import steps_of
from ._frame import frame_for

# Directions whose cosine exceeds this are the same.
PARALLEL = 1 - 1e-9


class End(NamedTuple):
    """A lead that has sites, one of these, and the number of the lead."""

    wire: kwant.Builder | InfiniteSystem
    site: Site
    number: int

    @property
    def symmetry(self) -> Symmetry:
        """The symmetry of the lead."""
        return self.wire.symmetry

    @property
    def vector(self) -> np.ndarray:
        """The translation of the lead in real space."""
        return periods_of(self.symmetry, self.site)[0]


def ends_of(leads: Sequence[object]) -> list[End]:
    """Return those leads, finalized or not, that have sites and are no probes."""
    ends = (_end(lead, number) for number, lead in enumerate(leads))
    return [end for end in ends if end and not is_probe(end.site)]


def is_probe(site: Site) -> bool:
    """Whether a site belongs to the metal of a probe."""
    return isinstance(site.family, Chains) and site.family.name.startswith("probe")


def direction(leads: Sequence[object], number: int) -> int:
    """Return 1 if a lead with sites points along the hinge direction, or else -1."""
    end = _end(leads[number], number)
    assert end
    pair = list(filter(None, map(_end, leads[:2], range(2))))
    if frame := frame_for([end.site.family], *(e.symmetry for e in [end, *pair])):
        along = steps_of(end.symmetry, end.site, frame.cells)[0, frame.codim :]
        if along.any():
            return int(np.sign(along[along != 0][0]))
    if not hasattr(end.site, "pos"):
        return 1 if number else -1
    if len(pair) == 2 and cosine(pair[0].vector, pair[1].vector) < -PARALLEL:
        alignment = cosine(end.vector, pair[1].vector)
        if abs(alignment) > PARALLEL:
            return int(np.sign(alignment))
    return int(np.sign(end.vector[np.abs(end.vector).argmax()]))


def cosine(a: np.ndarray, b: np.ndarray) -> float:
    """Return the cosine between two vectors, or 0 if they are in different spaces."""
    if a.shape != b.shape:
        return 0.0
    return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


def _end(lead: object, number: int) -> End | None:
    if isinstance(lead, BuilderLead):
        return End(lead.builder, next(iter(lead.builder.sites())), number)
    return (
        End(lead, lead.sites[0], number) if isinstance(lead, InfiniteSystem) else None
    )
