"""The stages of a model in all their modes, as a map from one state to the next."""

from typing import NamedTuple

import numpy as np

from ...runtime.clock import one_by_one
from ...runtime.compiled import Bools, Floats, Ints
from ...tape import opcodes as op
from ..method import Declined
from .cutting import ABSENT, CODE, CONSTANTS, ROWS, VARIABLES, Cut
from .lanes import BOUND_TOLERANCE, ENTRIES, OUTPUTS, VIOLATION, Program, Workspace, solve_lanes
from .plans import NEWTON, Plan, Shape, plan_of
from .switched import UNREAD, Switched, Switcher

COST = OUTPUTS  # the row of the results that has it
_MOST_DECISIONS = 6  # of one stage; samples cover no more
# Measured nanoseconds: for a call, a line in one lane, preparing a line in one mode, and planning
# a step.
_CALL_WORK, _LANE_WORK, _SETUP_WORK, _STEP_WORK = 1e5, 0.7, 300.0, 3e4
_NUDGE, _CORRECTIONS, _STARTS = 1e-6, 2, 8


class Trials(NamedTuple):
    """Column k is the stage ``stages[k]`` in ``modes[k]``, from a state, with some decisions.

    Each decision is given by its share of the range that the mode and the state leave it.
    """

    stages: Ints
    modes: Ints
    states: Floats
    shares: Floats

    def take(self, chosen: Ints) -> "Trials":
        states, shares = self.states.take(chosen, axis=1), self.shares.take(chosen, axis=1)
        return Trials(self.stages[chosen], self.modes[chosen], states, shares)


