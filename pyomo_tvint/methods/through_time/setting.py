"""Setting a beam up for some controls, along a reference trajectory.

A beam cannot make continuous decisions. Those of the whole horizon keep the reference's values,
and slacks are paid for. The true model then judges the result.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...simulation.implicit_lanes import Implicit
from ...simulation.stages import cut_into_stages
from ..board import Reference
from ..groups import Group
from ..run import Run
from .costates import costates_of, guided
from .course import Course
from .slacks import Slacks

TRAIL_BYTES = 8  # that a beam keeps for each label and cell
_WIDEST = 8000  # labels


class Setting(NamedTuple):
    """A course, and the schedule that the other controls keep to.

    `label_work` includes Newton's method. `plain_costates` are those without the constraints.
    """

    course: Course
    implicit: Implicit | None
    label_work: float
    schedule: Ints
    plain_costates: Floats


def setting_of(run: Run, group: Group, slacks: Slacks, reference: Reference) -> Setting | None:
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
    course = Course.of(stages, group.transitions, levels, table)
    plain = course.costates
    if reference.dual is not None:
        multipliers = (causal.multipliers(reference.dual) * scale)[stages.taken]
        course = guided(course, implicit, primal[places], multipliers, run.random)
        plain = (
            costates_of(course, implicit, primal[places], 0 * multipliers)
            if multipliers.any()
            else course.costates
        )
    run.charge(20 * len(workspace.values))
    return Setting(course, implicit, course.work_with(workspace), schedule, plain)


def widest(run: Run, group: Group, most: int = _WIDEST) -> int:
    cells = run.problem.grid.cells
    fitting = int(run.limits.memory / (2 * TRAIL_BYTES) / cells)
    return max(1, min(most, fitting, len(group.modes) ** min(20, cells)))
