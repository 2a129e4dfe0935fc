"""What a beam runs on: the stages of the model, the moves of the controls, and a cost to go."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints
from ...simulation.newton import Workspace
from ...simulation.stages import CODE, NO_BLOCK, STATE, Stages
from ...subproblem import Transitions
from ...subproblem.rules.automaton import Rules

# Nanoseconds for each extension, at the most: in all, for each state, and for each instruction.
_LABEL_WORK, _STATE_WORK, _INSTRUCTION_WORK = 40, 6, 0.7
_CHORD_SHARE = 0.12  # measured, of the effort that Newton's method would take in each lane


class StageModel(NamedTuple):
    """A *label* is a partial schedule with its exact state and its cost so far.

    Attributes
    ----------
    levels, modes
        For each mode, the values of the controls as `advance` takes them, and their level indices.
    jump
        The switching costs between modes; the last row is for the first cell.
    may_switch
        By cell and control. It counts only if the rules have a memory, as `has_memory` says.
    table
        What each mode costs in each cell beside the stages' own terms; inf bars it.
    costates, curvatures
        For each entry of `stages.state`, the coefficients of its distance from the reference
        trajectory, and of the square, in the cost to go.
    multipliers
        Of the constraints.
    """

    stages: Stages
    levels: Floats
    modes: Ints
    jump: Floats
    rules: Rules
    has_memory: bool
    may_switch: Bools
    table: Floats
    costates: Floats
    curvatures: Floats
    multipliers: Floats

    @classmethod
    def of(cls, stages: Stages, moves: Transitions, levels: Floats, table: Floats) -> "StageModel":
        """A model whose cost to go is zero."""
        jump, states = np.vstack([moves.jump, moves.entry]), np.zeros(len(stages.state))
        return cls(
            stages,
            levels,
            moves.modes,
            jump,
            moves.rules,
            moves.has_memory,
            np.ones((len(table), len(moves.controls)), bool),
            table,
            states,
            states,
            np.zeros(len(stages.prices)),
        )

    def work_with(self, simulation: Workspace) -> float:
        """`label_work`, with the implicit equations whose effort that simulation has counted."""
        is_implicit = np.any(self.stages.blocks != NO_BLOCK)
        return self.label_work + _CHORD_SHARE * simulation.effort[0] * len(self.modes) * is_implicit

    def levels_along(self, path: Ints) -> Floats:
        return self.levels[np.arange(len(path)) % len(self.levels), path]

    @property
    def label_work(self) -> float:
        """What one more label in every cell costs, implicit equations apart."""
        totals, cells = self.stages.starts[-1], len(self.table)
        each = _LABEL_WORK * cells + _STATE_WORK * totals[STATE] + _INSTRUCTION_WORK * totals[CODE]
        return float(each * np.isfinite(self.table).sum() / cells)
