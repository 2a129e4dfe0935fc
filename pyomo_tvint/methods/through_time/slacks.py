"""Slack variables, which a beam can settle by itself: it pays for the violation instead."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints
from ..equation_problem import EquationProblem


class Slacks(NamedTuple):
    """`prices` is what a unit of violation costs in each constraint: inf if it has no slack.

    It `leaves_decisions` if most cells have other ones, which a beam cannot settle.
    """

    columns: Ints
    prices: Floats
    leaves_decisions: bool = False


def slacks_of(problem: EquationProblem, among: Bools | None = None) -> Slacks:
    """The slacks `among` the columns: decisions with a cost that only loosen one or two rows."""
    causal, transcription = problem.causal, problem.transcription
    prices = np.full(len(causal.origins), np.inf)
    if not problem.model.has_decisions:
        return Slacks(causal.free[:0], prices)
    jacobian, rows = transcription.jacobian(transcription.guess), len(transcription.row_lower)
    slopes = jacobian[-1].toarray().ravel()[causal.free]
    entries = jacobian[:-1].tocsc()[:, causal.free].tocoo()
    relieves = np.isinf(transcription.row_lower[entries.row]) & (entries.data < 0)
    counted = np.ones(len(slopes), bool) if among is None else among[causal.free]
    counts = np.bincount(entries.col, minlength=len(slopes))
    is_slack = (
        (slopes > 0) & (counts <= 2) & (np.bincount(entries.col, relieves, len(slopes)) == counts)
    )
    is_slack &= np.isfinite(transcription.lower[causal.free]) & counted
    others = np.count_nonzero(~is_slack & counted)
    leaves_decisions = transcription.has_discrete_decisions or others > problem.grid.cells / 2
    by_row, own = np.full(rows + len(transcription.lower), np.inf), is_slack[entries.col]
    np.minimum.at(by_row, entries.row[own], -slopes[entries.col[own]] / entries.data[own])
    return Slacks(causal.free[is_slack], by_row[causal.origins], bool(leaves_decisions))
