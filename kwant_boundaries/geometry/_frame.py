"""The cells and the open directions that a model declares for its samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from kwant.builder import Site, SiteFamily, Symmetry

from ..systems import Sublattice, periods_of
from ._cells import tags_of


class Frame(NamedTuple):
    """The cell of a site is ``template.which(site)``, open along ``codim`` axes.

    A frame only names directions. It travels on the symmetry of a sample, finite or
    not, since Kwant hands that on to copies, pickles and finalized systems. The tags
    of a `Sublattice` are its cell, so that it needs no ``template``.
    """

    template: Symmetry | None
    codim: int

    def knows(self, family: SiteFamily) -> bool:
        """Whether the sites of a family have a cell."""
        if self.template is None:
            return isinstance(family, Sublattice)
        return family in getattr(self.template, "site_family_data", [family])

    def cells(self, sites: Sequence[Site]) -> np.ndarray:
        """Return the cell of each site, as rows."""
        if self.template is None:
            return tags_of(sites)
        return np.array([tuple(self.template.which(site)) for site in sites], int)

    def vectors(self, site: Site) -> np.ndarray:
        """Return the real-space vectors between cells, as rows."""
        if self.template is None:
            return np.array(site.family.prim_vecs)
        return periods_of(self.template, site)


class _Domains(dict[SiteFamily, object]):
    """Kwant's data on each family, which is all that a reversed symmetry inherits."""

    _frame: Frame


def frame_of(*symmetries: Symmetry) -> Frame | None:
    """Return the first frame that one of the symmetries carries."""
    holders = (getattr(each, "site_family_data", each) for each in symmetries)
    return next(filter(None, (getattr(h, "_frame", None) for h in holders)), None)


def set_frame(symmetry: Symmetry, frame: Frame | None) -> None:
    """Put a frame, if there is one, on the symmetry of a new builder."""
    if frame is None:
        return
    if hasattr(symmetry, "site_family_data"):
        symmetry.site_family_data = _Domains(symmetry.site_family_data)
    getattr(symmetry, "site_family_data", symmetry)._frame = frame


def frame_for(families: Sequence[SiteFamily], *symmetries: Symmetry) -> Frame | None:
    """Return the frame that some of the families have, if they came from a model."""
    for family in families:
        if isinstance(family, Sublattice):
            return Frame(None, family.codim)
    frame = frame_of(*symmetries)
    return frame if frame and any(map(frame.knows, families)) else None
