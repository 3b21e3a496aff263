"""The reasons for which a model has no invariant to report."""

from __future__ import annotations


class ClosedGapError(ValueError):
    """The chosen bands touch others.

    Attributes
    ----------
    k
        A point where they do: one momentum per lattice vector, followed by the
        value of the ``cycle`` parameter if there is one.
    """

    def __init__(self, message: str, k: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.k = k


class SymmetryError(ValueError):
    """The symmetry that an invariant needs is missing, or is not unique."""


class GapWithinAsymmetry(ClosedGapError, SymmetryError):
    """The gap is not much larger than the small terms that break the symmetry."""


class WannierGapError(ClosedGapError):
    """The Wannier bands, the eigenphases of the Wilson loops, have no gap.

    Its ``k`` is a point on the loop where they have none.
    """


class ConvergenceError(ValueError):
    """The finest grid that is allowed is too coarse to settle the result."""
