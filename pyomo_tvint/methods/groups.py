"""Which controls take a step together, and the subproblem of such a group on a grid."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..problem.problem import Problem
from ..runtime.compiled import Floats, Ints
from ..subproblem import Subproblem, Transitions
from ..subproblem.dp import rule_graph

# A joint step costs the square of the number of admissible combinations of levels. Six on/off units
# still take one; beyond that, steps of one control at a time are much the cheaper.
MAX_COMBINATIONS = 64
_MAX_ENUMERATED = 4096  # each combination is tested in every cell, so this bounds the set-up
_MAX_PAIRS = 500  # all pairs of 32 controls; of more, only neighbours, so the work stays linear
_MAX_RULE_ARCS = 8e6  # in the graph of the rules, whose arrays then stay near 100 MB


class Group:
    """Some controls, and the combinations of their levels."""

    def __init__(self, problem: Problem, members: Sequence[int]) -> None:
        self.problem = problem
        self.members = list(members)
        self._sizes = [len(problem.controls[member].levels) for member in members]
        self.modes: Ints = np.indices(self._sizes).reshape(len(members), -1).T.copy()
        self._mode_of = np.arange(len(self.modes))
        if len(members) == len(problem.controls) > 1 and len(self.modes) > MAX_COMBINATIONS:
            anywhere = np.zeros((problem.grid.cells, len(members)), np.int64)
            useful = (problem.cell_violation(anywhere, members, self.modes) == 0).any(axis=0)
            self.modes, self._mode_of = self.modes[useful], np.cumsum(useful) - 1

    @cached_property
    def steps(self) -> Ints:
        """The distance between modes in the trust region."""
        controls = [self.problem.controls[member] for member in self.members]
        pairs = zip(controls, self.modes.T, strict=True)
        return np.sum([control.steps[np.ix_(levels, levels)] for control, levels in pairs], axis=0)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions([self.problem.switching[m] for m in self.members], self.modes)

    def is_tractable(self) -> bool:
        if not 0 < len(self.modes) <= MAX_COMBINATIONS:
            return False
        if not self.transitions.has_memory:
            return True
        return rule_graph.arc_bound(self.transitions, self.problem.grid.cells) <= _MAX_RULE_ARCS

    def path(self, schedule: Ints) -> Ints:
        """The mode that `schedule` takes in each cell."""
        levels = tuple(schedule[:, member] for member in self.members)
        return self._mode_of[np.ravel_multi_index(levels, self._sizes)]

    def with_path(self, schedule: Ints, path: Ints) -> Ints:
        changed = schedule.copy()
        changed[:, self.members] = self.modes.take(path, axis=0)
        return changed


def plan_groups(problem: Problem) -> list[Group]:
    """All controls at once if that is tractable; otherwise each alone, and pairs if coupled.

    A pair can hand a shared resource from one control to the other, which neither can do alone.
    """
    everyone = range(len(problem.controls))

    def tractable(members: Sequence[int]) -> list[Group]:
        if math.prod(len(problem.controls[m].levels) for m in members) > _MAX_ENUMERATED:
            return []
        group = Group(problem, members)
        return [group] if group.is_tractable() else []

    if len(everyone) > 1 and (joint := tractable(everyone)):
        return joint
    groups = [Group(problem, [member]) for member in everyone]
    if problem.model.has_cell_constraints:
        nearest_first = ((a, a + gap) for gap in everyone[1:] for a in everyone[:-gap])
        for pair in sorted(itertools.islice(nearest_first, max(_MAX_PAIRS, len(everyone)))):
            groups += tractable(pair)
    return groups


class StepSpace:
    """A group on the problem's own cells, or on merged ones that begin at `starts`."""

    def __init__(self, group: Group, starts: Ints | None = None) -> None:
        problem = group.problem
        self.group = group
        self._starts = starts
        if starts is None:
            self.grid, self._transitions = problem.grid, group.transitions
        else:
            self.grid = problem.grid.merged(starts)
            rules = [problem.controls[member].switching(self.grid) for member in group.members]
            self._transitions = Transitions(rules, group.modes)
            self._lengths = np.diff(starts, append=problem.grid.cells)

    def subproblem(self, schedule: Ints, table: Floats) -> Subproblem:
        """The subproblem around `schedule`, which must be constant on each merged cell."""
        if self._starts is not None:
            schedule, table = schedule[self._starts], np.add.reduceat(table, self._starts)
        current = self.group.path(schedule)
        usage = self.group.steps.take(current, axis=0) * self.grid.weights[:, None]
        return Subproblem(np.ascontiguousarray(table), usage, self._transitions, current)

    def schedule(self, base: Ints, path: Ints) -> Ints:
        """`base` with the group's controls following `path`."""
        return self.group.with_path(
            base, path if self._starts is None else path.repeat(self._lengths)
        )
