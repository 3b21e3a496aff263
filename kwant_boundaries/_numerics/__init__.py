"""Arrays in, arrays out. Nothing here knows a site or a builder."""

from ._coverage import Marked, marked_windows
from ._crossings import zero_crossings
from ._cubature import zone_boxes
from ._graphs import clusters, complex_clusters, components, spread, unique_rows
from ._loops import largest_holonomy
from ._parallel import side_by_side
from ._pencils import (
    InSpan,
    eigenspaces,
    meet_conditions,
    one_way_spaces,
    row_and_null_space,
)
from ._scales import EPSILON, WALL, real_if_possible, row_sums, typical, typical_hopping
from ._series import SERIES_ROUNDING, Series, dagger, generic_points
from ._threads import blas_threads
from ._walls import leak_into_walls
from .bundles._bundle import Bundle, OutOfPoints, Touching, direct_gaps, local_minimum
from .bundles._mesh import Mesh
from .bundles._relations import (
    MAX_OPERATOR_ELEMENTS,
    SIX_DIGITS,
    Ansatz,
    Relation,
    agree,
    involution,
    is_unitary,
)
from .bundles._transport import (
    LINE_ANGLE,
    PHASE_ACCURACY,
    first_grid,
    holonomies,
    mean_centers,
    winding_of,
)
from .bundles._wannier import OnTheEdge, WannierBands, torus_quadrupole
from .eigen._banded import Promise, Starter, at_once, in_background
from .eigen._dense import SMALL_MATRIX, eigenpairs, eigenvalues, worthwhile_reduction
from .eigen._graded import graded_eigh
from .eigen._lanczos import peak_energy
from .eigen._polynomial import singular_phases
from .eigen._sparse import Neighbourhood, TooManyLevels
from .eigen._symmetries import Reduction
from .inverse._fronts import Report
from .inverse._green import Green, Resolvent
from .lossy._eigensystem import LARGE_ERROR, Eigensystem, eigensystem, relative_errors
from .scattering._balance import absorber_of, gain_bound
from .scattering._circuit import four_terminal
from .scattering._contacts import Contact, from_modes, from_selfenergy
from .scattering._edges import edge_offsets, limit_at_edge
from .scattering._errors import BAND_EDGE, FLAT_BAND, NearEdge, Singular
from .scattering._extrema import band_edges
from .scattering._linear import LinearSystem
from .scattering._modes import SAME_K, SLOW_MODE, Modes
from .scattering._sectors import mixes_blocks, sectors
from .scattering._thermal import THERMAL_REACH, ThermalAverage

__all__: list[str] = []
