"""A beam search: Bellman's recursion over boxes of the state, with an exact state in each label.

It extends many partial schedules by one cell at a time and drops those that break a constraint. Of
those in one box it keeps the best. The work is linear in the horizon.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints, kernel
from ...runtime.lean import inner
from ...simulation.implicit_lanes import Implicit
from ...simulation.lanes import COST, PRICED, VIOLATION, advance
from ...simulation.registers import Registers
from ...simulation.stages import STATE
from ...subproblem.rules.automaton import initial_state, next_state
from .stage_model import StageModel
from .thinning import thin

NARROWEST = 32  # labels; with fewer, luck decides which beam does best
_WORK_BETWEEN_CHECKS = 1e8  # a tenth of a second


class TerminalLabels(NamedTuple):
    """The labels after the last cell, and the `path` of modes that leads to each.

    `priced` is the last cell's constraints times their multipliers.
    """

    cost: Floats
    violation: Floats
    priced: Floats
    path: Callable[[int], Ints]


def run_beam(
    model: StageModel,
    implicit: Implicit | None,
    width: int,
    kept_share: float,
    check: Callable[[], None],
) -> TerminalLabels:
    """Keep `width` labels in each cell.

    The boxes adapt so that these are the most promising `kept_share` of the boxes' best labels.
    """
    cells, choices = model.table.shape
    size, controls = width * choices, model.modes.shape[1]
    states = np.empty((2, model.stages.widest_state, size))
    figures, memory = np.zeros((2, 3, size)), np.empty((2, size, controls), np.int64)
    trail = np.empty((2, cells, width), np.int32)
    extensions, registers = np.empty((2, size), np.int64), Registers.of(model.stages)
    count, resolution = 1, float(width)
    chunk = (
        int(
            cells
            * _WORK_BETWEEN_CHECKS
            / (model.label_work * width * (1 if implicit is None else 20))
        )
        + 1
    )
    for first in range(0, cells, chunk):
        check()
        span = first, min(cells, first + chunk)
        count, resolution = _sweep(
            model,
            implicit,
            registers,
            span,
            states,
            figures,
            memory,
            extensions,
            trail,
            count,
            resolution,
            kept_share,
        )

    def path(label: int) -> Ints:
        return _trace(trail, *extensions[:, label])

    cost, violation, priced = figures[1, [COST, VIOLATION, PRICED], :count]
    return TerminalLabels(cost, violation, priced, path)


@kernel
def _sweep(
    model: StageModel,
    implicit: Implicit | None,
    registers: Registers,
    span: tuple[int, int],
    states: Floats,
    figures: Floats,
    memory: Ints,
    extensions: Ints,
    trail: Ints,
    count: int,
    resolution: float,
    kept_share: float,
) -> tuple[int, float]:
    """Index 0 of `states`, `figures` and `memory` has the labels, and index 1 their extensions."""
    stages, width, last_cell = model.stages, trail.shape[2], len(model.table) - 1
    parents, modes, paid = extensions[0], extensions[1], np.empty(extensions.shape[1])
    for cell in range(span[0], span[1]):
        made = _extend(model, cell, count, trail, memory, parents, modes, paid)
        advance(
            stages,
            implicit,
            registers,
            cell,
            states[0],
            parents[:made],
            model.levels,
            modes,
            model.multipliers,
            states[1],
            figures[1],
        )
        for index in range(made):
            parent = np.uint64(parents[index])
            figures[1, COST, index] += figures[0, COST, parent] + paid[index]
            figures[1, VIOLATION, index] += figures[0, VIOLATION, parent]
        if cell == last_cell:
            return made, resolution
        first = stages.starts[cell, STATE]
        axes = stages.starts[cell + 1, STATE] - first
        extended = states[1], figures[1], memory[1], modes[:made]
        kept, resolution = thin(model, first, axes, *extended, resolution, width, kept_share)
        count = len(kept)
        for label in range(count):
            new = np.uint64(kept[label])
            trail[0, cell, label], trail[1, cell, label] = parents[new], modes[new]
            figures[0, COST, label] = figures[1, COST, new]
            figures[0, VIOLATION, label] = figures[1, VIOLATION, new]
        for axis in range(axes):
            for label in range(count):
                states[0, axis, label] = states[1, axis, np.uint64(kept[label])]
        for control in range(memory.shape[2] if model.has_memory else 0):
            for label in range(count):
                memory[0, label, control] = memory[1, np.uint64(kept[label]), control]
    return count, resolution


@inner
def _extend(
    model: StageModel,
    cell: int,
    count: int,
    trail: Ints,
    memory: Ints,
    parents: Ints,
    modes: Ints,
    paid: Floats,
) -> int:
    """List the modes that each label may take, with what they cost. Return how many there are."""
    choices, made, table, jump = len(model.modes), 0, model.table[cell], model.jump
    for parent in range(count):
        last = np.uint64(trail[1, cell - 1, parent] if cell else choices)
        for choice in range(choices):
            new = np.uint64(made)
            parents[new], modes[new], paid[new] = parent, choice, table[choice] + jump[last, choice]
            made += paid[new] < np.inf
    if not model.has_memory:
        for control in range(memory.shape[2]):
            for index in range(made):
                memory[1, index, control] = model.modes[np.uint64(modes[index]), control]
        return made
    listed, made, rules = made, 0, model.rules
    for index in range(listed):
        label, mode, new = np.uint64(parents[index]), np.uint64(modes[index]), np.uint64(made)
        allowed = True
        for control in range(memory.shape[2]):
            state = memory[0, label, control] if cell else initial_state(rules, control)
            state = next_state(rules, control, cell, state, model.modes[mode, control])
            memory[1, new, control] = state
            allowed &= state >= 0
            if not model.may_switch[cell, control]:
                allowed &= (
                    model.modes[mode, control] == model.modes[trail[1, cell - 1, label], control]
                )
        parents[new], modes[new], paid[new] = label, mode, paid[index]
        made += allowed
    return made


@kernel
def _trace(trail: Ints, label: int, mode: int) -> Ints:
    path = np.empty(trail.shape[1], np.int64)
    path[-1] = mode
    for cell in range(len(path) - 2, -1, -1):
        label, path[cell] = trail[0, cell, label], trail[1, cell, label]
    return path
