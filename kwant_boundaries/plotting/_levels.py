"""The panels of spectra and bands, with real or complex energies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from .._checks import check_choice
from ..spectra import Bands, Spectrum
from ._canvas import Canvas
from ._plot import draws
from ._spectra import draw_bands, draw_ladder, draw_plane
from ._states import as_index, draw_weights, kinds_of_weight, state_scene, state_size
from ._style import WEIGHT, WEIGHTS, number

_PARTS = "real", "imag", "plane"


@draws(Spectrum)
def draw_spectrum(
    spectrum: Spectrum,
    canvas: Canvas,
    *,
    state: int | None = None,
    weights: str | None = None,
    log: bool = False,
    ylim: tuple[float, float] | None = None,
) -> None:
    """Draw the levels, or the weights of the eigenvector ``state`` or of all."""
    energies, is_complex = spectrum.energies, np.iscomplexobj(spectrum.energies)
    if state is None and weights is None:
        (draw_plane if is_complex else draw_ladder)(canvas.flat_axes(), spectrum, ylim)
        return
    if spectrum.vectors is None:
        raise ValueError(
            "This spectrum holds no states to draw. Compute it with vectors=True."
        )
    chosen, title = slice(None), f"Mean of {len(energies)} levels"
    if state is not None:
        state = as_index("state", state, len(energies))
        energy = _significant(energies, spectrum.errors)[state]
        chosen, title = (
            slice(state, state + 1),
            f"Level {state}:  $E$ = {number(energy)}",
        )
    kinds = kinds_of_weight(weights, is_complex and len(canvas.given) != 1)
    scene = state_scene(spectrum.layout)
    width, height = state_size(scene)
    size = (width, height) if len(kinds) == 1 else (0.8 * width, 0.9 * height)
    axes = canvas.panels([scene.dim] * len(kinds), size)
    for ax, kind in zip(axes, kinds, strict=True):
        if kind == "biorthogonal" and spectrum.biorthogonal is not None:
            values = np.abs(spectrum.biorthogonal[:, chosen])
        else:
            left = spectrum.left_vectors if kind == "left" else None
            vectors = (spectrum.vectors if left is None else left)[:, chosen]
            values = spectrum.layout.weights(vectors / np.abs(vectors).max(axis=0))
            values /= values.sum(axis=0)
        label = WEIGHTS[kind] if is_complex else WEIGHT
        draw_weights(ax, scene, values.mean(axis=1), log=log, label=label)
    axes[len(axes) // 2].set_title(title)


@draws(Bands)
def draw_all_bands(
    bands: Bands,
    canvas: Canvas,
    *,
    ylim: tuple[float, float] | None = None,
    part: str | None = None,
    point: int | None = None,
    state: int | None = None,
    weights: str | None = None,
    log: bool = False,
) -> None:
    """Draw the bands, their real and imaginary parts, or the spectrum at one point."""
    if point is not None:
        spectrum = _at(bands, as_index("point", point, len(bands.values)))
        draw_spectrum(
            spectrum, canvas, state=state, weights=weights, log=log, ylim=ylim
        )
        return
    if state is not None or weights is not None or log:
        raise ValueError("state, weights and log describe one point. Pass point too.")
    if part is None and not np.iscomplexobj(bands.energies):
        draw_bands(canvas.flat_axes((7.4, 4.4)), bands, ylim)
        return
    if part is not None:
        check_choice("part", part, _PARTS)
    parts = [part] if part else _PARTS[: 1 if len(canvas.given) == 1 else 3]
    several = len(parts) > 1
    axes = (
        canvas.panels([2] * 3, (5, 4.6)) if several else [canvas.flat_axes((7.4, 4.4))]
    )
    for ax, name in zip(axes, parts, strict=True):
        limits = ylim if name == parts[0] else None
        if name == "plane":
            draw_plane(ax, bands, limits, below=several)
            continue
        draw_bands(ax, _part(bands, getattr(np, name)), limits, below=several)
        ax.set_ylabel("Re $E$" if name == "real" else "Im $E$")


def _at(bands: Bands, point: int) -> Spectrum:
    values = {field.name: getattr(bands, field.name) for field in fields(Spectrum)}
    rows = {n: v[point] for n, v in values.items() if isinstance(v, np.ndarray)}
    return Spectrum(**(values | rows))


def _part(bands: Bands, part: Callable[[np.ndarray], np.ndarray]) -> Bands:
    """Return real bands, sorted anew, from one part of the complex energies."""
    energies = part(_significant(bands.energies, bands.errors))
    # Among equal parts, as on the imaginary axis, bulk bands join from both sides.
    # The others stay in the middle, lest their lines run into those.
    is_bulk = np.full(energies.shape, bands.location) == "bulk"
    sides = is_bulk * (-1) ** is_bulk.cumsum(axis=1)
    order = np.arange(len(energies))[:, None], np.lexsort([sides, energies])
    exact = part(_significant(bands.exact, 1e-14 * np.abs(bands.energies).max()))
    return replace(
        bands,
        energies=energies[order],
        exact=np.where(np.isnan(bands.exact), np.nan, exact),
        location=None if bands.location is None else bands.location[order],
        side=None if bands.side is None else bands.side[order],
    )


def _significant(energies: np.ndarray, errors: np.ndarray | float | None) -> np.ndarray:
    """Drop the real and imaginary parts that are plain rounding."""
    if errors is None or not energies.size:
        return energies
    noise = np.minimum(errors, 1e-9 * np.abs(np.nan_to_num(energies)).max())
    real, imag = (x * (np.abs(x) > noise) for x in (energies.real, energies.imag))
    return real + 1j * imag
