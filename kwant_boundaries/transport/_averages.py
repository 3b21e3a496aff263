"""Conductance averaged over samples of disorder."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ParameterError, as_params, as_real, did_you_mean, listing, whole
from .._types import Device, Params
from ..sweeps import SweepOptions, as_points, check_options
from ._scatterer import Scatterer
from ._sweeping import transmissions


def disorder_average(
    device: Device,
    energies: ArrayLike,
    *,
    samples: int | Iterable[int | str],
    params: Params | None = None,
    leads: tuple[int, int] = (1, 0),
    seed_name: str = "seed",
    **options: Unpack[SweepOptions],
) -> DisorderAverage:
    """Average the conductance over samples, with its standard error.

    Parameters
    ----------
    device, energies, leads, **options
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
    changes with the seed.
    """
    check_options(options, others=["samples", "params", "leads", "seed_name"])
    energies, seeds = as_real("energies", energies), _as_seeds(samples)
    scatterer = Scatterer(device, {**as_params(params), seed_name: seeds[0]})
    if seed_name not in scatterer.parameters:
        known = sorted(scatterer.parameters)
        raise ParameterError(
            f"The device has no parameter {seed_name!r}, so all samples would be equal."
            f"{did_you_mean(seed_name, known)} It takes: {listing(known)}. Call "
            "kb.add_disorder first, or name your own seed with seed_name=."
        )
    pair = scatterer.lead_pair("leads", leads)
    changes = [{seed_name: seed} for seed in seeds]
    values = transmissions(scatterer, energies, [pair], options, changes)[..., 0]
    error = values.std(axis=-1, ddof=1) / np.sqrt(len(seeds))
    return DisorderAverage(energies[()], values.mean(axis=-1), error, values, seeds)


@dataclass(frozen=True, eq=False)
class DisorderAverage:
    """Conductances of many samples, in units of e²/h.

    Attributes
    ----------
    energies
        The energies, as given.
    mean, error
        The mean over the samples and its standard error, for each energy.
    conductances
        Each sample's conductance, with the samples along the last axis.
    seeds
        The seed of each sample.
    """

    energies: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    conductances: np.ndarray
    seeds: tuple[int | str, ...]

    def __repr__(self) -> str:
        text = f"<DisorderAverage: {len(self.seeds)} samples at"
        if np.size(self.energies) != 1:
            return f"{text} {np.size(self.energies)} energies>"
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
