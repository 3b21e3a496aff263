"""The translational symmetries of the leads that are made from a wire."""

from __future__ import annotations

import copy
from typing import Any

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import NoSymmetry, Site, Symmetry


def is_reversed(symmetry: Symmetry) -> bool:
    """Whether Kwant counts the cells of a symmetry against its own lattice vectors."""
    return type(symmetry) is kwant.TranslationalSymmetry and symmetry.is_reversed


def lead_symmetries(symmetry: Symmetry, factor: int) -> tuple[Symmetry, Symmetry]:
    """Return the backward and the forward symmetry of ``factor`` whole cells."""
    backward, forward = map(copy.copy, _enlarged(symmetry, factor))
    # Transport refers momenta to the wire, once it has checked this on the matrices.
    backward._wire_periods = forward._wire_periods = factor
    return backward, forward


def _enlarged(symmetry: Symmetry, factor: int) -> tuple[Symmetry, Symmetry]:
    if type(symmetry) is not kwant.TranslationalSymmetry:
        return _Multiple(symmetry, -factor), _Multiple(symmetry, factor)
    if symmetry.is_reversed:
        return _enlarged(symmetry.reversed(), factor)[::-1]
    if factor == 1:
        return symmetry.reversed(), symmetry
    # Kwant's subgroup would cut the new cell at a slant of its own choice.
    enlarged = symmetry.subgroup((factor,))
    for family, (period, dual, volume) in symmetry.site_family_data.items():
        enlarged.site_family_data[family] = period * factor, dual, volume * factor
    return enlarged.reversed(), enlarged


class _Multiple(Symmetry):
    """``factor`` steps of a user's symmetry, backward if ``factor`` is negative."""

    num_directions = 1

    def __init__(self, base: Symmetry, factor: int) -> None:
        self.base, self.factor = base, factor
        if hasattr(base, "periods"):
            self.periods = ta.array(np.array(base.periods) * factor)

    def which(self, site: Site) -> Any:
        cell = int(self.base.which(site)[0]) // abs(self.factor)
        return ta.array([cell if self.factor > 0 else -cell])

    def act(self, element: Any, a: Site, b: Site | None = None) -> Any:
        return self.base.act(ta.array([element[0] * self.factor]), a, b)

    def reversed(self) -> _Multiple:
        return _Multiple(self.base, -self.factor)

    def subgroup(self, *generators: Any) -> _Multiple:
        [[times]] = generators
        return _Multiple(self.base, self.factor * times)

    def has_subgroup(self, other: Symmetry) -> bool:
        return isinstance(other, NoSymmetry) or (
            isinstance(other, _Multiple)
            and other.base == self.base
            and other.factor % self.factor == 0
        )
