"""The conductance between two leads: alone, with its noise, and over disorder.

All follow from the matrix ``t`` of amplitudes from one lead to the other. With the
eigenvalues ``T`` of ``t† t``, the Landauer formula gives ``G = Σ T`` in units of e²/h,
and the Fano factor of the shot noise is ``Σ T (1 - T) / Σ T``.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ParameterError, as_params, as_real, did_you_mean, listing, whole
from .._types import Device, Over, Params, Sites, Terminal
from ..results import Labelled, Labels, Result, recorded
from ..sweeps import SweepOptions, as_points, check_options
from ._blocks import lead_of
from ._measurement import brief, describe_axes, named_axes
from ._scan import TOLERANCE, Scan, Transmissions
from ._windows import lead_windows

_NO_NOISE = (
    "The Fano factor needs a Hermitian Hamiltonian, since loss and gain add a noise "
    "that the transmissions do not determine. Model the absorber as a further lead."
)


def conductance(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return the conductance between two leads, in units of e²/h.

    Parameters
    ----------
    device
        A builder with leads, or a finalized one.
    energies
        A number or an array. Above zero temperature, these are chemical potentials.
    params
        The values of the parameters of the device and its leads.
    leads
        The lead that the current goes to, and the one it comes from. As in Kwant,
        each may be a pair ``(lead, block)``, for one block of its conservation law.
    temperature
        ``k_B T`` in the unit of energy. A list adds an axis before the energies.
    over
        A pair ``(name, values)`` for a parameter of the device or of a lead. It adds
        a first axis, and replaces the value in ``params``.
    tolerance
        The relative error at which the thermal integral stops.
    check_hermiticity
        False allows loss and gain in the scattering region, as in Kwant. The result
        then tells what is ``absorbed`` of the current that the source brings in.
    **options
        ``workers``, ``executor``, ``checkpoint`` and ``progress``, as in `sweep`.

    Returns
    -------
    conductance : float or numpy.ndarray
        ``kwant.smatrix(device, energy).transmission(*leads)`` for each energy, in
        the shape of ``energies``. With ``over`` or a ``temperature``, an array is a
        `~kwant_boundaries.transport.Measurement`, which has the ``error`` of the
        integral and which `plot` draws.

    Raises
    ------
    SingularEnergyError
        If the result is one number, at a flat band of a lead or at a threshold of
        lasing. In an array such points become NaN, with one warning.

    Warns
    -----
    RuntimeWarning
        If the thermal integral has not converged with 20,000 energies, or if gain
        makes a mode grow in time. In a region of over 256 orbitals, only the modes
        near the energies and near the level of the strongest gain are examined.

    Notes
    -----
    This is the Landauer formula, averaged with ``-df/dE``. Each orbital counts once,
    so a model without spin gives the conductance per spin.

    Every scattering matrix is checked: what comes in goes out or is absorbed. That
    holds to 1e-7, and usually to 1e-10. Next to a band edge, or within 1e-8 hoppings of
    a narrow level, it holds to 1e-4. An energy that fails counts as singular.

    On a band edge of a lead, the result is the limit from the side with fewer channels.
    It is computed 1e-13 hoppings beside the edge, or up to 1e-9 if rounding requires.

    The thermal integral finds narrow bands of a lead from its band structure, and
    narrow resonances from their tails. It makes no search for a resonance that would
    change ``G`` by less than about ``tolerance * sqrt(G) / 30``. The ``error`` includes
    these, so for a small ``G`` it may exceed ``tolerance * G``. Below 1e-12 e²/h, the
    tolerance refers to that value.

    Examples
    --------
    A Chern insulator has one chiral edge channel in its gap:

    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> kb.conductance(device, [0.2, 5], params=model.params).round(6)
    array([1., 0.])
    """
    check_options(options, conductance)
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    pair = scan.scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    found = scan.measure(Transmissions(scan.scatterer, [pair]), options)
    values, errors, absorbed, _ = (x[..., 0, 0] for x in found)
    return scan.result("conductance", values, errors, absorbed)


