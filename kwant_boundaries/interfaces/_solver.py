"""An interface, read once and then solved at any momentum and parameters.

This stands between the user's Kwant system and `Junction`, which knows only arrays. It
evaluates the region and its sides, finds the gaps that the sides share, and converts
between the user's unit of energy and that of the hoppings.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Number
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import ParameterError, as_params, check_limit, nearest
from .._numerics import (
    Attached,
    FourierSeries,
    Gap,
    HalfSpace,
    Junction,
    JunctionLevel,
    blas_threads,
    green_traces,
    shared_gaps,
)
from .._tolerances import HIGHEST_ONSITE, SAME_LEVEL
from .._types import KwantSystem, Params
from ..systems import (
    System,
    array_digest,
    check_given,
    interface_sites,
    matrix_digest,
    parameters_of,
    read_graph,
    shared_identity,
)
from ._sides import (
    AttachedLead,
    Continuation,
    OuterLayer,
    finalized_leads,
    hermitian,
    largest_hopping,
    outer_layers,
)

# A little more than the window is searched, so that rounding decides nothing at its
# ends.
_BEYOND_WINDOW = 1e-8
# The modes of a side take dense matrices of the size of its cell.
_WIDEST_SIDE = 4000


class InterfaceReader:
    """The given system and its infinite sides. The arguments are those of `Interface`.

    Attributes
    ----------
    region, sides
        The `System` that was given, and each of its continuations.
    parameters, params
        The names that these take, and the values that were given at first.
    """

    def __init__(
        self,
        syst: KwantSystem,
        infinite: str,
        period: ArrayLike | None,
        tolerance: float,
        params: Params,
    ) -> None:
        leads = finalized_leads(syst)
        if leads and (infinite != "both" or period is not None):
            raise ValueError(
                "infinite= and period= are for a system without leads. Here the leads "
                "are the infinite sides, so leave both out."
            )
        names = (parameters_of(read_graph(each)) for each in [syst, *leads])
        self.parameters, self.params = sorted(set().union(*names)), params
        # A value may come later, as in a sweep. Until then, any number stands in for
        # it.
        filled = dict.fromkeys(self.parameters, 1) | dict(params)
        self.region = System(syst, filled, with_leads=True, check_hermiticity=False)
        if leads:
            touched = interface_sites(syst, self.region)
            self.sides: list[Continuation] = [
                AttachedLead(f"lead {i}", lead, filled, self.region, touched[i])
                for i, lead in enumerate(leads)
            ]
        else:
            self.sides = outer_layers(self.region, infinite, period, tolerance)
        for side in self.sides:
            size, unit = side.norbs.sum(), "orbitals in a cell"
            name, remedy = side.name.capitalize(), "Make it narrower."
            check_limit(name, size, _WIDEST_SIDE, unit, remedy, bytes_each=600, power=2)

    def at(self, changes: Params | None) -> Evaluated:
        """Evaluate all terms, with ``changes`` overriding the first parameters."""
        params = {**self.params, **as_params(changes)}
        for name in as_params(changes).keys() - {*self.parameters, *self.params}:
            # Kwant ignores spare parameters, so only a likely slip is refused.
            if near := nearest(name, self.parameters, cutoff=0.8):
                raise ParameterError(
                    f"The system has no parameter {name!r}. Did you mean {near!r}?"
                )
        check_given(params, self.parameters)
        return Evaluated(self, params)

    def ending(self) -> tuple[str, np.ndarray] | None:
        """Return the side of a slab that ends, and the cell of each site from there."""
        [side, *others] = self.sides
        if others or not isinstance(side, OuterLayer):
            return None
        return "last" if side.side == "first" else "first", side.from_other_end()

    def identity(self, params: Params, swept: list[str]) -> dict[str, object]:
        """Return what all points of a checkpoint share, given the first one's."""
        fixed = {name: params[name] for name in self.parameters if name not in swept}
        return {
            "sites": shared_identity([self.region], [])["sites"],
            "sides": {side.name: side.orbitals[0] for side in self.sides},
            "params": {n: v for n, v in fixed.items() if isinstance(v, Number | str)},
        }


class BoundLevels(NamedTuple):
    """The bound states at one momentum, in the user's unit of energy.

    ``bands`` has for each side the range of each of its bands, and ``gaps`` are the
    shared ones that overlap the window.
    """

    levels: list[JunctionLevel]
    junction: Junction
    bands: list[np.ndarray]
    gaps: np.ndarray


