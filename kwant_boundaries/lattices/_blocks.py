"""Blocks of a Hamiltonian as users write them, and the Kwant values cut from them.

`Model.from_blocks` takes each block as one matrix on all orbitals of a motif, while
Kwant wants a value for each site and each bond. A `Matrix` checks one such block, and
cuts it into those values. A part that is always zero makes no bond. For a function of
parameters nobody can tell which parts those are, which is why `Linear` exists.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import isfinite
from typing import Any, TypeAlias

import numpy as np
import tinyarray as ta
from numpy.typing import ArrayLike

from .._checks import ParameterError, listing
from .._tolerances import SATISFIED
from .._types import KwantValue, Params
from ..systems import Value, as_matrix, parameter_names

# A number, an array or a function of named parameters; or a dict from steps along
# the periodic directions to those.
Block: TypeAlias = ArrayLike | Callable[..., ArrayLike] | Mapping[Any, Any] | None
# The rows and the columns of a block that belong to a site or a bond.
Part = tuple[slice, slice]

# An argument with one of these names was most likely meant as the momentum.
MOMENTA = {"k", "kx", "ky", "kz", "k_x", "k_y", "k_z"}
_PLAIN_NUMBERS = float, int, complex


class Linear(Value):
    """A sum of named parameters times constants: ``Linear(t=-1)`` is ``-t``.

    It is a block for `Model.from_blocks`. Unlike a function, it shows which of its
    elements are always zero, and these make no bonds.

    Parameters
    ----------
    arity : int
        The number of sites that it takes before the parameters. That is 0 for a
        block. As a value in a `kwant.Builder` it is 1 on a site and 2 on a hopping.
    **coefficients : number or matrix
        The constant that multiplies each parameter.

    Examples
    --------
    >>> mass = kb.Linear(m=np.diag([1, -1]), mu=-np.eye(2))
    >>> one = np.eye(2)
    >>> model = kb.Model.from_blocks(mass, one / 2, one, params={"m": 1, "mu": 0.5})
    >>> [state.energy for state in model.solve()]
    [-1.5, 0.5]
    """

    uniform = True

    def __init__(self, arity: int = 0, /, **coefficients: Any) -> None:
        super().__init__(arity, list(coefficients))
        self.coefficients = list(coefficients.values())

    @property
    def is_foreign(self) -> bool:
        return False

    def __call__(self, *args: Any) -> Any:
        # Kwant calls this for every site and bond, so the loop is kept bare.
        total, index = None, self.arity
        for coefficient in self.coefficients:
            value = args[index]
            if type(value) is not float:
                value = plain_number(value)
            term = coefficient * value
            total = term if total is None else total + term
            index += 1
        return total


class _Cut(Value):
    """A part of the matrix that a function of parameters returns."""

    uniform = True

    def __init__(self, arity: int, whole: Matrix, part: Part) -> None:
        super().__init__(arity, whole.names)
        self.whole, self.part = whole, part
        self.__name__ = whole.label

    def __call__(self, *args: Any) -> Any:
        value = self.whole.source(*args[self.arity :])
        # A finite real number, the usual case, passes every check.
        if self.whole.shape == (1, 1) and isinstance(value, float) and isfinite(value):
            return value
        return self.whole.checked(value)[self.part]


class Matrix:
    """One term of a block: a constant, a `Linear` or a function of parameters.

    Parameters
    ----------
    label
        Its name in messages.
    source
        What the user gave.
    params
        The default parameters. The value at these is ``sample``, and gives ``shape``.
    hermitian
        Whether it is an on-site block.
    lossy
        Whether an on-site block may have loss or gain all the same.
    """

    # Checkpoints recognize a value by its attributes, so these two are set only on
    # a lossy block. ``between`` marks its elements that join two sites.
    between: np.ndarray | None = None
    is_lossy = False

    def __init__(
        self,
        label: str,
        source: Any,
        params: Params,
        hermitian: bool,
        lossy: bool = False,
    ) -> None:
        self.label, self.source, self.hermitian = label, source, hermitian
        if hermitian and lossy:
            self.is_lossy = True
        self.names = parameter_names(source, 0)
        missing = [name for name in self.names if name not in params]
        if MOMENTA.intersection(missing):
            raise ParameterError(
                f"{label} is a function of momentum. Give its hoppings instead, as a "
                "dict by step: {1: 0.5} is cos k. Or use kb.design, which finds them."
            )
        if missing:
            raise ParameterError(
                f"{label} takes the parameter(s) {listing(missing)}, which are "
                "missing. Give their default values in params."
            )
        self.shape: tuple[int, ...] = ()
        self.sample = self.at(*(params[name] for name in self.names))
        self.shape = self.sample.shape

    def at(self, *args: Any) -> np.ndarray:
        """Return the matrix at the given parameter values."""
        return self.checked(
            self.source(*args) if callable(self.source) else self.source
        )

    def checked(self, value: Any) -> np.ndarray:
        """Return a value of this term as a matrix, or say what is wrong with it."""
        matrix = as_matrix(value)
        if matrix is None:
            raise ValueError(f"{self.label} must be a number or a matrix: {value!r}.")
        if self.shape and np.ndim(value) == 1 and matrix.shape == self.shape[::-1]:
            matrix = matrix.reshape(self.shape)
        if self.shape and matrix.shape != self.shape:
            raise ValueError(
                f"{self.label} has the shape {matrix.shape}, but the numbers of "
                f"orbitals call for {self.shape}."
            )
        if not np.isfinite(matrix).all():
            raise ValueError(f"{self.label} contains NaN or infinity.")
        if self.hermitian:
            self._check_onsite(matrix)
        return matrix

    def split(self, norbs: Sequence[int]) -> None:
        """Share a lossy block among sites, between which it has to be Hermitian."""
        site = np.repeat(np.arange(len(norbs)), norbs)
        self.between = site[:, None] != site
        terms = self.source.coefficients if isinstance(self.source, Linear) else []
        for matrix in self.sample, *terms:
            self._check_onsite(np.reshape(matrix, self.shape))

    def _check_onsite(self, matrix: np.ndarray) -> None:
        """Refuse an on-site block that is not Hermitian where it has to be."""
        is_square = matrix.shape == matrix.T.shape
        skewed = np.ones(matrix.shape, bool)
        if is_square:
            skewed = np.abs(matrix - matrix.conj().T) > SATISFIED * np.abs(matrix).max()
        if not is_square or (skewed.any() and not self.is_lossy):
            hint = " For loss or gain, pass check_hermiticity=False."
            raise ValueError(
                f"{self.label} is an on-site block, so it must be square and "
                f"Hermitian, but it is {matrix.tolist()}.{hint if is_square else ''}"
            )
        if self.between is not None and (skewed & self.between).any():
            raise ValueError(
                f"{self.label} has a non-reciprocal bond between two sites of the "
                "motif, which a Kwant hopping cannot hold. Choose A_orbitals so that "
                "both orbitals are on one site."
            )

    def expect(self, shape: tuple[int, int], params: Params) -> None:
        """Fix the shape. A flat array fills a row or a column, and 0 any shape."""
        if not callable(self.source) and np.ndim(self.source) == 0 and not self.source:
            self.source = np.zeros(shape)
        self.shape = shape
        self.sample = self.at(*(params[name] for name in self.names))

    def cut(self, part: Part, arity: int) -> KwantValue | None:
        """Return the Kwant value of a part, or None if it is always zero."""
        if isinstance(self.source, Linear):
            terms = zip(self.names, self.source.coefficients, strict=True)
            parts = {name: np.reshape(c, self.shape)[part] for name, c in terms}
            kept = {name: compact(c) for name, c in parts.items() if c.any()}
            return Linear(arity, **kept) if kept else None
        if callable(self.source):
            return _Cut(arity, self, part)
        return compact(self.sample[part]) if self.sample[part].any() else None


def plain_number(value: Any) -> Any:
    """Return a number of any type in double precision, and anything else as it is."""
    if isinstance(value, (*_PLAIN_NUMBERS, str, bytes)):
        return value
    try:
        number = value if np.ndim(value) else complex(value)
    except (TypeError, ValueError):
        return value
    return number.real if type(number) is complex and not number.imag else number


def compact(matrix: np.ndarray) -> Any:
    """Return a matrix in the form that Kwant evaluates fastest."""
    matrix = matrix.astype(complex)
    plain = matrix if matrix.imag.any() else matrix.real
    return plain.item() if plain.size == 1 else ta.array(plain.tolist())


def terms_of(block: Block) -> dict[tuple[int, ...], Any]:
    """Return a block's terms by step, the empty step standing for no step."""
    if block is None:
        return {}
    if not isinstance(block, Mapping):
        return {(): block}
    terms = {}
    for key, source in block.items():
        step = np.atleast_1d(key)
        if step.ndim != 1 or step.dtype.kind != "i":
            raise ValueError(
                "The keys of a block are steps along the periodic directions: "
                f"integers, or tuples of them. {key!r} is not one."
            )
        terms[tuple(step.tolist())] = source
    return terms
