"""One beam for the controls of all grids, which are taken to cover the same horizon.

It goes through the cells of the finest grid. A control of another grid may switch only in the first
of those that each of its own cells covers.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...problem.grid import Grid
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...simulation.implicit_lanes import Implicit
from ...simulation.stages import cut_into_stages
from ...subproblem import Switching, Transitions
from ..equation_problem import EquationProblem
from ..groups import MAX_COMBINATIONS
from ..settings import BUDGET
from .beam import run_beam
from .costates import with_costates
from .stage_model import StageModel


def joint_schedules(
    problems: Sequence[EquationProblem], primal: Floats, dual: Floats, clock: Clock
) -> list[Ints] | None:
    """A schedule for each grid, guided by the joint relaxation; None if there can be no beam."""
    finest = max(problems, key=lambda problem: problem.grid.cells)
    sizes = [len(control.levels) for problem in problems for control in problem.controls]
    if finest.model.has_decisions or math.prod(sizes) > MAX_COMBINATIONS:
        return None
    cells, causal, shares = finest.grid.cells, finest.causal, _shares(finest.grid)
    modes: Ints = np.array(list(itertools.product(*map(range, sizes))))
    table = np.zeros((cells, len(modes)))
    rules: list[Switching] = []
    firsts, may_switch, places, levels = [], [], [], []
    for problem in problems:
        own_cell = np.searchsorted(_shares(problem.grid), shares[:-1] + 1e-9, "right") - 1
        is_first = np.diff(own_cell, prepend=-1) > 0
        if is_first.sum() < problem.grid.cells:
            return None
        members = range(len(problem.controls))
        own_modes = modes[:, len(rules) : len(rules) + len(members)]
        table[~problem.within_bounds(members, own_modes)[own_cell]] = np.inf
        grid = Grid.from_edges(problem.grid.edges[0] + shares * problem.grid.length)
        grid = replace(grid, origin=np.append(0, np.cumsum(is_first)))
        rules += [control.switching(grid) for control in problem.controls]
        firsts.append((is_first, own_modes))
        may_switch += [is_first] * len(members)
        # In its other cells a control only repeats what the finest grid's first one sets.
        places.append(
            np.where(
                is_first[:, None], problem.control_columns[own_cell], finest.control_columns[:, :1]
            )
        )
        levels.append(problem.values(own_modes))
    repeated = levels[problems.index(finest)][:, :1]
    by_cell = [
        np.where(is_first[:, None, None], own, repeated)
        for (is_first, _), own in zip(firsts, levels, strict=True)
    ]

    workspace, columns = causal.workspace_at(primal), np.hstack(places)
    prices = np.full(len(causal.origins), np.inf)
    stages = cut_into_stages(
        causal.program, workspace.values, columns + 1, causal.objective, causal.constraints, prices
    )
    if stages is None:
        return None
    implicit = Implicit.of(stages, causal.program, workspace)
    model = StageModel.of(stages, Transitions(rules, modes), np.concatenate(by_cell, axis=2), table)
    model = model._replace(may_switch=np.column_stack(may_switch), has_memory=True)
    multipliers = causal.multipliers(dual)[stages.taken]
    model = with_costates(model, implicit, primal[columns], multipliers)
    width = max(1, int(BUDGET / 10 / model.work_with(workspace)))
    cost, violation, _, path = run_beam(model, implicit, width, 1.0, clock.check)
    if len(cost) == 0:
        return None
    best = path(int(np.lexsort((cost, violation))[0]))
    return [own_modes[best[is_first]] for is_first, own_modes in firsts]


def _shares(grid: Grid) -> Floats:
    return (grid.edges - grid.edges[0]) / grid.length
