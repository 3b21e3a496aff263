"""Conductance averaged over samples of disorder."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ParameterError, as_params, did_you_mean, listing, whole
from .._types import Device, Over, Params, Terminal
from ..sweeps import SweepOptions, as_points, check_options
from ._measurement import describe_axes
from ._scan import KEYWORDS, TOLERANCE, Scan
from ._sweeping import Transmissions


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
    """Average the conductance over samples, with its standard error.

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

    Notes
    -----
    The modes of a lead are computed once per energy and process, unless the lead
    changes with the seed. Each value of ``over`` has the same seeds.
    """
    check_options(options, others=[*KEYWORDS, "samples", "leads", "seed_name"])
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
    values, integration, absorbed = (x[..., 0] for x in found[:3])
    error = values.std(axis=-1, ddof=1) / np.sqrt(len(seeds))
    return DisorderAverage(
        scan.energies[()],
        values.mean(axis=-1),
        error,
        values,
        seeds,
        scan.temperature,
        scan.over,
        integration.mean(axis=-1),
        absorbed.mean(axis=-1),
    )


@dataclass(frozen=True, eq=False)
class DisorderAverage:
    """Conductances of many samples, in units of e²/h.

    Attributes
    ----------
    energies
        The energies, as given.
    mean, error
        The mean over the samples and its standard error, with the axes of
        `conductance`: those of ``over``, the temperatures and the energies.
    conductances
        Each sample's conductance, with the samples along the last axis.
    seeds
        The seed of each sample.
    temperature, over
        As in a `Measurement`.
    thermal_error
        An estimate of the error that the thermal integrals leave in the mean.
    absorbed
        The mean of what is absorbed, as in a `Measurement`.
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

    def __repr__(self) -> str:
        text = f"<DisorderAverage: {len(self.seeds)} samples at"
        axes = describe_axes(self.over, self.temperature)
        if axes or np.size(self.energies) != 1:
            return f"{text} {axes}{np.size(self.energies)} energies>"
        energy, mean, error = np.ravel([self.energies, self.mean, self.error])
        return f"{text} energy {energy:.6g}, G = {mean:.6g} ± {error:.2g}>"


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
