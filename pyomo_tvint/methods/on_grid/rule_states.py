"""The discrete states of the recursion: the last mode, and what the rules must remember."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints, kernel
from ...subproblem import Transitions
from ...subproblem.rules.automaton import Rules, initial_state, next_state

BARRED = -1
_MOST_NODES = 128  # at an edge; beyond that the cost to go knows the last mode only


class RuleStates(NamedTuple):
    """The nodes at each edge. Node 0 is the one before the first cell.

    Attributes
    ----------
    follow
        By cell, node and mode: the node after the cell, or `BARRED`.
    mode
        By edge and node, the mode that leads to the node.
    jump
        The switching costs between modes; the last row is for the first cell.
    """

    follow: Ints
    mode: Ints
    jump: Floats


def rule_states(moves: Transitions, is_barred: Bools) -> tuple[RuleStates, bool]:
    """The nodes, and whether they know all the rules. `is_barred` is by cell and mode."""
    (cells, count), jump = is_barred.shape, np.vstack([moves.jump, moves.entry])
    if moves.has_memory and (exact := _enumerated(moves, is_barred, jump)):
        return exact, True
    mode = np.tile(np.arange(count), (cells + 1, 1))
    mode[0] = count
    is_open = np.isfinite(jump)[mode[:-1]] & ~is_barred[:, None]
    follow = np.where(is_open, np.arange(count, dtype=np.int32), np.int32(BARRED))
    return RuleStates(follow, mode, jump), not moves.has_memory


def _enumerated(moves: Transitions, is_barred: Bools, jump: Floats) -> RuleStates | None:
    cells, count = is_barred.shape
    follow = np.full((cells, _MOST_NODES, count), BARRED, np.int32)
    mode, widest = np.full((cells + 1, _MOST_NODES), count), 1
    memory = np.zeros((1, len(moves.controls)), np.int64)
    for cell in range(cells):
        after, is_allowed = successors(moves, cell, memory)
        nodes, modes = (is_allowed & ~is_barred[cell]).nonzero()
        reached = map(tuple, remembered(moves, after, nodes, modes).tolist())
        numbers: dict[tuple[int, ...], int] = {}
        arrivals = [numbers.setdefault(state, len(numbers)) for state in reached]
        if not 0 < len(numbers) <= _MOST_NODES:
            return None
        follow[cell, nodes, modes], mode[cell + 1, arrivals] = arrivals, modes
        memory, widest = np.array(list(numbers)), max(widest, len(numbers))
    return RuleStates(follow[:, :widest].copy(), mode[:, :widest].copy(), jump)


def successors(moves: Transitions, cell: int, memory: Ints) -> tuple[Ints, Bools]:
    """For each row of `memory`: each control's state after each level, and the allowed modes."""
    levels = np.array([len(control.jump) for control in moves.controls])
    after = np.empty((*memory.shape, levels.max()), np.int64)
    is_allowed = np.ones((len(memory), len(moves.modes)), bool)
    _find_successors(moves.rules, moves.modes, levels, cell, memory, after, is_allowed)
    return after, is_allowed


def remembered(moves: Transitions, after: Ints, rows: Ints, modes: Ints) -> Ints:
    """The memory once each of the `rows` of `after` has taken its mode."""
    return after[rows[:, None], np.arange(after.shape[1]), moves.modes[modes]]


@kernel
def _find_successors(
    rules: Rules, modes: Ints, levels: Ints, cell: int, memory: Ints, after: Ints, is_allowed: Bools
) -> None:
    for row in range(len(memory)):
        for control in range(len(levels)):
            state = memory[row, control] if cell else initial_state(rules, control)
            for level in range(levels[control]):
                after[row, control, level] = next_state(rules, control, cell, state, level)
            for mode in range(len(modes)):
                is_allowed[row, mode] &= after[row, control, modes[mode, control]] >= 0
