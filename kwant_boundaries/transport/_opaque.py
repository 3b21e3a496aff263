"""Leads that show no sites, only their modes or their self-energy."""

from __future__ import annotations

import traceback
from collections.abc import Sequence

import kwant
import numpy as np

from .._numerics import (
    SLOW_MODE,
    Contact,
    Modes,
    NearEdge,
    Singular,
    from_modes,
    from_selfenergy,
)
from .._types import Params
from ..systems import array_digest
from ._blocks import check_block, irregular

KwantModes = tuple[kwant.physics.PropagatingModes, kwant.physics.StabilizedModes]


class OpaqueLead:
    """A lead that is asked for its modes or its self-energy."""

    def __init__(
        self, lead: kwant.system.System, params: Params | None, number: int, size: int
    ) -> None:
        self.lead, self.number, self.size = lead, number, size
        self.parameters = getattr(lead, "parameters", None) or ()
        self.fixed = dict(params or {})
        # As from Kwant, a lead gets None if the user gave no parameters.
        self.given = self.params = None if params is None else self.fixed
        self.last_block: int | None = None  # The highest one that was asked for.

    def split(self, block: int = 0) -> None:
        """Demand a block, which only the modes at some energy can show."""
        self.last_block = max(self.last_block or 0, block)

    def count_blocks(self, energy: float) -> int:
        """Return the number of blocks that are kept apart."""
        return 0 if self.last_block is None else _count_blocks(self._modes(energy))

    def digest(self, energy: float) -> np.ndarray | list[np.ndarray] | None:
        """Digest the self-energy, and the waves of each block if these count."""
        try:
            if found := self._modes(energy):
                sigma = found[1].selfenergy()
            else:
                sigma = self.lead.selfenergy(energy, (), params=self.params)
        except (RuntimeError, np.linalg.LinAlgError):  # The energy is singular.
            return None
        # It comes out of an eigensolver, and so has more rounding than an element of H.
        digest = array_digest(np.asarray(sigma, complex), slack=1e4)
        if self.last_block is None or not found:
            return digest
        modes = _from_kwant(*found)
        weighted = modes.waves * (np.tile(modes.blocks, 2) + 1)
        probe = modes.waves.conj().T @ irregular(len(weighted))
        return [digest, array_digest(weighted @ probe, slack=1e4)]

    def update(self, params: Params, others: Sequence[object]) -> None:
        """Take note of the parameters that override those given at first."""
        self.params = {**self.fixed, **params} if params else self.given

    def edges(self, low: float, high: float, unit: float) -> list[float]:
        """Stand in for the unknown band edges, lest a wide window miss all bands."""
        return [unit * n / 2 for n in range(-16, 17)]

    def contact(self, energy: float) -> Contact:
        """Return the lead's terms in the linear system."""
        try:
            return self._ask(energy)._replace(checked=False)
        except (RuntimeError, ValueError) as error:
            if not _raised_by_modes(error):
                raise
            kind = Singular if "Flat band" in str(error) else NearEdge
            raise kind(
                f"lead {self.number} has a flat band or a band edge there "
                f"({str(error).rstrip('.')})"
            ) from None

    def _ask(self, energy: float) -> Contact:
        found = self._modes(energy)
        if self.last_block is not None:
            check_block(self.number, self.last_block, _count_blocks(found))
        if found is None:
            sigma = self.lead.selfenergy(energy, (), params=self.params)
            sigma = np.atleast_2d(np.asarray(sigma, complex))
            self._check_size(len(sigma))
            return from_selfenergy(sigma, self.number)
        modes = _from_kwant(*found)
        if not len(modes.ahead):  # Nothing hops into this lead.
            return from_selfenergy(np.zeros((self.size,) * 2, complex), self.number)
        self._check_size(len(modes.v))
        return from_modes([modes], self.size)

    def _modes(self, energy: float) -> KwantModes | None:
        """Return the lead's modes, or None if it has a self-energy alone."""
        if kwant.system.is_selfenergy_lead(self.lead):
            return None
        try:
            return self.lead.modes(energy, (), params=self.params)
        except (NotImplementedError, ValueError) as error:
            frozen = isinstance(self.lead, kwant.system.PrecalculatedLead)
            lacking = frozen or isinstance(error, NotImplementedError)
            if not (lacking and hasattr(self.lead, "selfenergy")):
                raise
            return None

    def _check_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"Lead {self.number} couples to {size} orbital(s), but the sites of "
                f"its interface have {self.size}."
            )


def _raised_by_modes(error: Exception) -> bool:
    """Whether an error comes from Kwant's search for modes, whatever its words."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(f.f_globals is vars(kwant.physics.leads) for f, _ in frames)


def _count_blocks(found: KwantModes | None) -> int:
    """Count the blocks of a law. Kwant gives a lead without a law one block."""
    return len(getattr(found[0], "block_nmodes", ())) if found else 0


def _from_kwant(
    moving: kwant.physics.PropagatingModes, stable: kwant.physics.StabilizedModes
) -> Modes:
    v = np.asarray(stable.sqrt_hop)
    slow = np.abs(moving.velocities) < SLOW_MODE * np.abs(v).max(initial=0) ** 2
    counts = getattr(moving, "block_nmodes", [stable.nmodes])
    return Modes(
        stable.nmodes,
        moving.momenta,
        moving.velocities,
        moving.wave_functions,
        stable.vecslmbdainv,
        stable.vecs,
        v,
        np.repeat(range(len(counts)), counts),
        bool(slow.any()),
    )
