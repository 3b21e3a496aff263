"""Eigensolvers for Hermitian matrices: dense, banded and sparse."""

from ._dense import (
    SMALL_MATRIX,
    BlochMatrix,
    Block,
    eigenpairs,
    eigenvalues,
    graded_eigh,
    independent_blocks,
    worthwhile_reduction,
)
from ._lanczos import DIAGONAL_PIVOTS, peak_energy
from ._sparse import Neighbourhood, TooManyLevels
from ._symmetries import MAX_ORBITALS_ON_SITE, Reduction
