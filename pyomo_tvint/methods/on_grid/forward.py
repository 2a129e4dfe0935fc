"""The forward pass: a beam of *labels*, each a partial schedule with its exact state and cost.

The tables say which modes of which labels are worth solving, and then which results to keep. Of the
labels in one box of the state only the best goes on, since the tables cannot tell them apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ..cell_equations.cells import COST, Trials
from ..cell_equations.lanes import VIOLATION
from .actions import Actions
from .cost_to_go import CostToGo
from .plant import Plant
from .rule_states import BARRED, remembered, successors
from .table import DEAD_END

_TRIED = 4  # modes that are solved, and results that compete for the boxes, for each label kept
_BOXES = 1.5  # for each label kept
_FINEST = 1e6  # boxes across an axis
_SCRAMBLER = np.random.default_rng(0).integers(2**62, size=256) | 1  # for hashing
# Measured nanoseconds in a cell: in all, for each trial, and for each mode of a label in a table.
_CELL_WORK, _TRIAL_WORK, _MODE_WORK = 3e5, 200, 8


class Path(NamedTuple):
    """A trial for each cell, the `states` by edge, and what the path costs and violates."""

    trials: Trials
    states: Floats
    cost: float
    violation: float


class _Labels(NamedTuple):
    """Each comes from a label of the cell before, its `parent`, by a `mode` with some `shares`."""

    parent: Ints
    mode: Ints
    shares: Floats
    states: Floats
    cost: Floats
    violation: Floats
    node: Ints
    memory: Ints

    def take(self, chosen: Ints) -> "_Labels":
        fields: list[Any] = [each.take(chosen, axis=-1) for each in self]
        return _Labels(*fields)


def label_work(plant: Plant, actions: Actions, cost_to_go: CostToGo, trial_work: float) -> float:
    """What one more label in every cell takes."""
    modes = len(plant.moves.modes)
    trials = min(_TRIED, modes) * len(actions.mode) / modes
    each = trials * (trial_work + _TRIAL_WORK) + _MODE_WORK * modes * (1 + len(cost_to_go.parts))
    return len(plant.stages) * each


def overhead(plant: Plant, actions: Actions, cost_to_go: CostToGo, width: int) -> float:
    """The work of a beam, but for its trials."""
    return _CELL_WORK * len(plant.stages) + width * label_work(plant, actions, cost_to_go, 0.0)


def best_paths(
    plant: Plant,
    actions: Actions,
    cost_to_go: CostToGo,
    width: int,
    check: Callable[[], None],
) -> list[Path]:
    """The cheapest of the paths that violate least, and then any that is cheaper with its penalty.

    The list is empty if no label gets through the cells.
    """
    nothing, zero = np.zeros(1, np.int64), np.zeros(1)
    memory = np.zeros((0 if plant.knows_rules else len(plant.moves.controls), 1), np.int64)
    states, shares = np.zeros((plant.cells.axes, 1)), np.zeros((len(actions.shares), 1))
    labels = _Labels(nothing, nothing, shares, states, zero, zero, nothing, memory)
    trail, resolution = [labels], 8.0
    for cell in range(len(plant.stages)):
        check()
        labels = _extended(plant, actions, cost_to_go, cell, labels, int(_TRIED * width))
        if len(labels.cost) == 0:
            return []
        score = labels.cost + plant.penalty * labels.violation
        if cell == len(plant.stages) - 1:
            break
        score += cost_to_go.at(cell + 1, labels.states, labels.node)
        (alive,) = (
            labels.violation == 0 if labels.violation.min() == 0 else score < np.inf
        ).nonzero()
        alive = alive[_least(score[alive], int(_TRIED * width))]
        labels = labels.take(alive[np.argsort(score[alive])])
        leaders, resolution = _leaders(plant, labels, resolution, _BOXES * width)
        trail.append(labels := labels.take(leaders[:width]))

    chosen = np.lexsort((labels.cost, labels.violation))[0], score.argmin()
    return [_traced(plant, [*trail, labels], int(label)) for label in dict.fromkeys(chosen)]


def _extended(
    plant: Plant, actions: Actions, cost_to_go: CostToGo, cell: int, labels: _Labels, most: int
) -> _Labels:
    """The next labels, by all actions of the `most` promising pairs of a label and a mode."""
    rules, stage = plant.rules, plant.stages[cell]
    nodes = rules.follow[cell, labels.node]
    paid = np.where(nodes == BARRED, np.inf, rules.jump[rules.mode[cell, labels.node]])
    if not plant.knows_rules:
        after, is_allowed = successors(plant.moves, cell, labels.memory.T.copy())
        paid[~is_allowed] = np.inf
    estimate = paid + (labels.cost + plant.penalty * labels.violation)[:, None]
    cost_to_go.add_arrivals(cell, labels.states, nodes.astype(np.int64, copy=False), estimate)
    pairs = _least(estimate.ravel(), most)
    parent, mode = np.divmod(pairs[estimate.ravel()[pairs] < DEAD_END / 2], nodes.shape[1])
    order, counts = np.argsort(mode, kind="stable"), np.diff(actions.first)[mode]
    parent, mode, counts = parent[order], mode[order], counts[order]
    action = (actions.first[mode] - counts.cumsum() + counts).repeat(counts) + np.arange(
        counts.sum()
    )
    order = np.argsort(action.astype(np.int16), kind="stable")
    parent, action = parent.repeat(counts)[order], action[order]
    mode, shares = actions.mode[action], actions.shares[:, stage].take(action, axis=1)

    trials = Trials(np.full(len(mode), stage), mode, labels.states.take(parent, axis=1), shares)
    results = plant.cells.solve_within_limits(trials, bounds_count=True)
    extended = _Labels(
        parent,
        mode,
        shares,
        results[-plant.cells.axes :],
        labels.cost[parent] + paid[parent, mode] + results[COST],
        labels.violation[parent] + results[VIOLATION],
        nodes[parent, mode].astype(np.int64),
        labels.memory[:, parent]
        if plant.knows_rules
        else remembered(plant.moves, after, parent, mode).T,
    )
    is_finite = extended.violation < np.inf
    return extended if is_finite.all() else extended.take(np.flatnonzero(is_finite))


def _least(values: Floats, count: int) -> Ints:
    return np.argpartition(values, count)[:count] if len(values) > count else np.arange(len(values))


def _leaders(plant: Plant, labels: _Labels, resolution: float, wanted: float) -> tuple[Ints, float]:
    """The first label in each box, and the boxes across an axis that give about so many."""
    states, rules = labels.states, np.vstack([labels.node * plant.moves.has_memory, labels.memory])
    low, span = states.min(axis=1, keepdims=True), np.ptp(states, axis=1, keepdims=True)
    position = (states - low) / np.where(span > 1e-9 * np.abs(low), span, np.inf)
    is_crowded = states.shape[1] > wanted / _BOXES
    for _ in range(4):
        boxes = (position * (resolution if is_crowded else _FINEST)).astype(np.int64)
        digits = np.vstack([boxes, rules])
        keys = (digits * _SCRAMBLER[: len(digits), None]).sum(axis=0)
        leaders = np.unique(keys, return_index=True)[1]
        ratio = min(wanted, len(keys)) / len(leaders) if is_crowded else 1.0
        resolution = min(max(resolution * ratio ** (1 / len(position)), 1.0), _FINEST)
        if 0.8 < ratio < 1.25 or resolution in (1.0, _FINEST):
            break
    return np.sort(leaders), resolution


def _traced(plant: Plant, trail: list[_Labels], label: int) -> Path:
    chosen = [label]
    for labels in trail[:0:-1]:
        chosen.append(labels.parent[chosen[-1]])
    pairs = list(zip(trail, reversed(chosen), strict=True))
    states = np.array([labels.states[:, index] for labels, index in pairs])
    modes = np.array([labels.mode[index] for labels, index in pairs[1:]])
    shares = np.array([labels.shares[:, index] for labels, index in pairs[1:]])
    trials, last = Trials(plant.stages, modes, states[:-1].T, shares.T), trail[-1]
    return Path(trials, states, float(last.cost[label]), float(last.violation[label]))


def best_shares(plant: Plant, actions: Actions, cost_to_go: CostToGo, path: Path) -> Floats:
    """The best decisions in each mode from the path's states, by decision, cell and mode."""
    cells, rules, count = plant.cells, plant.rules, len(actions.mode)
    trials = actions.trials(plant.stages, path.states[:-1, :, None])
    results = cells.solve_within_limits(trials, bounds_count=True).reshape(
        -1, len(plant.stages), count
    )
    score, node = results[COST] + plant.penalty * results[VIOLATION], 0
    for cell, mode in enumerate(path.trials.modes):
        any_node = (rules.mode[cell + 1] == actions.mode[:, None]).argmax(axis=1)
        nodes = rules.follow[cell, node, actions.mode]
        score[cell] += cost_to_go.at(
            cell + 1,
            results[-cells.axes :, cell].copy(),
            np.where(nodes == BARRED, any_node, nodes),
        )
        node = rules.follow[cell, node, mode]
    ranges = zip(actions.first, actions.first[1:], strict=False)
    best = np.column_stack([first + score[:, first:stop].argmin(axis=1) for first, stop in ranges])
    each = np.arange(len(score))
    shares = trials.shares.reshape(-1, len(score), count)[:, each[:, None], best]
    shares[:, each, path.trials.modes] = path.trials.shares
    return shares
