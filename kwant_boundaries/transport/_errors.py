"""The error for energies at which scattering is not defined."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._numerics import Singular


class SingularEnergyError(RuntimeError, ValueError):
    """Scattering is not defined at this energy, as at a flat band of a lead.

    Kwant raises `RuntimeError` for these.
    """


@contextmanager
def at_energy(energy: float) -> Iterator[None]:
    """Turn `Singular` into an error that names the energy."""
    try:
        yield
    except Singular as cause:
        raise SingularEnergyError(
            f"Transport is not defined at the energy {float(energy)!r}: {cause}. "
            "Choose an energy beside it."
        ) from None
