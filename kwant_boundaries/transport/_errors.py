"""The error for energies at which scattering is not defined."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from .._checks import listing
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


def report_singular(
    reasons: Mapping[float, str], single: bool, stacklevel: int
) -> None:
    """Raise for a ``single`` result, or else warn once of all the singular energies.

    ``stacklevel`` counts from the caller.
    """
    if not reasons:
        return
    first, *rest = reasons
    if single:
        raise SingularEnergyError(reasons[first])
    others = f" It is NaN too at {listing(rest[:8])}" if rest else ""
    others += f" and {len(rest) - 8} more" * (len(rest) > 8) + "." * bool(rest)
    warnings.warn(
        f"{reasons[first]} The result there is NaN.{others}",
        RuntimeWarning,
        stacklevel=stacklevel + 1,
    )
