"""A linear model with its controls and their rules, as one MILP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import Optimum, Transcription
from ..runtime.compiled import Floats, Ints
from ..subproblem.milp.formulation import formulate
from .equation_problem import EquationProblem


class MixedInteger(NamedTuple):
    """`program` extends a linear program of the model by the switching of each control.

    Attributes
    ----------
    chosen
        For each problem and control, the column of the binary of each cell and level.
    time
        For each column that belongs to a cell, the share of the horizon before it; else NaN.
    """

    program: LinearProgram
    chosen: list[list[Ints]]
    time: Floats

    @classmethod
    def of(cls, linear: LinearProgram, problems: Sequence[EquationProblem]) -> "MixedInteger":
        size, time = len(linear.cost), np.full(len(linear.cost), np.nan)
        links, blocks, parts = [], [], []
        chosen: list[list[Ints]] = []
        for problem in problems:
            cells, each_cell = problem.grid.cells, sparse.identity(problem.grid.cells)
            shares = np.arange(cells) / cells
            time[problem.places] = shares[:, None]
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
                    (np.flatnonzero(~target), problem.places[:, own].ravel()),
                )
                links.append(sparse.csr_matrix(entries, (block.shape[0], len(time))))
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
        return cls(program, chosen, np.append(time, times))

    @property
    def choices(self) -> int:
        """The integer columns, less the one in each control's cell that follows from the others."""
        cells = sum(len(own) for of_problem in self.chosen for own in of_problem)
        return max(1, int(self.program.is_integer.sum()) - cells)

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
