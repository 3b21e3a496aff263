"""Arrays in, arrays out. Nothing here knows a site or a builder."""

from ._dispersion import Marked, marked_windows, zero_crossings
from ._graphs import (
    clusters,
    complex_clusters,
    components,
    extend_along_bonds,
    largest_holonomy,
    unique_rows,
)
from ._pencils import (
    InSpan,
    eigenspaces,
    meet_conditions,
    one_way_spaces,
    row_and_null_space,
    singular_phases,
)
from ._scales import (
    WALL,
    hard_walls,
    has_large_rows,
    leak_into_walls,
    median_strongest_hopping,
    real_if_possible,
    row_sums,
    typical_hopping,
    with_diagonal_walls,
    without_cancelled,
)
from ._series import FourierSeries, dagger, generic_points, invariant_momenta
from ._threads import as_worker, blas_threads, side_by_side
from .boundary import (
    BoundSpectrum,
    CornerState,
    Crossings,
    EdgeState,
    Flake,
    Gap,
    HalfSpace,
    Polytope,
    bound_spectrum,
    channel_momenta,
    interval_without,
    overlaps,
    present_orbitals,
    vertex_of,
)
from .bundles import (
    MAX_OPERATOR_ELEMENTS,
    PHASE_ACCURACY,
    SIX_DIGITS,
    Ansatz,
    BandsTouch,
    Bundle,
    FluxMesh,
    OutOfPoints,
    Symmetry,
    SymmetryCondition,
    WannierBands,
    WannierGapCloses,
    ZoneBox,
    agree,
    determinant_winding,
    direct_gaps,
    is_unitary,
    local_minimum,
    mean_wannier_centers,
    single_wilson_loop,
    torus_quadrupole,
)
from .eigen import (
    MAX_ORBITALS_ON_SITE,
    SMALL_MATRIX,
    BlochMatrix,
    Block,
    Neighbourhood,
    Reduction,
    TooManyLevels,
    eigenpairs,
    eigenvalues,
    graded_eigh,
    independent_blocks,
    peak_energy,
    worthwhile_reduction,
)
from .inverse import DenseSolver, Green, Report, Resolvent, SpectralSum
from .lossy import LARGE_ERROR, Eigensystem, eigensystem, relative_errors
from .scattering import (
    BAND_EDGE,
    FLAT_BAND,
    SAME_K,
    SLOW_MODE,
    THERMAL_REACH,
    BandExtrema,
    Contact,
    Lasing,
    LinearSystem,
    Modes,
    NearEdge,
    Singular,
    ThermalAverage,
    absorber_of,
    edge_offsets,
    from_modes,
    from_selfenergy,
    gain_bound,
    growing_mode,
    limit_at_edge,
    mixes_blocks,
    momentum_grid,
    sectors,
)

__all__: list[str] = []
