"""Equalities that are enough in number to determine their variables, and with today's data do not.

An efficiency of zero, a balance that is stated twice and a cycle without losses are such cases.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ..continuous.transcription import Transcription
from ..runtime.compiled import Bools, Floats, Ints
from .reduction import Reduction

_CANCELLED = 1e-14  # of its row; such a term is what rounding left of a difference
_JITTER = 1e-11  # a block whose solution changes with so little is singular up to rounding
_CHANGED = 1e-3
_POINTS = 3  # a nonlinear row may be flat at one, so it must be dependent at all
_ROUNDS = 8  # each finds one more row of a block, or the row that has taken another's place


class _Sloped:
    """Stands in for a user's function, which need not be defined at a random point."""

    name = ""

    def value(self, arguments: Floats) -> float:
        return 0.731

    def gradient(self, arguments: Floats) -> Floats:
        return 0.377 / np.sqrt(2 + np.arange(len(arguments)))


def regular(reduction: Reduction, transcription: Transcription) -> Reduction:
    """One in which no dependent row determines a variable. That variable is then free."""
    equations = reduction.equations
    for _ in range(_ROUNDS):
        found = _dependent_rows(reduction, transcription)
        if not found:
            break
        rows = tuple(sorted({*reduction.dependent, *found}))
        known = equations.kept.setdefault("regular", {})
        if rows not in known:
            if len(known) >= _ROUNDS:
                known.clear()
            known[rows] = Reduction(equations, dependent=rows)
        reduction = known[rows]
    return reduction


def _dependent_rows(reduction: Reduction, transcription: Transcription) -> list[int]:
    """At least one for each singular block: the latest, so that the rest advances in time."""
    ordering, random = reduction.ordering, np.random.default_rng(0)
    if len(ordering.rows) == 0:
        return []
    if transcription.callbacks:
        transcription = replace(
            transcription, callbacks=[_Sloped() for _ in transcription.callbacks]
        )
    block = np.arange(len(ordering.starts) - 1).repeat(np.diff(ordering.starts))
    place = np.full(len(transcription.lower), -1)
    place[transcription.controls + ordering.columns] = np.arange(len(block))
    is_dependent = np.ones(len(block), bool)
    for attempt in range(1 if transcription.is_linear else _POINTS):
        entries = transcription.jacobian(_point(transcription, attempt, random))[
            ordering.rows
        ].tocoo()
        row, column, values = entries.row, place[entries.col], entries.data
        if transcription.row_sizes is not None:
            values = (
                values
                * transcription.sizes[entries.col]
                / transcription.row_sizes[ordering.rows[row]]
            )
            values[np.abs(values) < _CANCELLED] = 0.0
        values = np.where(np.isfinite(values), values, random.uniform(1, 2, len(values)))
        is_own = (column >= 0) & (block[row] == block[column]) & (values != 0)
        blocks = sparse.csr_matrix(
            (values[is_own], (row[is_own], column[is_own])), (len(block),) * 2
        )
        is_dependent &= _is_dependent(blocks, block, random)
        if not is_dependent.any():
            return []
    rows = ordering.rows[is_dependent]
    order = reduction.row_order(rows)
    return list(
        dict(zip(block[is_dependent][order].tolist(), rows[order].tolist(), strict=True)).values()
    )


def _point(transcription: Transcription, attempt: int, random: np.random.Generator) -> Floats:
    """Near the guess at first, and then further from it, within the bounds."""
    guess = transcription.guess
    reach = (0.1, 1.0, 10.0)[attempt] * (1 + np.abs(guess))
    reach[: transcription.controls] = np.inf
    lower = np.maximum(transcription.lower, guess - reach)
    upper = np.minimum(transcription.upper, guess + reach)
    return lower + (upper - lower) * random.uniform(0.1, 0.9, len(guess))


def _is_dependent(blocks: sparse.csr_matrix, block: Ints, random: np.random.Generator) -> Bools:
    """Which rows of a block diagonal matrix take part in a combination that gives zero."""
    is_alone = np.bincount(block)[block] == 1
    is_dependent = is_alone & (blocks.diagonal() == 0)
    if is_alone.all():
        return is_dependent
    is_dependent |= csgraph.maximum_bipartite_matching(blocks, "column") < 0
    chosen = np.flatnonzero(~is_alone & ~np.isin(block, block[is_dependent]))
    if len(chosen) == 0:
        return is_dependent
    matrix, block = blocks[chosen][:, chosen], block[chosen]
    matrix = sparse.csr_matrix(sparse.diags(1 / abs(matrix).max(axis=1).toarray().ravel()) @ matrix)
    target = random.uniform(1, 2, len(chosen)) * abs(matrix).max(axis=0).toarray().ravel()
    weights = []
    for _ in range(3):
        jittered = matrix.copy()
        jittered.data *= 1 + _JITTER * random.uniform(-1, 1, matrix.nnz)
        try:
            weights.append(splu(jittered.T).solve(target))
        except RuntimeError:  # by underflow, which Newton's method will report
            return is_dependent
    size, largest, change = np.abs(weights[0]), *np.zeros((2, block.max() + 1))
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, block, size)
        np.maximum.at(change, block, np.ptp(weights, axis=0))
    is_dependent[chosen] = (change > _CHANGED * largest)[block] & (size > _CHANGED * largest[block])
    return is_dependent
