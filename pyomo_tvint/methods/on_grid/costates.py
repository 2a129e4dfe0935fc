"""What each state is worth, from the LP in which every cell mixes its actions.

The cells are linearized along a trajectory, which then moves toward the LP's own. Unlike the
relaxation of the rows as they are written, this one loses nothing to a big M.
"""

import numpy as np
from scipy import sparse

from ...continuous.highs import Highs
from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Floats
from ..cell_equations.cells import COST
from ..cell_equations.lanes import VIOLATION
from .actions import Actions
from .cost_to_go import Prices
from .plant import Box, Plant

_DAMPING = 0.5
_STEP = 0.01  # of a state's range, for its slopes


def priced(
    plant: Plant, actions: Actions, box: Box, states: Floats, clock: Clock
) -> tuple[Prices, float]:
    """A trajectory near `states` with its costates, and the work that the LPs took."""
    cells, axes, work = len(plant.stages), plant.cells.axes, 0.0
    is_open = ~plant.cells.is_barred[plant.stages][:, actions.mode]
    scale = plant.by_edge(plant.cells.scale)
    scale[0] = 1.0
    states, costates, mixture = states.clip(*box), np.zeros_like(states), None
    for _ in range(2):
        steps = _STEP * scale[:-1] * np.where(2 * states < box.low + box.high, 1, -1)[:-1]
        star = states[:-1, :, None] + steps[:, :, None] * np.eye(axes, axes + 1, 1)
        results = plant.cells.solve_within_limits(actions.trials(plant.stages, star), False)
        results = results.reshape(-1, cells, len(actions.mode), axes + 1)
        costs = results[COST] + plant.penalty * results[VIOLATION].clip(max=1.0)
        outputs = np.concatenate([results[-axes:] / scale[1:].T[:, :, None, None], costs[None]])
        is_smooth = is_open & np.isfinite(results[VIOLATION]).all(axis=2)
        if mixture is None:
            mixture = is_smooth * (
                results[VIOLATION, ..., 0]
                <= results[VIOLATION, ..., 0].min(
                    axis=1, keepdims=True, where=is_smooth, initial=np.inf
                )
            )
        weights = mixture * is_smooth
        weights = weights / weights.sum(axis=1, keepdims=True).clip(1e-9)
        rises = np.einsum("ocax,ca->cox", outputs[..., 1:] - outputs[..., :1], weights)
        slopes = rises * (scale[:-1] / steps)[:, None]
        room = Box(*((end - states) / scale for end in box))
        program = _mixing(outputs[..., 0], slopes, is_open, states / scale, room, plant.penalty)
        found = Highs(program, clock).solve()
        work += found.work
        if found.primal is None or found.dual is None:
            break
        mixed, moves = np.split(found.primal[: is_open.size + cells * axes], [is_open.size])
        share = _DAMPING if costates.any() else 1.0
        mixture = (1 - share) * weights + share * mixed.reshape(is_open.shape)
        costates[1:] += share * (
            found.dual[: cells * axes].reshape(cells, axes) / scale[1:] - costates[1:]
        )
        states[1:] += _DAMPING * moves.reshape(cells, axes) * scale[1:]
    return Prices(states, costates), work


def _mixing(
    outputs: Floats, slopes: Floats, is_open: Bools, states: Floats, room: Box, penalty: float
) -> LinearProgram:
    """The columns are the weights of the actions, the moves of the states, and their excesses.

    `outputs` has the next state and then the cost, by cell and action, and `slopes` their slopes.
    """
    (cells, count), axes = is_open.shape, states.shape[1]
    size, by_cell = cells * axes, sparse.block_diag
    mixed = by_cell(list(outputs[:-1].swapaxes(0, 1) - states[1:, :, None]))
    earlier = by_cell(list(slopes[:, :-1])) @ sparse.eye(size, k=-axes)
    one = sparse.eye(size)
    sums = sparse.kron(sparse.eye(cells), np.ones((1, count)))
    matrix = sparse.bmat([[mixed, earlier - one, one, -one], [sums, None, None, None]], "csr")
    later = np.append(slopes[1:, -1], np.zeros(axes))
    cost = np.concatenate([outputs[-1].ravel(), later, np.full(2 * size, penalty)])
    lower = np.concatenate([np.zeros(is_open.size), room.low[1:].ravel(), np.zeros(2 * size)])
    upper = np.concatenate([is_open.ravel(), room.high[1:].ravel(), np.full(2 * size, np.inf)])
    limits = np.append(np.zeros(size), np.ones(cells))
    return LinearProgram(cost, 0.0, lower, upper, np.zeros(len(cost), bool), matrix, limits, limits)
