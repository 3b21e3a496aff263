"""The tolerances that several parts of the package share.

Each is relative, so no result depends on the unit of energy. A tolerance that only one
algorithm needs stands beside that algorithm.
"""

import numpy as np

# The spacing of floating-point numbers at 1.
EPSILON = float(np.finfo(float).eps)

# A sum has cancelled if it is this small against its terms. Adding some tens of terms,
# or changing the basis of a small matrix, leaves an error of up to about 50 EPSILON.
CANCELLED = 1e-14

# An equation is satisfied if its residual is this small against its terms. That leaves
# room for ten sums that have cancelled.
SATISFIED = 1e-13

# Two computed levels are degenerate if they are this close, in units of the typical
# hopping. The eigensolvers are good to about 1e-13, so a larger splitting is real.
DEGENERATE = 1e-11

# A level from a closed form and one from an eigensolver are the same level if they are
# this close, in units of the typical hopping. Both routes have errors of their own.
SAME_LEVEL = 1e-10

# A gap is closed if it is this small against the energy scale. An eigenvector has the
# error EPSILON / gap, so half of its digits would be lost, and with them an invariant.
CLOSED_GAP = 1e-8

# On-site energies this far above the hoppings leave too few digits for a band edge.
HIGHEST_ONSITE = 1e8
