"""Design a lattice with a chosen dispersion, boundary and localization.

This runs the construction of exact states backwards. Their energies are those of the
motif alone, so the wanted boundary Hamiltonian becomes ``h_A``. Their ratio is
``r = -h_+ / h_-``, from the two hoppings onto the B site between two motifs, so these
are chosen with ``|r| = exp(∓1 / localization_length)``.

A dispersion that is given as a function of momentum is turned into hoppings by a
discrete Fourier transform, which is then checked at other momenta.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_params, as_real, check_choice, listing, suggests_keywords
from .._numerics import FourierSeries, dagger, generic_points
from .._tolerances import CANCELLED, SATISFIED
from .._types import Params
from ..geometry import Side, side_name, signs_of
from ..lattices import MOMENTA, Block, Matrix, Model, check_dimension, terms_of
from ..systems import as_matrix, defaults_of, parameter_names

# The longest hopping, in cells, that is read from a function of momentum.
_HARMONICS = 8


@suggests_keywords
def design(
    h_A: Block,
    boundary: Side,
    localization_length: float | Sequence[float],
    *,
    coupling: float | None = None,
    params: Params | None = None,
) -> Model:
    """Make a model whose exact states have the spectrum and the place you choose.

    Parameters
    ----------
    h_A : number, array, dict or callable
        The Hamiltonian on the boundary: a block as in `Model.from_blocks`, or a
        function of one to three momenta that is a finite Fourier series, such as
        ``lambda k: np.sin(k)``.
    boundary : str or tuple
        ``"first"``, ``"last"`` or ``"extended"``, for each open direction. Among
        several, ``"middle"`` and None stand for ``"extended"``.
    localization_length : float or sequence of float
        The number of cells over which the amplitude falls by a factor e: one
        number, or one for each open direction. It is infinite where extended.
    coupling : float, optional
        The larger of the two A-B hoppings. By default it is the largest element of
        ``h_A``, or 1 if that vanishes. A larger one pushes the bulk bands away.
    params : dict, optional
        Default values of the parameters in ``h_A``.

    Returns
    -------
    model : Model
        A model with A sites, whose exact states are the eigenstates of ``h_A``.

    Notes
    -----
    Each B site has as many orbitals as the motif, and ``h_±`` are multiples of the
    identity, so every eigenvector of ``h_A`` gets the same ``r``. B has the
    Hamiltonian zero.

    Examples
    --------
    A chiral mode on the last edge of a ribbon:

    >>> model = kb.design(lambda k: np.sin(k), "last", localization_length=2)
    >>> [state] = model.solve(k=0.5)
    >>> round(state.energy, 4), state.boundary, round(state.localization_length[0], 4)
    (0.4794, ('last',), 2.0)
    """
    sides = _as_sides(boundary)
    lengths = _as_lengths(localization_length)
    if lengths.shape not in [(1,), (len(sides),)] or not sides:
        raise ValueError(
            f"boundary names {len(sides)} open direction(s), but localization_length "
            f"has {lengths.size} entries. Give one per direction, or one for all."
        )
    if len(lengths) < len(sides):
        lengths = np.where(np.array(sides) == "extended", np.inf, lengths)
    hoppings = [
        _relative_hoppings(side, x) for side, x in zip(sides, lengths, strict=True)
    ]

    if callable(h_A) and (dim := _count_momenta(h_A, as_params(params))):
        h_A = _fourier_terms(h_A, dim)
    terms = [
        Matrix("h_A", source, as_params(params), hermitian=False).sample
        for source in terms_of(h_A).values()
    ] or [np.zeros((1, 1))]
    if coupling is None:
        coupling = max(np.abs(term).max() for term in terms) or 1.0
    if (hopping := as_real("coupling", coupling)).ndim or hopping == 0:
        raise ValueError(f"coupling must be a nonzero number, not {coupling!r}.")
    unit = -hopping * np.eye(max(map(len, terms)))
    return Model.from_blocks(
        h_A,
        h_plus=[plus * unit for plus, _ in hoppings],
        h_minus=[minus * unit for _, minus in hoppings],
        params=params,
    )


def _as_sides(boundary: Side) -> tuple[str, ...]:
    """Return the words of ``boundary``, as a `Solution` spells them."""
    several = np.iterable(boundary) and not isinstance(boundary, str)
    words = list(boundary) if several else [boundary]
    check_dimension("boundary", len(words))
    for word in words:
        if boundary is None or signs_of([word]) is None:
            check_choice("Each boundary", word, ("first", "last", "extended"))
    return side_name(signs_of(words) or (), "extended")


def _as_lengths(given: ArrayLike) -> np.ndarray:
    """Return the localization lengths, which may be infinite, as an array."""
    try:
        lengths = np.atleast_1d(np.asarray(given, complex))
    except (TypeError, ValueError, OverflowError):
        lengths = np.array([np.nan])
    if lengths.imag.any() or not (lengths.real >= 0).all():
        raise ValueError(
            f"localization_length must be real numbers, 0 or more, not {given!r}."
        )
    return lengths.real


def _relative_hoppings(side: str, length: float) -> tuple[float, float]:
    """Return ``h_+`` and ``h_-`` in units of the larger."""
    if (side == "extended") != math.isinf(length):
        raise ValueError(
            f"The boundary {side!r} contradicts localization_length={length}: "
            "the length is infinite exactly where the state is 'extended'."
        )
    decay = math.exp(-1 / length) if length else 0.0
    return (decay, 1.0) if side == "first" else (1.0, decay)


def _count_momenta(h_A: Callable[..., ArrayLike], params: Params) -> int:
    """Return how many momenta ``h_A`` is a function of: none if it is a block."""
    if isinstance(h_A, np.ufunc):
        return h_A.nin
    # Arguments with defaults keep them, as those that functools.partial binds do.
    kept = defaults_of(h_A, 0)
    if kept:
        names = tuple(n for n in inspect.signature(h_A).parameters if n not in kept)
        if not names or kept.keys() & params.keys():
            raise ValueError(
                f"h_A has defaults for {listing(kept)}, but momenta and parameters "
                "must have none. Remove them, and give the values in params."
            )
    else:
        names = parameter_names(h_A, 0)
    momenta = [name for name in names if name in MOMENTA or name not in params]
    if 0 < len(momenta) < len(names) or len(momenta) > 3:
        raise ValueError(
            f"h_A takes {listing(names)}, but it must be a function either of one to "
            "three momenta, or of parameters that params holds. For both, give a dict "
            "of hoppings: {1: lambda v: v / 2j} is v sin k."
        )
    return len(momenta)


def _fourier_terms(
    dispersion: Callable[..., ArrayLike], dim: int
) -> dict[tuple[int, ...], np.ndarray]:
    """Return the hoppings whose Bloch sum is a function of momentum."""
    count = 2 * _HARMONICS + 1

    def at(k: Iterable[float]) -> np.ndarray:
        try:
            matrix = as_matrix(dispersion(*k))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"h_A cannot be evaluated at k = {k}: {error}.") from error
        if matrix is None or matrix.shape != matrix.T.shape:
            raise ValueError("h_A must return a number or a square matrix.")
        if not np.isfinite(matrix).all():
            raise ValueError(f"h_A contains NaN or infinity at k = {k}.")
        return matrix

    # 2 n + 1 momenta along each direction determine hoppings over up to n cells.
    steps = np.array(list(np.ndindex(*[count] * dim))) - _HARMONICS
    samples = np.array([at(2 * np.pi * step / count) for step in steps])
    scale = np.abs(samples).max()
    if np.abs(samples - dagger(samples)).max() > SATISFIED * scale:
        raise ValueError("h_A must be Hermitian at every k.")
    axes = tuple(range(dim))
    grid = np.fft.ifftshift(samples.reshape(*[count] * dim, *samples.shape[1:]), axes)
    terms = np.fft.fftshift(np.fft.fftn(grid, axes=axes), axes) / len(steps)
    terms = terms.reshape(samples.shape)
    # Rounding would otherwise become bonds of the lattice.
    for part in (terms.real, terms.imag):
        part[np.abs(part) <= CANCELLED * scale] = 0

    # Any function passes on the grid, so test the series between its points.
    for k in generic_points(5, dim):
        error = FourierSeries(steps, terms).at(k) - at(k)
        if np.abs(error).max() > 10 * SATISFIED * scale:
            raise ValueError(
                "No lattice has this dispersion: h_A must be a sum of sines and "
                f"cosines of whole multiples of k, up to {_HARMONICS} k. For longer "
                "hoppings, give h_A as a dict {step: block}."
            )
    # The steps are sorted, so the second half holds one of each conjugate pair.
    middle = len(steps) // 2
    terms[middle] = (terms[middle] + terms[middle].conj().T) / 2
    pairs = zip(steps[middle:].tolist(), terms[middle:], strict=True)
    return {tuple(step): term for step, term in pairs if term.any() or not any(step)}
