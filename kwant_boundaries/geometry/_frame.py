"""The cells that a sample was cut in, where its lattice does not tell them."""

from __future__ import annotations

from typing import NamedTuple

from kwant.builder import Symmetry


class Frame(NamedTuple):
    """The cell of a site is ``template.which(site)``, open along ``codim`` axes.

    A frame only names directions. It travels on the symmetry of a sample, finite or
    not, since Kwant hands that on to copies, pickles and finalized systems.
    """

    template: Symmetry
    codim: int


def frame_of(*symmetries: Symmetry) -> Frame | None:
    """Return the first frame that one of the symmetries carries."""
    return next(filter(None, (getattr(s, "_frame", None) for s in symmetries)), None)


def set_frame(symmetry: Symmetry, frame: Frame | None) -> None:
    """Put a frame, if there is one, on the symmetry of a new builder."""
    if frame is not None:
        symmetry._frame = frame