def fano_factor(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> np.ndarray:
    """Return the shot noise between two leads, in units of ``2 e I``.

    Parameters
    ----------
    device, energies, params, leads, temperature, over, tolerance, **options
        As in `conductance`.
    check_hermiticity
        Loss and gain are refused either way, since they add a noise of their own.

    Returns
    -------
    fano : float or numpy.ndarray
        ``Σ T (1 - T) / Σ T`` over the transmission eigenvalues, with the axes of
        `conductance`. It is 0 for perfect channels and 1 for a tunnel junction. Where
        nothing is transmitted it is NaN, with one warning.

    Notes
    -----
    A temperature averages each of the two sums. The thermal noise is no part of the
    result.

    Examples
    --------
    An impurity that transmits 4/5 of one channel:

    >>> chain = kwant.lattice.chain(norbs=1)
    >>> wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    >>> wire[chain(0)], wire[chain(0), chain(1)] = 0, -1
    >>> device = kb.attach_leads(wire, 3)
    >>> device[chain(1)] = 1
    >>> print(kb.transport.fano_factor(device, 0).round(6))
    0.2
    """
    check_options(options, fano_factor)
    # The task refuses loss, in words that do not advise check_hermiticity=False.
    scan = Scan(device, energies, params, temperature, over, tolerance, False)
    pair = scan.scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    task = Transmissions(scan.scatterer, [pair], squares=True, lossless=_NO_NOISE)
    found = scan.measure(task, options)
    total, squares = np.moveaxis(found.values[..., 0, :], -1, 0)
    scan.warn_of_nan("Fano factor", total == 0, "nothing is transmitted")
    total = np.where(total == 0, np.nan, total)
    fano = np.clip(1 - squares / total, 0, 1)
    return scan.result("Fano factor", fano, found.errors[..., 0, :].sum(-1) / total)


def conductance_curve(
    device: Device,
    energies: ArrayLike,
    *,
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    A: Sites | None = None,
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> ConductanceCurve:
    """Return the conductance with the energies at which only hinge modes carry it.

    Parameters
    ----------
    device, energies, params, leads, temperature, over, tolerance, check_hermiticity
        As in `conductance`.
    A
        As in `channels`.
    **options
        As in `conductance`.

    Returns
    -------
    curve : ConductanceCurve
        The `conductance`, and the `hinge_windows` of the source lead, which `plot`
        shades. There are no windows if that lead is metallic, has A sites but no exact
        band, or takes the parameter of ``over``.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=2)
    >>> curve = kb.transport.conductance_curve(device, [0.2], params=model.params)
    >>> curve.conductances.round(6)
    array([1.])
    """
    check_options(options, conductance_curve)
    # A curve needs an axis, so a single energy becomes one if there is no other.
    energies = as_real("energies", energies)
    temperature = as_real("temperature", temperature)
    if energies.ndim or (over is None and not temperature.ndim):
        energies = energies.ravel()
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    scatterer = scan.scatterer
    pair = scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    source, windows = lead_of(pair[1]), np.zeros((0, 2))
    if not (scan.over and scan.over[0] in scatterer.leads[source].parameters):
        windows = lead_windows(scatterer, source, A, options.get("progress"))
    found = scan.measure(Transmissions(scatterer, [pair]), options)
    values, errors, absorbed, _ = (x[..., 0, 0] for x in found)
    return ConductanceCurve(
        energies,
        values,
        windows,
        errors,
        scan.temperature,
        scan.over,
        absorbed,
        params=scan.params,
    )


@dataclass(frozen=True, eq=False)
class ConductanceCurve(Result, Labelled):
    """A conductance, with the ranges of energy that have hinge modes only.

    Attributes
    ----------
    energies : numpy.ndarray
        The energies, or above zero temperature the chemical potentials.
    conductances : numpy.ndarray
        In units of e²/h, with the axes of `conductance`.
    windows : numpy.ndarray
        A row ``(low, high)`` for each range, as from `hinge_windows`.
    error, temperature, absorbed : numpy.ndarray
        As in a `Measurement`.
    over : tuple or None
        As in a `Measurement`.
    params : dict
        The other parameters.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=2)
    >>> kb.transport.conductance_curve(device, [0.2, 5], params=model.params)
    <ConductanceCurve: 2 energies; hinge modes alone in ...
    G = [1 0]>
    """

    energies: np.ndarray
    conductances: np.ndarray
    windows: np.ndarray
    error: np.ndarray = field(default_factory=lambda: np.zeros(()))
    temperature: np.ndarray = field(default_factory=lambda: np.zeros(()))
    over: tuple[str, np.ndarray] | None = None
    absorbed: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def _labels(self) -> Labels:
        axes = named_axes(self.over, self.temperature, self.energies)
        dims = tuple(axes)
        return Labels(
            data={"conductance": (dims, self.conductances)},
            axes=axes,
            extras={"error": (dims, self.error), "absorbed": (dims, self.absorbed)},
        )

    def __repr__(self) -> str:
        axes = describe_axes(self.over, self.temperature, self.energies)
        windows = ", ".join(f"({low:.4g}, {high:.4g})" for low, high in self.windows)
        return (
            f"<ConductanceCurve: {axes}; hinge modes alone in {windows or 'no window'}"
            f"\n{_named('G', self.conductances)}>"
        )


def disorder_average(
    device: Device,
    energies: ArrayLike,
    *,
    samples: int | Iterable[int | str],
    params: Params | None = None,
    leads: tuple[Terminal, Terminal] = (1, 0),
    seed_name: str = "seed",
    temperature: ArrayLike = 0.0,
    over: Over | None = None,
    tolerance: float = TOLERANCE,
    check_hermiticity: bool = True,
    **options: Unpack[SweepOptions],
) -> DisorderAverage:
    """Average the conductance over samples of disorder.

    Parameters
    ----------
    device, energies, leads, temperature, over, tolerance, check_hermiticity, **options
        As in `conductance`.
    samples
        The seeds, or a number ``n`` that stands for ``range(n)``.
    params
        The other parameters. A seed among them is not used.
    seed_name
        The parameter that takes the seeds.

    Returns
    -------
    average : DisorderAverage
        The conductance of each sample, the mean, and its standard error.

    Notes
    -----
    The modes of a lead are computed once per energy and process, unless the lead
    changes with the seed. Each value of ``over`` has the same seeds.

    Examples
    --------
    Weak disorder cannot turn back a chiral edge channel:

    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> kb.add_disorder(device)
    >>> params = model.params | {"W": 0.5}
    >>> average = kb.transport.disorder_average(device, 0.2, samples=5, params=params)
    >>> print(average.mean.round(4))
    1.0
    """
    check_options(options, disorder_average)
    seeds = _as_seeds(samples)
    params = {**as_params(params), seed_name: seeds[0]}
    scan = Scan(
        device, energies, params, temperature, over, tolerance, check_hermiticity
    )
    scatterer = scan.scatterer
    if scan.over and scan.over[0] == seed_name:
        raise ValueError(
            f"over names {seed_name!r}, which the average is taken over. Give the "
            "seeds in samples."
        )
    if seed_name not in scatterer.parameters:
        known = sorted(scatterer.parameters)
        raise ParameterError(
            f"The device has no parameter {seed_name!r}, so all samples would be equal."
            f"{did_you_mean(seed_name, known)} It takes: {listing(known)}. Call "
            "kb.add_disorder first, or name your own seed with seed_name=."
        )
    pair = scatterer.lead_pair("leads", leads)
    scan.warn_of_quasiparticles(*pair)
    changes = [{seed_name: seed} for seed in seeds]
    found = scan.measure(Transmissions(scatterer, [pair]), options, changes)
    values, thermal_errors, absorbed, _ = (x[..., 0] for x in found)
    return DisorderAverage(
        energies=scan.energies[()],
        mean=values.mean(axis=-1),
        error=values.std(axis=-1, ddof=1) / np.sqrt(len(seeds)),
        conductances=values,
        seeds=seeds,
        temperature=scan.temperature,
        over=scan.over,
        thermal_error=thermal_errors.mean(axis=-1),
        absorbed=absorbed.mean(axis=-1),
        params=recorded(scan.params, seed_name),
    )


@dataclass(frozen=True, eq=False)
class DisorderAverage(Result, Labelled):
    """The conductances of many samples, in units of e²/h.

    Attributes
    ----------
    energies : numpy.ndarray
        The energies, as given.
    mean, error : numpy.ndarray
        The mean over the samples and its standard error, with the axes of
        `conductance`: those of ``over``, the temperatures and the energies.
    conductances : numpy.ndarray
        Each sample's conductance, with the samples along a further, last axis.
    seeds : tuple
        The seed of each sample.
    temperature : numpy.ndarray
        As in a `Measurement`.
    over : tuple or None
        As in a `Measurement`.
    thermal_error : numpy.ndarray
        A bound on the error that the thermal integrals leave in the mean.
    absorbed : numpy.ndarray
        The mean of what is absorbed, as in a `Measurement`.
    params : dict
        The parameters other than the seed and that of ``over``.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> device = model.device(8, length=4)
    >>> kb.add_disorder(device)
    >>> params = model.params | {"W": 0.5}
    >>> kb.transport.disorder_average(device, [0.2, 5], samples=3, params=params)
    <DisorderAverage: 3 samples at 2 energies
    mean G = [1 0]
    error = [... 0]>
    """

    energies: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    conductances: np.ndarray
    seeds: tuple[int | str, ...]
    temperature: np.ndarray = field(default_factory=lambda: np.zeros(()))
    over: tuple[str, np.ndarray] | None = None
    thermal_error: np.ndarray = field(default_factory=lambda: np.zeros(()))
    absorbed: np.ndarray = field(default_factory=lambda: np.zeros(()))

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation of the conductance from sample to sample."""
        return self.conductances.std(axis=-1, ddof=1)

    def _labels(self) -> Labels:
        axes = named_axes(self.over, self.temperature, self.energies)
        dims = tuple(axes)
        names = "mean", "error", "spread", "thermal_error", "absorbed"
        data = {name: (dims, getattr(self, name)) for name in names}
        data["conductances"] = (*dims, "sample"), self.conductances
        return Labels(data, axes | {"sample": np.array(self.seeds)})

    def __repr__(self) -> str:
        text = f"<DisorderAverage: {len(self.seeds)} samples at"
        if self.over or np.ndim(self.temperature) or np.size(self.energies) != 1:
            axes = describe_axes(self.over, self.temperature, self.energies)
            mean, error = _named("mean G", self.mean), _named("error", self.error)
            return f"{text} {axes}\n{mean}\n{error}>"
        energy, mean, error = np.ravel([self.energies, self.mean, self.error])
        return f"{text} energy {energy:.6g}, G = {mean:.6g} ± {error:.2g}>"


def _named(name: str, values: np.ndarray) -> str:
    """Write ``name = values``, with the further lines of the array under its first."""
    return f"{name} = " + brief(values).replace("\n", "\n" + " " * (len(name) + 3))


def _as_seeds(samples: int | Iterable[int | str]) -> tuple[int | str, ...]:
    if (count := whole(samples)) is not None:
        samples = range(count)
    if isinstance(samples, str) or not np.iterable(samples):
        raise TypeError(f"samples must be a count or a list of seeds, not {samples!r}.")
    samples = as_points("samples", samples)
    seeds = tuple(s.item() if isinstance(s, np.generic) else s for s in samples)
    if len(seeds) < 2:
        raise ValueError(
            "A standard error needs at least two samples. For one, use kb.conductance."
        )
    plain = [seed for seed in seeds if isinstance(seed, numbers.Number | str)]
    if len(set(plain)) < len(plain):
        raise ValueError(
            "samples lists a seed twice, which would make the error look too small."
        )
    return seeds
