"""A linear model with its controls and their rules, as one MILP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..continuous.highs import Effort, Highs
from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import Optimum, Transcription
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..subproblem.milp.formulation import formulate
from .equation_problem import EquationProblem

SMALL_MILP = 100  # integer choices; HiGHS closes such a model's gap in a moment
LARGE_MILP = 6000  # binaries; beyond that HiGHS's root node alone takes a minute
TOLERANCE = 1e-5  # in a scaled row; rounding the integers of HiGHS's point moves it so far
_SERIES_IN_A_UNIT = 6  # a row of integers that reads more series joins several units


class MixedInteger(NamedTuple):
    """`program` extends a linear program of the model by the switching of each control.

    Attributes
    ----------
    chosen
        For each problem and control, the column of the binary of each cell and level.
    time
        For each column that belongs to a cell, the share of the horizon before it; else NaN.
    unit
        For each column, the control or the group of integer series that it belongs to; else -1.
    """

    program: LinearProgram
    chosen: list[list[Ints]]
    time: Floats
    unit: Ints

    @classmethod
    def of(cls, linear: LinearProgram, problems: Sequence[EquationProblem]) -> "MixedInteger":
        size, time = len(linear.cost), np.full(len(linear.cost), np.nan)
        links, blocks, parts, unit = [], list[sparse.csr_matrix](), [], np.full(size, -1)
        chosen: list[list[Ints]] = []
        for problem in problems:
            cells, each_cell = problem.grid.cells, sparse.identity(problem.grid.cells)
            shares = np.arange(cells) / cells
            time[problem.control_columns] = shares[:, None]
            chosen.append([])
            for control, rules, own in zip(
                problem.controls, problem.switching, problem.columns, strict=True
            ):
                rows, levels = formulate(rules, cells, exact_flow=False), len(control.levels)
                # One level holds in each cell, and the control has its value.
                value = sparse.kron(each_cell, np.vstack([np.ones(levels), control.levels.T]))
                target = np.tile(np.arange(len(own) + 1) == 0, cells)
                block = sparse.bmat([[value, None], [rows.on_chosen, rows.on_flow]], "csr", float)
                entries = (
                    -np.ones(cells * len(own)),
                    (np.flatnonzero(~target), problem.control_columns[:, own].ravel()),
                )
                links.append(sparse.csr_matrix(entries, (block.shape[0], len(time))))
                unit[problem.control_columns[:, own]] = len(blocks)
                blocks.append(block)
                allowed = (
                    np.ones(cells * levels) if control.allowed is None else control.allowed.ravel()
                )
                parts.append(
                    (
                        np.append(np.zeros(len(allowed)), rows.cost),
                        np.append(allowed, np.ones(len(rows.cost))),
                        np.arange(block.shape[1]) < len(allowed),
                        np.append(target, rows.lower),
                        np.append(target, rows.upper),
                        np.append(shares.repeat(levels), shares[rows.cell]),
                    )
                )
                chosen[-1].append(size + np.arange(len(allowed)).reshape(cells, levels))
                size += block.shape[1]
        cost, upper, is_integer, row_lower, row_upper, times = map(
            np.concatenate, zip(*parts, strict=True)
        )
        matrix = sparse.hstack([sparse.vstack(links), sparse.block_diag(blocks)], "csr")
        matrix.eliminate_zeros()
        program = linear.with_columns(cost, upper, is_integer).with_rows(
            matrix, row_lower, row_upper
        )
        owners = np.arange(len(blocks)).repeat([block.shape[1] for block in blocks])
        return cls(program, chosen, np.append(time, times), np.append(unit, owners))

    @classmethod
    def without_controls(
        cls, program: LinearProgram, series: Sequence[Ints], time: Floats
    ) -> "MixedInteger":
        """A MILP as the user wrote it, with the columns of each of its `series` of integers.

        Series that rows of integers alone tie together, as a status and its starts, are one unit.
        """
        columns = np.concatenate(series)
        number = np.arange(len(series)).repeat([len(own) for own in series])
        reads = program.matrix.astype(bool)
        reads = reads[reads[:, ~program.is_integer].getnnz(axis=1) == 0][:, columns]
        reads = reads @ sparse.csr_matrix((np.ones(len(number)), (range(len(number)), number)))
        reads = reads[reads.getnnz(axis=1) <= _SERIES_IN_A_UNIT]
        unit = np.full(len(program.cost), -1)
        unit[columns] = csgraph.connected_components(reads.T @ reads)[1][number]
        return cls(program, [], time, unit)

    @property
    def cells(self) -> int:
        return len(np.unique(self.time[~np.isnan(self.time)]))

    @property
    def is_small(self) -> bool:
        return self.choices <= SMALL_MILP

    @property
    def is_large(self) -> bool:
        return bool(np.count_nonzero(self.program.is_integer) > LARGE_MILP)

    @property
    def choices(self) -> int:
        """The integer columns, less the one in each control's cell that follows from the others."""
        cells = sum(len(own) for of_problem in self.chosen for own in of_problem)
        return max(1, int(np.count_nonzero(self.program.is_integer)) - cells)

    def of_model(self, found: Optimum, model: Transcription) -> Optimum:
        """An optimum of the `program`'s relaxation, with the rows and columns of `model` alone."""
        if found.primal is None or found.dual is None:
            return found
        columns, of_columns = len(model.lower), found.dual[len(self.program.row_lower) :]
        dual = np.append(found.dual[: len(model.row_lower)], of_columns[:columns])
        return found._replace(primal=found.primal[:columns], dual=dual)

    def schedules(self, primal: Floats) -> list[Ints]:
        return [
            np.column_stack([primal[own].argmax(axis=1) for own in of_problem])
            for of_problem in self.chosen
        ]

    def start(self, schedules: Sequence[Ints], decisions: Floats | None) -> Floats:
        """The integer columns that `schedules` and `decisions` give. All others are NaN."""
        primal = np.full(len(self.time), np.nan)
        if decisions is not None:
            primal[: len(decisions)] = decisions
        for of_problem, schedule in zip(self.chosen, schedules, strict=True):
            for own, path in zip(of_problem, schedule.T, strict=True):
                primal[own] = path[:, None] == np.arange(own.shape[1])
        return np.where(self.program.is_integer, primal, np.nan)

    def completed(self, schedules: Sequence[Ints], primal: Floats, clock: Clock) -> Floats | None:
        """The MILP's point for `schedules`, at which the model's own columns are `primal`."""
        program, point, own = self.program, self.start(schedules, None), slice(len(primal))
        point[own] = primal.clip(program.lower[own], program.upper[own])
        unknown = np.flatnonzero(np.isnan(point))
        point[unknown] = 0.0
        rows = np.flatnonzero(program.matrix[:, unknown].getnnz(axis=1))
        found = Highs(program.restricted(unknown, rows, point), clock).branch(Effort())
        if found.primal is None:
            return None
        point[unknown] = found.primal
        return point

    def rank(self, point: Floats, model: Transcription) -> tuple[float, float]:
        """The penalty for the rows of the `model` that `point` violates, and the point's cost."""
        assert self.program.scales
        own = slice(len(model.prices))
        excess = self.program.excess(point)[own]
        is_violated = excess > np.maximum(model.tolerance, TOLERANCE / self.program.scales[0][own])
        return float(model.prices @ (excess * is_violated)), self.program.value(point)
