"""The errors for energies and devices at which a quantity is not defined."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from .._checks import listing
from .._numerics import Singular, absorber_of
from ..systems import Hamiltonian, System, site_name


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


def refuse_loss(system: System, h: Hamiltonian, reason: str) -> None:
    """Name a site with loss or gain, if there is one, and say why it cannot be."""
    if not h.is_hermitian:
        orbital = abs(absorber_of(h.matrix(h.data))).sum(axis=1).argmax()
        site = site_name(system.sites[system.site_of(orbital)])
        raise ValueError(f"The on-site value of {site} is not Hermitian. {reason}")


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
