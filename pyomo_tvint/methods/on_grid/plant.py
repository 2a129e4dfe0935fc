"""What the recursion runs on: the cells, the moves between modes, and the reachable states."""

from typing import NamedTuple

import numpy as np

from ...runtime.clock import one_by_one
from ...runtime.compiled import Floats, Ints
from ...subproblem import Transitions
from ..cell_equations.cells import COST, Cells
from ..cell_equations.lanes import VIOLATION
from ..method import Declined
from ..settings import BUDGET
from .actions import Actions
from .rule_states import RuleStates, rule_states

_NEARLY_FEASIBLE = 0.1  # of a variable's range


class Box(NamedTuple):
    """A range of states, by edge and axis."""

    low: Floats
    high: Floats

    def around(self, centre: Floats, reach: Floats) -> "Box":
        """The part within `reach` of `centre`, or of the nearest point in the box."""
        centre = centre.clip(self.low, self.high)
        return Box(np.maximum(self.low, centre - reach), np.minimum(self.high, centre + reach))


class Plant(NamedTuple):
    """One unit, or the whole model, which has the `stages` of the `cells`.

    Attributes
    ----------
    knows_rules
        Whether the `rules` have all that the `moves` must remember.
    box
        The states that are within their bounds and may be reached.
    stride
        By axis, how far the choice of an action usually moves the state.
    penalty
        The price of a violation as large as a variable's range: what the actions can do to the cost
        over the whole horizon.
    """

    cells: Cells
    stages: Ints
    moves: Transitions
    rules: RuleStates
    knows_rules: bool
    box: Box
    stride: Floats
    penalty: float

    def by_edge(self, by_stage: Floats) -> Floats:
        """Of the states that the stages leave. Before the first one there is no state."""
        return np.vstack([np.zeros(self.cells.axes), by_stage[self.stages]])


def plant_of(
    cells: Cells, stages: Ints, moves: Transitions, actions: Actions, reference: Floats
) -> Plant:
    """The plant of some `stages`, with the states that it can reach. Raises `Declined`.

    The box of each edge is what the actions make of the box before, to first order. `reference`
    has a state for each stage, near which a state without bounds is kept.
    """
    is_barred, axes, began = cells.is_barred[stages], cells.axes, cells.work
    rules, knows_rules = rule_states(moves, is_barred[:, : len(moves.modes)])
    lower, upper = _limits(cells, stages, reference[stages])
    low, high, strides = np.zeros((3, len(stages) + 1, axes))
    star, spread = np.hstack([np.zeros((axes, 1)), np.eye(axes), -np.eye(axes)]), 0.0
    for cell, stage in enumerate(one_by_one(stages)):
        centre, half = (high[cell] + low[cell]) / 2, (high[cell] - low[cell]) / 2
        cells.find_starts(stage, centre)
        trials = actions.trials(stage[None], (centre[:, None] + half[:, None] * star)[None])
        results = cells.solve_within_limits(trials, bounds_count=False)
        # A round takes several times as much as these few states in each cell.
        if cells.work - began > BUDGET / 3 * (0.1 + cell / len(stages)):
            raise Declined("the equations of a cell take too long to solve for many states")
        results = results.reshape(len(results), len(actions.mode), -1)
        results = _usable(results[:, ~is_barred[cell, actions.mode]])
        middle = np.nanmean(results, axis=2)
        rises = np.nan_to_num(np.abs(results[-axes:, :, 1:] - middle[-axes:, :, None]))
        reach = np.maximum(rises[..., :axes], rises[..., axes:]).sum(axis=2)
        low[cell + 1] = (middle[-axes:] - reach).min(axis=1).clip(lower[cell], upper[cell])
        high[cell + 1] = (middle[-axes:] + reach).max(axis=1).clip(lower[cell], upper[cell])
        strides[cell + 1] = np.ptp(middle[-axes:], axis=1)
        by_state = np.nanmax(results[COST]) - np.nanmin(results[COST])
        spread += np.ptp(middle[COST]) + by_state / len(stages)
    penalty = (spread + rules.jump[np.isfinite(rules.jump)].max(initial=0.0)) or 1.0
    box = Box(low, high)
    return Plant(cells, stages, moves, rules, knows_rules, box, strides.mean(axis=0), penalty)


def _limits(cells: Cells, stages: Ints, reference: Floats) -> tuple[Floats, Floats]:
    """The bounds. A state that has none is kept near the `reference`, unless that is NaN."""
    least, most, lower, upper = (
        reference.min(0),
        reference.max(0),
        cells.lower[stages],
        cells.upper[stages],
    )
    margin = np.maximum((most - least) / 2, 0.05 * np.maximum(np.abs(least), np.abs(most)))
    margin = np.where(margin > 0, margin, cells.scale[stages].max(axis=0))
    low = np.where(np.isinf(lower), np.fmax(least - margin, -np.inf), lower)
    high = np.where(np.isinf(upper), np.fmin(most + margin, np.inf), upper)
    return np.minimum(low, upper), np.maximum(high, lower)


def _usable(results: Floats) -> Floats:
    """The results of the actions that are nearly feasible at some point; NaN for a failure."""
    least = results[VIOLATION].min(axis=1)
    if np.isinf(least).all():
        raise Declined("the equations of some cell fail in every mode")
    results[:, np.isinf(results[VIOLATION])] = np.nan
    return results[:, least <= least.min() + _NEARLY_FEASIBLE]
