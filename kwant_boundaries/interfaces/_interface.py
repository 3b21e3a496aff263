"""A system with infinite sides, and the states that are bound to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import (
    as_k,
    as_non_negative,
    as_params,
    check_choice,
    listing,
    suggests_keywords,
)
from .._progress import fraction_bar
from .._types import KwantSystem, Momentum, Params
from ..lattices import as_window, format_intervals, significant_energy
from ..results import Result, Table, recorded, stored
from ..systems import Layout
from ._solver import InterfaceReader


class Interface:
    """A wall, a junction or a real surface: a Kwant system whose sides never end.

    The infinite sides of a device are its leads. In a slab, a ribbon or a chain without
    leads, the outer layer repeats for ever. `boundary_states`, `bands` and
    `spectral_function` then have no finite-size error, and no false ends.

    Parameters
    ----------
    syst : kwant.Builder or finalized system
        A finite system with leads that are builders. Or a system without leads, with 0,
        1 or 2 periods along the boundary. It is read now, so later edits do not count.
    infinite : {"both", "first", "last"}
        Without leads, the sides that go on. The other one ends as it is.
    period : vector or pair of vectors, optional
        The vector in real space by which the outer layer repeats, pointing from the
        first side to the last. Two different crystals take one each. By default it is
        that of the model that ``syst`` was built from, or of the lattice.
    tolerance : float
        By what share of the hoppings the two outer layers of an infinite side may
        differ, with their bonds. It is the outer one that repeats.
    params : dict, optional
        The values of the parameters. Later calls may add to them, or replace them.

    Raises
    ------
    ValueError
        If the outer layers differ, if there is loss or gain, or if a lead is only a
        self-energy.

    Examples
    --------
    An impurity ``V`` in an infinite chain binds a state at ``sqrt(V² + 4)``.

    >>> lat, chain = kwant.lattice.chain(norbs=1), kwant.Builder()
    >>> chain[map(lat, range(-2, 3))] = lambda site, V: V * (site.tag[0] == 0)
    >>> chain[lat.neighbors()] = -1
    >>> kb.Interface(chain, params={"V": 1.5}).boundary_states()
       energy  weight  localization_length
    0  2.5     0.975   1.443, 1.443
    """

    @suggests_keywords
    def __init__(
        self,
        syst: KwantSystem,
        *,
        infinite: str = "both",
        period: ArrayLike | None = None,
        tolerance: float = 1e-6,
        params: Params | None = None,
    ) -> None:
        check_choice("infinite", infinite, ("first", "last", "both"))
        tolerance = as_non_negative("tolerance", tolerance)
        params = dict(as_params(params))
        self._reader = InterfaceReader(syst, infinite, period, tolerance, params)
        if params.keys() >= set(self._reader.parameters):
            self._reader.at(None)  # A mistake is reported where it was made.

    @suggests_keywords
    def boundary_states(
        self,
        k: Momentum | None = None,
        *,
        window: tuple[float, float] | None = None,
        params: Params | None = None,
    ) -> InterfaceStates:
        """Find every state at an energy at which no infinite side has a band.

        That includes the energies above and below all bands. The states are counted, so
        none is missed, and their energies hold to 1e-10 of the hoppings.

        Parameters
        ----------
        k : float or sequence of floats, optional
            The momentum along the boundary, if the system is periodic.
        window : (float, float), optional
            The lowest and the highest energy to search. By default there is no limit.
        params : dict, optional
            Values that replace those that the interface was made with.

        Returns
        -------
        states : InterfaceStates
            A list of `InterfaceState`, sorted by energy. The states are orthonormal, up
            to rounding divided by the distance between their levels.

        Raises
        ------
        ValueError
            If the bands of the sides leave no gap in the window.

        Examples
        --------
        An edge of a Chern insulator, with a potential on its outer cell:

        >>> model = kb.models.qwz()
        >>> ribbon = model.build(4)
        >>> kb.devices.add_gate(ribbon, on=lambda site: site.tag[0] == 0, strength="U")
        >>> edge = kb.Interface(ribbon, infinite="last", params=model.params)
        >>> [state] = edge.boundary_states(0.3, window=(-1, 1), params={"U": 0.2})
        >>> round(state.energy, 4)
        0.4819
        """
        reader, limits = self._reader, as_window(window)
        momentum, interface = as_k(k, reader.region.periodic), reader.at(params)
        with fraction_bar(None) as report:
            found = interface.search(momentum, limits, report)
        if not len(found.gaps):
            raise interface.no_gap_error(limits, found.bands)
        params, layout = recorded(interface.params), reader.region.layout
        states = InterfaceStates(
            InterfaceState(
                level.energy,
                level.error,
                float(weight),
                tuple(lengths.tolist()),
                layout,
                wave,
                params=params,
            )
            for level in found.levels
            for wave, weight, lengths in zip(
                level.waves.T,
                level.weights,
                found.junction.decay_lengths(level),
                strict=True,
            )
        )
        states.gaps, states.params = found.gaps, params
        return states

    def __repr__(self) -> str:
        region, sides = self._reader.region, self._reader.sides
        return (
            f"<Interface: {len(region.sites)} sites, {region.periodic} periodic "
            f"direction(s); infinite: {listing(side.name for side in sides)}>"
        )


def reader_of(interface: Interface) -> InterfaceReader:
    """Return what other parts of the package need of an interface."""
    return interface._reader


@dataclass(frozen=True, eq=False, repr=False)
class InterfaceState(Result):
    """A state that is bound to an `Interface`.

    Attributes
    ----------
    energy : float
        Its energy.
    error : float
        The most by which ``energy`` should be off.
    weight : float
        The part of its norm that lies within the given system.
    localization_length : tuple of float
        For each lead or infinite side, the number of periods over which the amplitude
        falls by a factor e, far from the interface. It is 0 if the state has no tail.
        The period of a lead is its cell, which Kwant enlarges for long hoppings.
    layout : Layout
        The sites of the given system.
    params : dict
        The parameters of the system.

    Examples
    --------
    >>> model = kb.models.ssh(t1=0.5)
    >>> end = kb.Interface(model.build(4), infinite="last", params=model.params)
    >>> end.boundary_states()[0]
    InterfaceState(energy=0, weight=0.9961, localization_length=(1.443,))
    """

    energy: float
    error: float
    weight: float
    localization_length: tuple[float, ...]
    layout: Layout
    _wave: np.ndarray

    def wave(self) -> np.ndarray:
        """Return the wave function, as a vector that Kwant understands.

        Returns
        -------
        wave : numpy.ndarray
            The amplitudes on the orbitals of the given system, in the order in which it
            is finalized, or on one cell if it is periodic. ``layout.sites`` has that
            order, which `kwant.wraparound` may change for a ribbon. The state is
            normalized over the infinite system, so this part's squared norm is
            ``weight``.

        Examples
        --------
        >>> model = kb.models.ssh(t1=0.5)
        >>> chain = model.build(3).finalized()
        >>> end = kb.Interface(chain, infinite="last", params=model.params)
        >>> kwant.operator.Density(chain)(end.boundary_states()[0].wave()).round(4)
        array([0.75  , 0.1875, 0.0469, 0.    , 0.    ])
        """
        return self._wave.copy()

    def table_row(self) -> dict[str, str]:
        """Return the texts that a printed list shows for this state, by heading."""
        return {
            "energy": f"{significant_energy(self):.8g}",
            "weight": f"{self.weight:.4g}",
            "localization_length": listing(
                f"{x:.4g}" for x in self.localization_length
            ),
        }

    def __repr__(self) -> str:
        energy, weight, lengths = self.table_row().values()
        lengths += "," * (len(self.localization_length) == 1)
        return (
            f"InterfaceState(energy={energy}, weight={weight}, "
            f"localization_length=({lengths}))"
        )


@stored("InterfaceStates")
class InterfaceStates(Table[InterfaceState]):
    """A list of `InterfaceState`, sorted by energy, which prints as a table.

    Attributes
    ----------
    gaps : numpy.ndarray
        The gaps that all sides share and that overlap the window, as rows
        ``(low, high)``. Those above and below all bands reach to infinity.
    params : dict
        The parameters of the system.

    Examples
    --------
    >>> model = kb.models.ssh(t1=0.5)
    >>> kb.Interface(model.build(4), params=model.params).boundary_states()
    No bound states. The sides share the gaps (-inf, -1.5), (-0.5, 0.5), (1.5, inf).
    """

    gaps: np.ndarray
    params: Params

    def __repr__(self) -> str:
        if self:
            return super().__repr__()
        return (
            f"No bound states. The sides share the gaps {format_intervals(self.gaps)}."
        )
