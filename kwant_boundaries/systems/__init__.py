"""The one adapter from Kwant systems to sites, orbitals and ``H(k, params)``.

`read_graph` turns a builder or a finalized system into arrays of sites and bonds.
`System` evaluates the values on them, and returns a `Hamiltonian`. The other modules
serve these two, or read the arguments with which a user points at sites and orbitals.
"""

from ._conflicts import GIVE_THE_CHARGE, breaks_particle_hole, declares_particle_hole
from ._digests import (
    array_digest,
    contents,
    identity_of_version_1,
    matrix_digest,
    shared_identity,
)
from ._edits import Edit, Edited, flattened, in_lead, parts, with_edit
from ._families import (
    Chains,
    Sublattice,
    WannierSites,
    is_wire,
    orbital_order,
    site_name,
)
from ._flux import FIELD_NOTES, remember_field, remember_leads
from ._graph import Graph, families_of, is_periodic, periods_of, read_graph, translated
from ._hamiltonian import Hamiltonian, Layout, orbitals_of
from ._operators import is_function_of_k, read_operator
from ._selection import (
    interface_sites,
    is_predicate,
    is_source,
    select,
    site_indices,
    source_vector,
)
from ._system import System, check_given, parameters_of
from ._values import (
    Ends,
    Value,
    Wrapper,
    adopted,
    as_matrix,
    defaults_of,
    evaluate,
    is_foreign,
    is_uniform,
    parameter_names,
    tried,
)

__all__ = ["Layout"]
