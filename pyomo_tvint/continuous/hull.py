"""A linearization that stays right when a control takes another level.

Each part gets a copy of its variables and rows for each level, linearized at that level's response
and scaled by its binary: Balas's convex hull of a disjunction.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..runtime.compiled import Floats, Ints
from .cell_problems import CellProblems, Response
from .linear_program import LinearProgram


def with_hull(
    program: LinearProgram,
    cells: CellProblems,
    primal: Floats,
    responses: Sequence[Response],
    chosen: Sequence[Ints],
    reach: Floats,
) -> LinearProgram:
    """Add the convex hull of the levels to `program`, which is linearized at `primal`.

    `chosen` has the columns of each control's binaries. A copy of a variable stays within `reach`
    of its response.
    """
    model, rows, parts = cells.model, len(cells.part_of_row), cells.parts
    is_own = cells.part_of_row >= 0
    # A part copies its own columns, and those of others that its rows read.
    owned, reads = np.flatnonzero(cells.part_of_column >= 0), model.pattern[:-1][is_own].tocoo()
    pairs = np.append(
        cells.part_of_column[owned] * len(primal) + owned,
        cells.part_of_row[is_own][reads.row] * len(primal) + reads.col,
    )
    part, column = np.divmod(np.unique(pairs), len(primal))
    is_owned, copies = cells.part_of_column[column] == part, np.arange(len(part))
    by_part = sparse.csr_matrix((np.ones(len(part)), (copies, part)), (len(part), parts))
    is_linking = sparse.diags(np.append(~is_own, True).astype(float))
    linking_here = is_linking @ model.jacobian(primal)[:, column] @ sparse.diags(1.0 * is_owned)

    size = len(program.cost)
    lifted = sparse.csr_matrix((np.ones(len(part)), (copies, column)), (len(part), size))
    # On the linking rows and the objective, and on each column's tie to its copies.
    linking, ties = [-linking_here @ lifted], [-lifted]
    on_binaries, on_copies, lower, upper = [], [], [], []
    for level, (point, _) in enumerate(responses):
        has_level = np.concatenate([np.full(len(own), level < own.shape[1]) for own in chosen])
        binary = np.concatenate([own[:, min(level, own.shape[1] - 1)] for own in chosen])
        select = sparse.csr_matrix((1.0 * has_level, (np.arange(parts), binary)), (parts, size))
        jacobian = model.jacobian(point)[:, column]
        there = is_linking @ jacobian @ sparse.diags(1.0 * is_owned)
        # The value at the response comes from the trapezoid rule, and the slope from the response.
        at, now = sparse.diags(point[column]), sparse.diags(primal[column])
        constant = (linking_here + there) / 2 @ (at - now) - there @ at + linking_here @ now
        linking[0] += constant @ by_part @ select
        linking.append(there)
        ties.append(sparse.identity(len(part)))

        own = jacobian[:-1][is_own].tocoo()
        is_mine = cells.part_of_row[is_own][own.row] == part[own.col]
        own = sparse.csr_matrix((own.data * is_mine, (own.row, own.col)), own.shape)
        offset = model.rows_at(point)[:-1][is_own] - own @ point[column]
        leeway = np.where(column < model.controls, 0.0, reach[column])
        least = np.maximum(model.lower[column], point[column] - leeway)
        most = np.minimum(model.upper[column], point[column] + leeway)
        scaled, each = by_part @ select, sparse.identity(len(part))
        on_binaries += [sparse.diags(offset) @ select[cells.part_of_row[is_own]]]
        on_binaries += [sparse.diags(least) @ scaled, sparse.diags(-most) @ scaled]
        on_copies.append(sparse.vstack([own, -each, each]))
        lower += [model.row_lower[is_own], np.full(2 * len(part), -np.inf)]
        upper += [model.row_upper[is_own], np.zeros(2 * len(part))]

    added, count = sparse.hstack(linking, "csr"), len(responses) * len(part)
    sizes = program.scales[1][column] if program.scales else np.ones(len(part))
    program = program.with_columns(np.zeros(count), np.inf, sizes=np.tile(sizes, len(responses)))
    below = sparse.csr_matrix((len(program.row_lower) - rows, added.shape[1]))
    is_replaced = np.append(is_own, np.zeros(below.shape[0], bool))
    program = program._replace(
        cost=program.cost + added[-1].toarray().ravel(),
        lower=np.append(program.lower[:size], np.full(count, -np.inf)),
        matrix=program.matrix + sparse.vstack([added[:-1], below]),
        row_lower=np.where(is_replaced, -np.inf, program.row_lower),
        row_upper=np.where(is_replaced, np.inf, program.row_upper),
    )
    disjunctions = sparse.hstack([sparse.vstack(on_binaries), sparse.block_diag(on_copies)])
    program = program.with_rows(disjunctions, np.concatenate(lower), np.concatenate(upper))
    program = program.with_rows(sparse.hstack(ties), *np.zeros((2, len(part))))
    program.matrix.eliminate_zeros()
    return program
