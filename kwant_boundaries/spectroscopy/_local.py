"""What a local probe measures: the density of states, and the response to a source.

Both are parts of the retarded Green's function ``G = 1 / (E + iη - H - Σ)``, where Σ is
the self-energy of any leads. A scanning tip measures ``-Im G / π`` on the site below
it. A classical experiment drives a site with a source s, and records ``G s`` on others.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import kwant
import numpy as np
from kwant.builder import Site
from numpy.typing import ArrayLike
from scipy import sparse

from .._numerics import Report, Singular
from .._types import KwantSystem, Momentum, Operator, Over, Params, Probes, Source
from .._warnings import AccuracyWarning, warn
from ..results import Labelled, Labels, Result, components, recorded
from ..spectra import KPath, Ticks, abscissa, as_range, operator_digest, true_ticks
from ..sweeps import SweepOptions, check_options
from ..systems import (
    Layout,
    System,
    parameter_names,
    read_operator,
    site_name,
    source_vector,
)
from ._task import GreenTask, Setting

# For more orbitals or channels than this, the whole diagonal of G is quicker than a
# solution for each.
_FEW_SOLUTIONS = 24
# A larger error, relative to the peak of a map, gets a warning.
_MAX_MAP_ERROR = 1e-6
# An operator is Hermitian if it is so within this share of its largest element.
_HERMITIAN_OPERATOR = 1e-10


def ldos(
    syst: KwantSystem,
    energy: ArrayLike,
    *,
    broadening: float | None = None,
    sites: Probes | None = None,
    operator: Operator | None = None,
    over: Over | KPath | None = None,
    k: Momentum | None = None,
    params: Params | None = None,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> LocalDensity:
    """Return the local density of states, as a map or as spectra at chosen sites.

    Parameters
    ----------
    syst : kwant.Builder or a finalized system
        It may be closed, have leads, or be periodic.
    energy : float or array_like
        One energy or several.
    broadening : float, optional
        The half width η at half height of each level. A system without leads or loss
        needs one. In a device it acts on the scattering region, and not on the leads.
    sites : optional
        Where to look: a list of sites or of their indices, a mask, site families, or
        a function that tells whether to take a site. By default, everywhere.
    operator : array_like, dict or callable, optional
        A Hermitian matrix on the orbitals of a site, whose density is wanted:
        ``np.diag([1, 0])`` counts spin up or the electrons, and ``sigma_z`` gives the
        spin density. It may be a dict from site families to matrices, or a function
        of a site and of parameters. A matrix on all orbitals is read in the order of
        the finalized system, which ``print(density.layout)`` shows.
    over : tuple, optional
        A pair ``(name, values)`` to sweep as well, where the name is ``"k"`` or a
        parameter. The values of ``"k"`` may be a `k_path`.
    k : float or sequence of float, optional
        The momentum along each of the system's periods, unless it is swept.
    params : dict, optional
        The values of the parameters of the system and its leads.
    check_hermiticity : bool
        False allows loss and gain, as in Kwant. With gain the density may be negative.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`. The
        points of the sweep are the energies, or the values of ``over`` if it is given.

    Returns
    -------
    density : LocalDensity
        Its ``values`` have an axis for ``over`` if that is given, then the axes of
        ``energy``, and then one for the sites.

    Raises
    ------
    SingularEnergyError
        If ``energy`` is one number, at a flat band of a lead, or at a level that is
        narrower than rounding. In an array such points become NaN, with one warning.

    Warns
    -----
    RuntimeWarning
        If gain exceeds the threshold of lasing, so that there is no steady state.

    Notes
    -----
    The density is ``-Im Tr(operator G) / π`` over the orbitals of a site, with
    ``G = 1 / (E + iη - H - Σ)``, in states per unit of energy.

    Without broadening it is that of the scattering states, as from `kwant.ldos`. That
    leaves out the bound states which no lead reaches, and with loss those that never
    decay. On a band edge of a lead, it is the limit from the side with fewer channels.

    A small closed system at many energies is diagonalized once. Otherwise a map comes
    from selected inversion, which needs no dense matrix of the whole system. At its
    extremes and at some random sites, the map is compared with the optical theorem:
    what a source puts in is absorbed, or leaves by a lead. If they differ by over 1e-9
    of the map's peak, that theorem is used for every site instead. An error that
    remains above 1e-6 gets a warning.

    Examples
    --------
    The end state of an SSH chain is a peak on its first site.

    >>> model = kb.models.ssh(t1=0.5)
    >>> chain, first = model.build(20), model.A[0](0)
    >>> density = kb.ldos(chain, [0, 0.25], broadening=0.05, params=model.params)
    >>> density[first].round(2)
    array([4.78, 0.19])

    The peak leaves that site as ``t1`` grows.

    >>> over = "t1", [0.5, 0.9, 1.5]
    >>> density = kb.ldos(chain, 0, broadening=0.05, over=over, params=model.params)
    >>> density[first].round(2)
    array([4.78, 1.29, 0.01])
    """
    check_options(options, ldos)
    swept = None
    ticks: Ticks = ()
    if over is not None:
        name, values, ticks = as_range(
            over, "A single value belongs in k or in params."
        )
        swept = name, values
    task = _DensityTask(
        operator, syst, energy, broadening, sites, k, params, check_hermiticity, swept
    )
    table = task.table(options)
    if (table[..., -1] > _MAX_MAP_ERROR).any():
        warn(
            f"Rounding leaves an error of about {np.nanmax(table[..., -1]):.0e} of the "
            "map's largest value. Raise the broadening, or choose a few sites.",
            AccuracyWarning,
        )
    return LocalDensity(
        task.energies,
        table[..., :-1].copy(),
        task.broadening,
        task.indices,
        task.layout,
        swept,
        true_ticks(ticks, swept[1], task.layout.periods) if swept else (),
        operator is not None,
        params=recorded(params, swept[0] if swept else None),
    )


def response(
    syst: KwantSystem,
    energy: ArrayLike,
    source: Source,
    *,
    broadening: float | None = None,
    sites: Probes | None = None,
    k: Momentum | None = None,
    params: Params | None = None,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> Response:
    """Return the steady response to driving a site, as a map or as spectra.

    Parameters
    ----------
    syst : kwant.Builder or a finalized system
        It may be closed, have leads, or be periodic.
    energy : float or array_like
        The frequency of the drive, one or several.
    source : site, tuple or dict
        The site that is driven. Its ``n`` orbitals get the amplitude ``1/√n`` each.
        Or a pair ``(site, orbital)``, or a dict from sites to their amplitudes.
    broadening : float, optional
        The rate η at which amplitudes decay. A system without leads or loss needs one.
    sites, k, params, check_hermiticity, **options
        As in `ldos`.

    Returns
    -------
    response : Response
        The intensity on each site, and the complex amplitude on each orbital.

    Raises
    ------
    SingularEnergyError
        As `ldos` does, and without broadening at the energy of a bound state.

    Warns
    -----
    RuntimeWarning
        If gain exceeds the threshold of lasing. The steady state is then unstable, and
        `evolve` shows the growth.

    Notes
    -----
    With ``i dψ/dt = (H + Σ - iη) ψ + s exp(-iEt)``, the state settles on
    ``G s exp(-iEt)``, where ``G = 1 / (E + iη - H - Σ)``. The result is ``G s``. Its
    exponentially small tails are accurate too, so they can be drawn with ``log=True``.

    Examples
    --------
    Driving the end of an SSH chain at zero energy excites its end state.

    >>> model = kb.models.ssh(t1=0.5)
    >>> chain, [A] = model.build(20), model.A
    >>> driven = kb.spectroscopy.response(
    ...     chain, 0, A(0), broadening=0.05, params=model.params
    ... )
    >>> [round(float(driven[A(n)]), 1) for n in range(3)]
    [225.5, 56.0, 13.9]
    """
    check_options(options, response)
    task = _ResponseTask(
        source, syst, energy, broadening, sites, k, params, check_hermiticity
    )
    amplitudes = task.table(options)
    return Response(
        task.energies,
        task.by_site(np.abs(amplitudes) ** 2, axis=-1),
        task.broadening,
        task.indices,
        task.layout,
        amplitudes,
        task.source,
        params=recorded(params),
    )


# Results


@dataclass(frozen=True, eq=False, repr=False)
class _BySite(Result, Labelled):
    """Numbers whose last axes are those of ``energies``, and then the chosen sites."""

    energies: np.ndarray
    values: np.ndarray
    broadening: float
    indices: np.ndarray
    layout: Layout

    @cached_property
    def sites(self) -> list[Site]:
        """The sites along the last axis of ``values``."""
        return [self.layout.sites[i] for i in self.indices]

    @cached_property
    def _columns(self) -> dict[Site, int]:
        return {site: i for i, site in enumerate(self.sites)}

    def __getitem__(self, site: Site) -> np.ndarray:
        if not isinstance(site, Site):
            raise TypeError(
                f"Index a {type(self).__name__} by a site, not by {site!r}. Its "
                "array is .values."
            )
        if site not in self._columns:
            raise KeyError(f"{site_name(site)} is not among the sites of this result.")
        return self.values[..., self._columns[site]][()]

    def _swept(self) -> tuple[str, np.ndarray] | None:
        """Return the name and the values of a further, first axis."""
        return None

    def _axes(self) -> dict[str, Any]:
        """Return the values along the energies and the sites."""
        has_positions = all(hasattr(site, "pos") for site in self.layout.sites)
        if not has_positions:
            return {"energy": self.energies, "site": self.indices}
        positions = self.layout.positions[self.indices]
        return {"energy": self.energies, "site": components(positions)}

    def __repr__(self) -> str:
        facts = [f"{len(self.indices)} site(s)", f"broadening {self.broadening:g}"]
        if self.energies.ndim:
            facts.insert(0, f"{self.energies.size} energies")
        else:
            facts.insert(0, f"energy {self.energies:.6g}")
        if swept := self._swept():
            facts.insert(0, f"{len(swept[1])} value(s) of {swept[0]}")
        text = ", ".join(facts)
        if (np.abs(self.values) > 0).any():
            peak = np.unravel_index(np.nanargmax(abs(self.values)), self.values.shape)
            text += (
                f"; peak {self.values[peak]:.4g} on {site_name(self.sites[peak[-1]])}"
            )
            if self.energies.ndim:
                energy = self.energies[peak[bool(swept) : -1]]
                text += f", at the energy {energy:.6g}"
            if swept:
                text += f", at {swept[0]} = {np.round(swept[1][peak[0]], 6)}"
        return f"<{type(self).__name__}: {text}>"


@dataclass(frozen=True, eq=False, repr=False)
class LocalDensity(_BySite):
    """A local density of states, from `ldos`. ``density[site]`` is that of one site.

    Attributes
    ----------
    energies : numpy.ndarray
        The energies, in the shape in which they were given.
    values : numpy.ndarray
        The states per unit of energy. Its axes are that of ``over`` if there is one,
        those of ``energies``, and the ``sites``.
    broadening : float
        The half width of the levels, apart from what leads and loss give them.
    indices : numpy.ndarray
        The index of each of the ``sites`` in the finalized system.
    layout : Layout
        All sites of the system.
    over : tuple or None
        The name and the values of the swept momentum or parameter.
    ticks : tuple
        For a `k_path`, the position on ``axis`` and the label of each stop.
    weighted : bool
        Whether this is the density of an ``operator``, which may be negative.
    params : dict
        The parameters, less one that was swept.

    Examples
    --------
    >>> model = kb.models.ssh(t1=0.5)
    >>> kb.ldos(model.build(20), 0, broadening=0.05, params=model.params)
    <LocalDensity: energy 0, 39 site(s), broadening 0.05; peak 4.78 on A(0)>
    """

    over: tuple[str, np.ndarray] | None = None
    ticks: tuple[tuple[float, str], ...] = ()
    weighted: bool = False

    @property
    def axis(self) -> np.ndarray | None:
        """The abscissa for ``over``: its values, or the length along a path in k."""
        if self.over is None:
            return None
        return abscissa(self.over[1], self.ticks, self.layout.periods)

    def _swept(self) -> tuple[str, np.ndarray] | None:
        return self.over

    def _labels(self) -> Labels:
        axes = self._axes()
        if self.over:
            name, values = self.over
            name = f"{name}_" if name in axes else name
            axes = {name: components(values, "k") if values.ndim > 1 else values} | axes
        return Labels({"ldos": (tuple(axes), self.values)}, axes)


@dataclass(frozen=True, eq=False, repr=False)
class Response(_BySite):
    """The steady state under a drive. ``response[site]`` is one site's intensity.

    Attributes
    ----------
    energies : numpy.ndarray
        The frequencies of the drive, in the shape in which they were given.
    values : numpy.ndarray
        The intensity ``|G s|²`` by energy and site, summed over the site's orbitals.
    broadening : float
        The rate at which amplitudes decay, apart from leads and loss.
    indices : numpy.ndarray
        The index of each of the ``sites`` in the finalized system.
    layout : Layout
        All sites of the system.
    amplitudes : numpy.ndarray
        ``G s`` by energy and orbital, for the orbitals of the ``sites`` in turn.
    source : numpy.ndarray
        The vector ``s``, on all orbitals of the system.
    params : dict
        The parameters.

    Examples
    --------
    >>> model = kb.models.ssh(t1=0.5)
    >>> chain, end = model.build(20), model.A[0](0)
    >>> kb.spectroscopy.response(chain, 0, end, broadening=0.05, params=model.params)
    <Response: energy 0, 39 site(s), broadening 0.05; peak 225.5 on A(0)>
    """

    amplitudes: np.ndarray
    source: np.ndarray

    def _labels(self) -> Labels:
        data = {
            "intensity": (("energy", "site"), self.values),
            "amplitudes": (("energy", "orbital"), self.amplitudes),
        }
        return Labels(data, self._axes())


# Tasks


class _DensityTask(GreenTask):
    """A row is the density on each chosen site, followed by the relative error.

    With an operator ``O = Σ λ |u><u|`` on each site, the density is the sum of those of
    its eigenvectors u, times their eigenvalues λ. So each term is still positive, and
    has the same checks as the density of an orbital.
    """

    dtype = np.float64

    def __init__(self, operator: Any, syst: KwantSystem, *arguments: Any) -> None:
        super().__init__(syst, *arguments)
        self.operator = operator
        if isinstance(syst, kwant.Builder) and not (
            operator is None or callable(operator)
        ):
            # Warn of a matrix that may be meant in the order of the builder's sites.
            self._operator_at({}, added=syst.sites())
        self.width = len(self.indices) + 1
        self.needs_map = len(self.orbitals) > _FEW_SOLUTIONS
        self._eigenbasis: tuple[sparse.csr_array | None, np.ndarray] | None = None

    def basis_and_weights(
        self, changes: Params
    ) -> tuple[sparse.csr_array | None, np.ndarray]:
        if self.operator is None:
            return super().basis_and_weights(changes)
        is_swept = changes.keys() & parameter_names(self.operator, 1)
        if self._eigenbasis is None or is_swept:
            basis, eigenvalues = _eigenbasis(self._operator_at(changes), self.system)
            self._eigenbasis = basis, eigenvalues[self.orbitals]
        return self._eigenbasis

    def _operator_at(
        self, changes: Params, added: Iterable[Site] | None = None
    ) -> sparse.csr_array:
        system = self.system
        params = {**system.params, **changes}
        return read_operator(
            "operator", self.operator, system.sites, system.norbs, params, added=added
        )

    def from_dense(
        self, setting: Setting, energies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def by_site(densities: np.ndarray) -> np.ndarray:
            return self.by_site(setting.weights[:, None] * densities)

        rows = np.zeros((len(energies), self.width))
        rows[:, :-1], is_accurate = setting.dense.density(
            energies, setting.basis, self.orbitals, by_site
        )
        return rows, is_accurate

    def from_green(self, setting: Setting, energy: float, report: Report) -> np.ndarray:
        error = 0.0
        if not self.broadening and setting.hamiltonian.is_hermitian:
            density = self._from_leads(setting, energy, report)
        elif not self.needs_map:
            density = self.green(setting, energy).density_on(self.orbitals, report)
        else:
            density, error = self.green(setting, energy).density(report)
            density = density[self.orbitals]
        return np.r_[self.by_site(density * setting.weights), error]

    def _from_leads(
        self, setting: Setting, energy: float, report: Report
    ) -> np.ndarray:
        """Return ``Σ |ψ|² / 2π`` over the scattering states, which carry unit current.

        G gives the same with fewer solutions if there are many channels. But it fails
        on a band edge and at a bound state, where the scattering states are still good.
        """
        assert self.scatterer
        with suppress(Singular):
            contacts = [lead.contact(energy) for lead in self.scatterer.leads]
            channels = sum(len(contact.direct) for contact in contacts)
            at_edge = any(modes.at_edge for c in contacts for modes in c.sectors)
            if not at_edge and len(self.orbitals) < min(channels, _FEW_SOLUTIONS):
                return self.green(setting, energy).density_on(self.orbitals, report)
            if not at_edge and channels > _FEW_SOLUTIONS:
                return self.green(setting, energy).density(report)[0][self.orbitals]
        leads = range(len(self.scatterer.leads))
        waves = self.scatterer.solve(energy, leads, setting.changes, waves=True).waves
        assert waves is not None
        if setting.basis is not None:
            waves = setting.basis.conj().T @ waves
        return np.sum(np.abs(waves[self.orbitals]) ** 2, axis=1) / (2 * np.pi)

    def digest(self, point: Any) -> Any:
        digest = super().digest(point)
        if self.operator is None or not self.over:
            return digest
        operator = self._operator_at(self.setting(point).changes)
        return [*digest, operator_digest(operator)]

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        identity = super().identity() | {"function": "ldos"}
        if self.operator is not None:
            # Studies with other operators differ even if they share no point.
            at_one = {self.over[0]: 1} if self.over else {}
            identity["operator"] = operator_digest(self._operator_at(at_one))
        return identity


def _eigenbasis(
    operator: sparse.csr_array, system: System
) -> tuple[sparse.csr_array | None, np.ndarray]:
    """Diagonalize an operator on each site. Return its eigenvectors and eigenvalues.

    The vectors of a site take the columns of its orbitals. For an operator that is
    diagonal already, they are None.
    """
    rows, cols = operator.nonzero()
    tails, heads = system.site_of(rows), system.site_of(cols)
    if len(between := np.flatnonzero(tails != heads)):
        a, b = (site_name(system.sites[ends[between[0]]]) for ends in (tails, heads))
        raise ValueError(
            f"operator joins the sites {a} and {b}, but a local density needs one that "
            "acts on the orbitals of each site alone."
        )
    skew = abs(operator - operator.conj().T)
    if skew.max() > _HERMITIAN_OPERATOR * abs(operator).max():
        site = system.sites[system.site_of(skew.max(axis=1).toarray().argmax())]
        raise ValueError(
            f"operator must be Hermitian, but on {site_name(site)} it is not."
        )
    eigenvalues = operator.diagonal().real.copy()
    if (rows == cols).all():
        return None, eigenvalues

    basis = sparse.csr_array(operator.shape, dtype=complex)
    for norbs in np.unique(system.norbs):  # All sites of one size in one go.
        starts = system.layout.offsets[:-1][system.norbs == norbs]
        orbitals = starts[:, None] + range(norbs)
        pairs = np.repeat(orbitals, norbs), np.tile(orbitals, norbs).ravel()
        blocks = np.asarray(operator[pairs]).reshape(-1, norbs, norbs)
        eigenvalues[orbitals], vectors = np.linalg.eigh(blocks)
        basis = basis + sparse.csr_array((vectors.ravel(), pairs), operator.shape)
    return basis, eigenvalues


class _ResponseTask(GreenTask):
    """A row is ``G source`` on the orbitals of the chosen sites."""

    dtype = np.complex128

    def __init__(self, source: Source, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.source = source_vector(self.system, source, "source")
        self.width = len(self.orbitals)

    def from_dense(
        self, setting: Setting, energies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return setting.dense.apply(energies, self.source, self.orbitals, self.by_site)

    def from_green(self, setting: Setting, energy: float, report: Report) -> np.ndarray:
        return self.green(setting, energy).apply(self.source)[self.orbitals]

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        driven = np.flatnonzero(self.source)
        source = {"driven orbitals": driven, "source": self.source[driven]}
        return super().identity() | source | {"function": "response"}