class Cells:
    """The results of a trial are its `VIOLATION`, its `COST`, its loads, and last the next state.

    Attributes
    ----------
    is_barred, decisions
        By stage and mode: whether it is impossible, and how many decisions need a search.
    lower, upper, scale
        By stage and axis, of the state that the stage leaves.
    """

    def __init__(self, cut: Cut, levels: Floats, is_barred: Bools, handle: int) -> None:
        """`levels` has the values of the controls by mode and stage. Raises `Declined`."""
        self.cut, self.axes = cut, cut.outgoing.shape[1]
        is_state, is_final = np.zeros((2, len(cut.guess) + 1), bool)
        is_state[cut.outgoing] = True
        is_final[cut.outgoing[np.roll(cut.incoming, -1, axis=0) == ABSENT]] = True
        switcher = Switcher(cut, handle, is_final[:-1])
        modes = [switcher.in_mode(own) for own in one_by_one(levels)]
        self.is_barred = is_barred | np.column_stack([mode.is_barred for mode in modes])
        if self.is_barred.all(axis=1).any():
            raise Declined("the equations of some cell fail in every mode")
        starts = np.column_stack([cut.starts, switcher.first[cut.starts[:, ROWS]]])
        plan, plans = _plans(cut, starts, switcher, modes, self.is_barred, is_state[:-1])
        self.decisions = np.array([each.decisions for each in plans])[plan]

        slope, values, lower, upper = (
            np.array([getattr(mode, name) for mode in modes])
            for name in ("slope", "values", "lower", "upper")
        )
        is_fixed = np.array([mode.is_fixed for mode in modes])
        is_possible = ~self.is_barred.T[:, cut.stages_of(VARIABLES)]
        lowest = np.where(is_possible, lower, np.inf).min(axis=0)
        highest = np.where(is_possible, upper, -np.inf).max(axis=0)
        self.lower = np.append(lowest, 0.0)[cut.outgoing]
        self.upper = np.append(np.maximum(lowest, highest), 0.0)[cut.outgoing]
        self.scale = np.append(cut.scale, 1.0)[cut.outgoing]
        is_unchecked = is_fixed | ~cut.is_own
        steepest = np.zeros(len(cut.channel))
        for mode in modes:
            sizes = np.abs(mode.slope) * (mode.degree != UNREAD) * cut.scale[switcher.variable]
            np.fmax.at(steepest, switcher.row, np.where(sizes < np.inf, sizes, 0.0))
        self._program = Program(
            starts,
            _on_registers(cut),
            cut.row_starts,
            cut.constants,
            cut.row_lower,
            cut.row_upper,
            cut.tolerance,
            cut.channel,
            cut.incoming,
            cut.outgoing,
            plan,
            np.array([step for each in plans for step in each.steps], np.int64).reshape(-1, 4),
            np.cumsum([0] + [len(each.steps) for each in plans]),
            slope,
            values,
            lower,
            upper,
            np.where(is_unchecked | (is_state[:-1] & (lower <= lowest)), -np.inf, lower),
            np.where(is_unchecked | (is_state[:-1] & (upper >= highest)), np.inf, upper),
            1 / np.where(steepest > 0, steepest, 1.0),
            cut.scale,
        )
        self._has_blocks = bool(np.any(self._program.steps[:, 0] == NEWTON))
        self._space = Workspace.of(self._program, cut.leaves, handle)
        self._overhead, self._trials = _SETUP_WORK * len(cut.code) * (len(modes) + 5), 0
        self._overhead += _STEP_WORK * len(self._program.steps)

    @property
    def work(self) -> float:
        """The work of the set-up and of all trials so far."""
        return float(self._overhead + _LANE_WORK * self._space.effort[0])

    @property
    def trial_work(self) -> float:
        """The mean work of a trial so far."""
        return float(_LANE_WORK * self._space.effort[0] / max(1, self._trials))

    def states_at(self, primal: Floats) -> Floats:
        """By stage and axis, the state that the stage leaves. A running total is NaN."""
        return np.append(np.append(primal, np.nan)[self.cut.column], 0.0)[self.cut.outgoing]

    def beyond(self, stages: Ints, results: Floats) -> Floats:
        """By how much the next states are out of their bounds, which `VIOLATION` leaves out."""
        lower, upper, scale = (each[stages].T for each in (self.lower, self.upper, self.scale))
        excess = np.maximum(lower - results[-self.axes :], results[-self.axes :] - upper) / scale
        return np.where(excess <= BOUND_TOLERANCE, 0.0, excess).sum(axis=0)

    def solve(self, trials: Trials, record: Floats | None = None) -> Floats:
        """A column of results for each trial. Neighbours with one stage and mode go fastest."""
        rows = OUTPUTS + 1 + self.cut.loaded.shape[1] + self.axes
        results = np.zeros((rows, len(trials.modes)))
        stages, modes = (np.ascontiguousarray(each, np.int64) for each in trials[:2])
        states, shares = (np.ascontiguousarray(each, float) for each in trials[2:])
        record = np.empty(0) if record is None else record
        solve_lanes(self._program, self._space, stages, modes, states, shares, results, record)
        self._overhead += _CALL_WORK
        has_failed = ~np.isfinite(results.sum(axis=0))
        results[:, has_failed], results[VIOLATION, has_failed] = 0.0, np.inf
        return results

    def find_starts(self, stage: int, state: Floats) -> None:
        """Try Newton's method from several points in each mode, and keep the best solution.

        A pump's curve has a second root, and at zero flow a pipe has no slope.
        """
        if self._has_blocks:
            modes = np.flatnonzero(~self.is_barred[stage]).repeat(_STARTS)
            shares = np.full((max(1, self.decisions.max()), len(modes)), 0.5)
            states, usual = state[:, None].repeat(len(modes), axis=1), self._space
            self._space = usual._replace(scatters=True)
            self.solve(Trials(np.full(len(modes), stage), modes, states, shares))
            self._space = usual

    def solve_within_limits(self, trials: Trials, bounds_count: bool) -> Floats:
        """Like `solve`, but decisions that break a limit move onto it, in `trials` too.

        Samples would miss a limit, where the optimum tends to be. If `bounds_count`, those of the
        next state are limits too, and are part of the `VIOLATION`.
        """

        def solve(some: Trials) -> Floats:
            results = self.solve(some)
            results[VIOLATION] += self.beyond(some.stages, results) if bounds_count else 0.0
            return results

        results = solve(trials)
        self._trials += len(trials.modes)
        (moving,) = self.decisions[trials.stages, trials.modes].nonzero()
        for _ in range(_CORRECTIONS):
            moving = moving[
                (results[VIOLATION, moving] > 0) & (results[VIOLATION, moving] < np.inf)
            ]
            if len(moving) == 0:
                break
            some, before = trials.take(moving), results[VIOLATION, moving]
            slopes = np.zeros_like(some.shares)
            for decision in range(self.decisions[some.stages, some.modes].max()):
                shares = some.shares.copy()
                nudge = np.where(shares[decision] < 0.5, _NUDGE, -_NUDGE)
                shares[decision] += nudge
                slopes[decision] = (solve(some._replace(shares=shares))[VIOLATION] - before) / nudge
            is_blocked = np.where(slopes > 0, some.shares <= 0, some.shares >= 1)
            slopes[is_blocked | ~np.isfinite(slopes)] = 0.0
            step = (1 + _NUDGE) * before / (slopes**2).sum(axis=0).clip(1e-300)
            some = some._replace(shares=(some.shares - slopes * step).clip(0, 1))
            after = solve(some)
            is_better = after[VIOLATION] < before
            moving = moving[is_better]
            results[:, moving], trials.shares[:, moving] = (
                after[:, is_better],
                some.shares[:, is_better],
            )
        return results

    def completed(self, primal: Floats, path: Trials) -> Floats:
        """`primal` with the values that the variables take along a `path` of trials."""
        record, primal = np.full(len(self.cut.column), np.nan), primal.copy()
        self.solve(path, record)
        is_set = (self.cut.column != ABSENT) & np.isfinite(record)
        primal[self.cut.column[is_set]] = record[is_set]
        return primal


