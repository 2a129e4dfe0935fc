"""Starting schedules: random ones, and the repair of one that breaks a rule."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..problem.control import Control
from ..problem.problem import Problem
from ..runtime.compiled import Ints
from ..runtime.status import Status, Stop
from ..subproblem import Bellman, Limits, Subproblem, Transitions
from .block_coordinate import in_turn
from .groups import Group

_RANDOM_SWITCHES = 32  # as in the paper's Lotka-Volterra study
_REPAIR_SWEEPS = 20  # by then a violated cell weighs a million times the others


def random_schedule(
    cells: int, sizes: list[int], random: np.random.Generator, switches: int = _RANDOM_SWITCHES
) -> Ints:
    """The paper's random start: random levels between `switches` distinct random edges."""
    switches = min(switches, cells - 1)
    paths = []
    for size in sizes:
        edges = np.sort(random.choice(cells - 1, switches, replace=False)) + 1
        lengths = np.diff(edges, prepend=0, append=cells)
        paths.append(random.integers(size, size=switches + 1).repeat(lengths))
    return np.stack(paths, axis=1)


def repair(problem: Problem, groups: list[Group], schedule: Ints, limits: Limits) -> Ints:
    """A schedule near `schedule` that obeys the rules, the bounds and the cell constraints.

    It is the nearest one, in the L1 norm, if one group holds all controls.
    """
    if _is_admissible(problem, schedule):
        return schedule
    if len(groups[0].members) > 1:
        for member in range(len(problem.controls)):  # so that a message can name the culprit
            _project(Group(problem, [member]), schedule, limits, 0.0)
    if len(groups) == 1:
        return _project(groups[0], schedule, limits, np.inf)
    # Cells that stay violated weigh more in each sweep, which drives the groups out of a deadlock.
    pressure = np.ones((problem.grid.cells, 1))

    def press(schedule: Ints) -> None:
        pressure[_violated_cells(problem, schedule)] *= 2

    steps = [partial(_project, group, limits=limits, pressure=pressure) for group in groups]
    for moved in islice(in_turn([*steps, press], schedule), _REPAIR_SWEEPS * len(groups)):
        if _is_admissible(problem, moved):
            return moved
    names = ", ".join(control.name for control in problem.controls)
    raise Stop(
        Status.LOCALLY_INFEASIBLE,
        f"The constraints between {names} could not be met. They have too many combinations of "
        "levels for an exact search; give a start that satisfies them.",
    )


def _violated_cells(problem: Problem, schedule: Ints) -> np.ndarray:
    levels = np.arange(len(problem.controls[0].levels))[:, None]
    return (
        problem.cell_violation(schedule, [0], levels)[np.arange(len(schedule)), schedule[:, 0]] > 0
    )


def _is_admissible(problem: Problem, schedule: Ints) -> bool:
    obeys_rules = problem.switching_cost(schedule[None])[0] < np.inf
    return obeys_rules and not _violated_cells(problem, schedule).any()


def _project(group: Group, schedule: Ints, limits: Limits, pressure: float | np.ndarray) -> Ints:
    """Move the group as little as possible; `pressure` weighs a violation against that."""
    problem, members = group.problem, group.members
    controls = [problem.controls[member] for member in members]
    distance = np.zeros((problem.grid.cells, len(group.modes)))
    for control, member, levels in zip(controls, members, group.modes.T, strict=True):
        distance += control.steps[np.ix_(schedule[:, member], levels)]
    cost = distance * problem.grid.weights[:, None]
    violation = problem.cell_violation(schedule, members, group.modes)
    if violation.any():
        violation = np.minimum(violation / violation[violation > 0].min(), 1e6) * (
            1 + cost.max(axis=1).sum()
        )
        cost += np.where(violation > 0, pressure, 0.0) * violation
    cost[~problem.within_bounds(members, group.modes)] = np.inf
    # A tiny beta picks the calmest of the nearest schedules.
    controls = [replace(c, beta=1e-3 / c.spacing / len(cost), switch_cost=None) for c in controls]

    def nearest(controls: list[Control]) -> Ints | None:
        moves = Transitions([c.switching(problem.grid) for c in controls], group.modes)
        unused = np.zeros(cost.shape, np.int64)
        return Bellman(Subproblem(cost, unused, moves, unused[:, 0]), limits).solve(None)

    if (path := nearest(controls)) is None:
        for keyword in "max_switches", "max_dwell", "min_dwell":  # blame none that plays no part
            absent: dict[str, Any] = {keyword: getattr(Control, keyword)}
            if nearest(fewer := [replace(c, **absent) for c in controls]) is None:
                controls = fewer
        rules = [c.switching(problem.grid) for c in controls]
        names = ", ".join(control.name for control in controls)
        blocked = np.flatnonzero(np.isinf(cost).all(axis=1))
        stated = dict.fromkeys(name for own in rules for name in own.describe())
        reason = (
            f"its fixed values, bounds and constraints leave no level in "
            f"{controls[0].describe_cell(blocked[0])}"
            if len(blocked)
            else f"{', '.join(stated)} cannot hold with its fixed values, bounds and constraints"
        )
        raise Stop(Status.INFEASIBLE, f"{names} is infeasible: {reason}. Relax one of them.")
    return group.with_path(schedule, path)
