"""The reasons for which a system has no invariant to report."""

from __future__ import annotations


class ClosedGapError(ValueError):
    """The chosen bands touch others, or a level or band is at the Fermi energy.

    Parameters
    ----------
    message : str
        The text of the error.
    k : tuple of float, optional
        The attribute of that name.

    Attributes
    ----------
    k : tuple of float
        A point where the bands touch: one momentum for each lattice vector, followed by
        the value of the ``cycle`` parameter if there is one.

    Examples
    --------
    >>> try:
    ...     kb.topology.winding_number(kb.models.ssh(t1=1, t2=1))
    ... except kb.topology.ClosedGapError as error:
    ...     print(np.abs(error.k).round(3))
    [3.142]
    """

    def __init__(self, message: str, k: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.k = k


class SymmetryError(ValueError):
    """The symmetry that an invariant needs is missing, or is not unique.

    Examples
    --------
    >>> try:
    ...     kb.topology.z2_index(kb.models.haldane())
    ... except kb.topology.SymmetryError:
    ...     print("A Chern insulator has no time-reversal symmetry.")
    A Chern insulator has no time-reversal symmetry.
    """


class GapWithinAsymmetry(ClosedGapError, SymmetryError):
    """The gap is not much larger than the small terms that break the symmetry."""


class WannierGapError(ClosedGapError):
    """The Wannier bands, which are the eigenphases of the Wilson loops, have no gap.

    Attributes
    ----------
    k : tuple of float
        A point on the loop where they have none.

    Examples
    --------
    >>> try:
    ...     kb.topology.nested_wilson_loop(kb.models.qwz())
    ... except kb.topology.WannierGapError:
    ...     print("The Wannier centres of a Chern insulator wind.")
    The Wannier centres of a Chern insulator wind.
    """


class ConvergenceError(ValueError):
    """The finest grid that is allowed is too coarse to settle the result.

    Examples
    --------
    >>> try:
    ...     kb.topology.chern_number(kb.models.haldane(), max_points=20)
    ... except kb.topology.ConvergenceError:
    ...     print("Twenty points cannot prove the gap.")
    Twenty points cannot prove the gap.
    """
