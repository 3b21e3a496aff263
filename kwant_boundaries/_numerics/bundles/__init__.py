"""Bloch bundles: groups of bands over a Brillouin zone, their gaps and Berry phases."""

from ._berry_flux import FluxMesh, ZoneBox
from ._bundle import BandsTouch, Bundle, OutOfPoints, direct_gaps, local_minimum
from ._symmetries import (
    MAX_OPERATOR_ELEMENTS,
    SIX_DIGITS,
    Ansatz,
    Symmetry,
    SymmetryCondition,
    agree,
    is_unitary,
)
from ._wilson_loops import (
    PHASE_ACCURACY,
    WannierBands,
    WannierGapCloses,
    determinant_winding,
    mean_wannier_centers,
    single_wilson_loop,
    torus_quadrupole,
)
