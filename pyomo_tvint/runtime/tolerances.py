"""The tolerances that several modules share, from the tightest to the loosest.

Proofs rest on them. A kernel that imports one is compiled again when this file changes.
"""

import sys

# Relative errors of floating-point arithmetic.
EPSILON = sys.float_info.epsilon
DATA_ROUNDING = 1e-14  # of a coefficient, which a few operations of the user have computed
SUM_ROUNDING = 1e-13  # of a sum, relative to the size of its terms
ROUNDING = 1e-12  # of a number that many steps have computed

# Absolute errors in a linear program whose rows and columns are scaled to a size of about 1.
FEASIBILITY = 1e-9  # of a row, a bound or the level of a store

# Relative gaps between the objective and its bound.
CLOSED_GAP = 1e-8  # the rounding error of a long recursion; no method works to close a smaller gap
OPTIMAL_GAP = 1e-6  # reported as a proof of optimality; HiGHS's tolerances cannot tell it from zero
