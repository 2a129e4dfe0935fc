"""GroupModel a beam up for some controls, along a reference trajectory.

A beam cannot make continuous decisions. Those of the whole horizon keep the reference's values,
and a constraint with a slack is charged that slack's price. The true model judges the result.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...simulation.implicit_lanes import Implicit
from ...simulation.stages import cut_into_stages
from ..board import Reference
from ..groups import Group
from ..run import Run
from .costates import costates_of, with_costates
from .slacks import Slacks
from .stage_model import StageModel


class GroupModel(NamedTuple):
    """A stage model, and the `schedule` that the controls outside the group keep to.

    `label_work` is the work of one more label in every cell, with Newton's method. The
    `plain_costates` are those of the objective alone, without the constraints.
    """

    model: StageModel
    implicit: Implicit | None
    label_work: float
    schedule: Ints
    plain_costates: Floats


def group_model_of(
    run: Run, group: Group, slacks: Slacks, reference: Reference
) -> GroupModel | None:
    """None if the model has no stages in time, or some cell allows none of the group's modes."""
    problem, best, members = run.equations, run.best, group.members
    causal, primal = problem.causal, reference.primal.copy()
    columns = np.concatenate([problem.columns[member] for member in members])
    schedule = (
        best.schedule
        if best.objective < np.inf
        else problem.nearest(primal[problem.control_columns])
    )
    others = np.delete(problem.control_columns, columns, axis=1)
    primal[others] = np.delete(problem.values(schedule), columns, axis=1)
    primal[slacks.columns] = problem.transcription.lower[slacks.columns]

    modes = problem.values(group.modes, members)
    is_barred = ~problem.within_bounds(members, group.modes)
    if causal.has_cell_constraints:
        is_barred |= causal.cell_violation(problem.values(schedule), columns, modes) > 0
    places = problem.control_columns[:, columns]
    levels = modes[None]
    table = np.where(is_barred, np.inf, 0.0)

    workspace = causal.workspace_at(primal)
    scale = run.scale if causal is problem.model else np.ones(len(slacks.prices))
    _, sign, limit = causal.constraints
    scaled = causal.constraints._replace(sign=sign / scale, limit=limit / scale)
    stages = cut_into_stages(
        causal.program, workspace.values, places + 1, causal.objective, scaled, slacks.prices
    )
    if stages is None or np.isinf(table).all(axis=1).any():
        return None
    implicit = Implicit.of(stages, causal.program, workspace)
    model = StageModel.of(stages, group.transitions, levels, table)
    plain = model.costates
    if reference.dual is not None:
        multipliers = (causal.multipliers(reference.dual) * scale)[stages.taken]
        model = with_costates(model, implicit, primal[places], multipliers)
        plain = (
            costates_of(model, implicit, primal[places], 0 * multipliers)
            if multipliers.any()
            else model.costates
        )
    run.charge(20 * len(workspace.values))
    return GroupModel(model, implicit, model.work_with(workspace), schedule, plain)


def widest(run: Run, group: Group) -> int:
    """The most labels that fit into the memory, or that the group has schedules."""
    cells, modes = run.problem.grid.cells, len(group.modes)
    states = run.equations.times.is_carried.sum() / cells
    fitting = run.limits.memory / 16 / (cells + modes * (states + len(group.members) + 8))
    return max(1, min(int(fitting), modes ** min(32, cells)))
