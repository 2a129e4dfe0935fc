"""A quadratic form as a weighted sum of squares, if it is semidefinite."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...runtime.compiled import Floats

# Of the diagonal. A singular matrix has pivots that are zero but for rounding errors of this size.
_SHIFTS = 1e-15, 1e-13


def as_squares(matrix: sparse.csr_matrix) -> tuple[Floats, sparse.csr_matrix] | None:
    """`weights` of one sign and `rows`, with ``x @ matrix @ x == weights @ (rows @ x) ** 2``.

    The symmetric `matrix` is factored as L D L^T. That succeeds, with a D of one sign, only if it
    is semidefinite up to rounding.
    """
    (used,) = np.asarray(abs(matrix).sum(axis=1)).ravel().nonzero()
    if len(used) == 0:
        return np.zeros(0), sparse.csr_matrix((0, matrix.shape[1]))
    part = matrix[used][:, used]
    diagonal = part.diagonal()
    sign = np.sign(diagonal[0])
    if not np.all(sign * diagonal > 0):
        return None
    for shift in _SHIFTS:
        shifted = (part + sparse.diags(shift * diagonal)).tocsc()
        try:
            factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot of zero
            continue
        pivots = factors.U.diagonal()
        if np.array_equal(factors.perm_r, factors.perm_c) and np.all(sign * pivots > 0):
            columns = used[np.argsort(factors.perm_c)]
            # A pivot that only the shift has made is no part of the form.
            is_real = sign * pivots > 10 * shift * sign * matrix.diagonal()[columns]
            rows = factors.L.T.tocsr()[is_real]
            shape = rows.shape[0], matrix.shape[1]
            return pivots[is_real], sparse.csr_matrix(
                (rows.data, columns[rows.indices], rows.indptr), shape
            )
    return None