def _plans(
    cut: Cut,
    starts: Ints,
    entries: Switcher,
    modes: list[Switched],
    is_barred: Bools,
    is_state: Bools,
) -> tuple[Ints, list[Plan]]:
    """The number of the plan of each stage and mode, and the plans."""
    firsts = starts[cut.stages_of(ROWS)[entries.row]]
    row, variable = entries.row - firsts[:, ROWS], entries.variable - firsts[:, VARIABLES]
    spans = [starts[:, kind].tolist() for kind in (ROWS, VARIABLES, ENTRIES)]
    numbers, plans = dict[tuple[bytes, ...], int]({(): 0}), [Plan([], 0)]  # for barred modes
    plan, is_bounded = np.zeros(is_barred.shape, np.int64), cut.upper - cut.lower < np.inf
    for index, mode in enumerate(one_by_one(modes)):
        is_open = cut.is_own & ~mode.is_fixed
        has_sign = (mode.lower >= 0) | (mode.upper <= 0)
        narrowed = np.sum([mode.lower > cut.lower, mode.upper < cut.upper], axis=0)
        freedom = np.where(is_state, -2, 2 * narrowed + is_bounded) * is_open
        for stage in np.flatnonzero(~is_barred[:, index]).tolist():
            rows, own, read = (slice(each[stage], each[stage + 1]) for each in spans)
            of_rows = row[read], variable[read], mode.degree[read], mode.kind[rows]
            roles = is_open[own], is_state[own], freedom[own]
            shape = Shape(*of_rows, *roles, mode.trend[own], has_sign[own])
            plan[stage, index] = numbers.setdefault(tuple(a.tobytes() for a in shape), len(plans))
            if len(numbers) > len(plans):
                plans.append(plan_of(shape))
                if plans[-1].decisions > _MOST_DECISIONS:
                    raise Declined("a cell has too many continuous decisions to sample")
    return plan, plans


def _on_registers(cut: Cut) -> Ints:
    starts, slots = cut.starts[cut.stages_of(CODE)], cut.code[:, op.A :] - len(cut.leaves)
    sizes = np.diff(cut.starts, axis=0)[cut.stages_of(CODE)]
    variables, constants = len(cut.guess), len(cut.constants)
    row_start = cut.row_starts[:-1].repeat(np.diff(cut.row_starts))
    shifts = [
        -starts[:, VARIABLES],
        sizes[:, VARIABLES] - variables - starts[:, CONSTANTS],
        sizes[:, VARIABLES] + sizes[:, CONSTANTS] - variables - constants - row_start,
    ]
    kind = np.searchsorted([variables, variables + constants], slots, "right")
    shift = np.take_along_axis(np.column_stack(shifts), kind, axis=1)
    return np.column_stack([cut.code[:, op.OPCODE], slots + shift]).astype(np.int32)