class Evaluated:
    """An interface at fixed parameters.

    Attributes
    ----------
    unit
        The largest hopping, which `Junction` takes as the unit of energy.
    """

    def __init__(self, reader: InterfaceReader, params: Params) -> None:
        self.reader, self.params = reader, params
        self.hamiltonian = hermitian(reader.region, params)
        self.lattices = [
            side.hoppings(self.hamiltonian, params) for side in reader.sides
        ]
        h, site_of = self.hamiltonian, reader.region.site_of
        within = np.abs(h.data[site_of(h.rows) != site_of(h.cols)]).max(initial=0)
        self.unit = max(float(within), *map(largest_hopping, self.lattices))
        for side, lattice in zip(reader.sides, self.lattices, strict=True):
            if (ratio := np.abs(lattice.matrices).max() / self.unit) > HIGHEST_ONSITE:
                raise ValueError(
                    f"An on-site energy of {side.name} is {ratio:.0e} times the "
                    "largest hopping, which leaves too few digits for the band edges. "
                    "If it is a hard wall, delete those sites instead."
                )

    def digest(self) -> list[np.ndarray]:
        """Return a few numbers by which a checkpoint recognizes the Hamiltonian."""
        sides = [array_digest(lattice.matrices) for lattice in self.lattices]
        return [matrix_digest(self.reader.region, self.hamiltonian), *sides]

    def _leads(self, momenta: np.ndarray) -> tuple[list[FourierSeries], list[Attached]]:
        """Return each side at some momenta: alone, and joined to the region."""
        chains = [
            x.transformed(1, momenta).scaled(1 / self.unit) for x in self.lattices
        ]
        leads = []
        for side, chain in zip(self.reader.sides, chains, strict=True):
            half = HalfSpace(chain, np.zeros(chain.size, int))
            # The region's last layer has its cells outward, like those of the lattice.
            orbitals = side.orbitals[: half.thickness][::-1].ravel()
            touched = (orbitals >= 0) & (half.t.any(axis=(0, 2)) | ~half.t.any())
            phases = np.exp(1j * momenta @ side.turns[orbitals[touched]].T)[..., None]
            leads.append(Attached(half, orbitals[touched], phases * half.u[:, touched]))
        return chains, leads

    def traces(
        self,
        momenta: np.ndarray,
        energies: np.ndarray,
        operator: sparse.csr_array,
        report: Callable[[float], object],
    ) -> np.ndarray:
        """Return ``Tr(operator G)`` by momentum and complex energy."""
        h = self.hamiltonian.part(self.hamiltonian.data != 0)
        data = np.array([h.elements(k) for k in momenta]) / self.unit
        leads, energies = self._leads(momenta)[1], energies / self.unit
        with blas_threads(max(lead.half.channels for lead in leads)):
            found = green_traces(
                h.rows, h.cols, data, leads, energies, operator, report
            )
        return found / self.unit

    def half_space(self, momenta: np.ndarray, side: str) -> HalfSpace:
        """Return the lattice of the only infinite side, like `Boundaries`."""
        return self._leads(momenta)[1][0].half

    def search(
        self,
        k: np.ndarray,
        window: Gap,
        report: Callable[[float], object] = lambda fraction: None,
    ) -> BoundLevels:
        """Find all states at one momentum, as in `Interface.boundary_states`."""
        low, high = np.divide(window, self.unit)
        chains, leads = self._leads(k[None])
        matrix = sparse.csr_array(self.hamiltonian.at(k) / self.unit)
        matrix.eliminate_zeros()
        junction = Junction(matrix, leads)
        alone = [replace(chain, matrices=chain.matrices[0]) for chain in chains]
        bands, gaps, margin = shared_gaps(alone, (low, high))
        wider = low - _BEYOND_WINDOW, high + _BEYOND_WINDOW
        levels = junction.levels(gaps, margin, wider, report)
        unit = self.unit
        levels = [
            level._replace(energy=unit * level.energy, error=unit * level.error)
            for level in levels
            if low - SAME_LEVEL <= level.energy <= high + SAME_LEVEL
        ]
        ranges = [unit * each for each in bands]
        return BoundLevels(levels, junction, ranges, unit * np.reshape(gaps, (-1, 2)))

    def no_gap_error(self, window: Gap, bands: list[np.ndarray]) -> ValueError:
        """Say that the ``bands`` of the sides fill a window."""
        names = [
            side.name
            for side, own in zip(self.reader.sides, bands, strict=True)
            if ((own[:, 0] < window[1]) & (own[:, 1] > window[0])).any()
        ]
        return ValueError(
            f"There is no gap in the window ({window[0]:g}, {window[1]:g}): the bands "
            f"of {' and '.join(names)} fill it, so no state there is bound. Choose "
            "another window, or look for resonances with "
            "kb.spectroscopy.spectral_function."
        )
