"""The site family of metallic leads."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import tinyarray as ta
from kwant.builder import BuilderLead, SiteFamily
from numpy.typing import ArrayLike

from ..systems import Chains


class Metal(Chains):
    """Parallel chains that start one ``step`` away from each of the ``anchors``.

    With ``N`` chains, the tag ``n * N + i`` is site ``n`` of chain ``i``.
    """

    def __init__(
        self, anchors: ArrayLike, step: ArrayLike, name: str, norbs: int
    ) -> None:
        self.anchors, self.step = np.array(anchors, float), np.array(step, float)
        super().__init__([self.step / len(self.anchors)], None, name, norbs)
        place = hashlib.sha256(self.anchors.tobytes() + self.step.tobytes())
        text = f"<metal {name} {norbs} {place.hexdigest()[:16]}>"
        SiteFamily.__init__(self, text, name, norbs)

    def pos(self, tag: Sequence[int]) -> ta.ndarray_float:
        """Return the position of a site."""
        layer, chain = divmod(tag[0], len(self.anchors))
        return ta.array(self.anchors[chain] + (layer + 1) * self.step)

    def __reduce__(self) -> tuple[Any, ...]:
        # A family's hash differs between processes, so it must be computed anew.
        return type(self), (self.anchors, self.step, self.name, self.norbs)


def is_metallic(lead: BuilderLead) -> bool:
    """Whether a lead of a builder is a metallic contact or probe."""
    return all(isinstance(site.family, Metal) for site in lead.interface)
