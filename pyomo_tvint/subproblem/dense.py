"""The budget recursion over every state, vectorized along the budget.

``layer[k, b]`` is the least cost of the remaining cells after option k with at most b budget. Only
about sqrt(n) layers are stored. The path is traced by recomputing one stretch at a time, over the
few budgets that the stretch can reach.
"""

import math

import numpy as np

from ..compiled import Floats, Ints, kernel, lesser
from .problem import Limits, Subproblem

# Starting a vector loop costs about as much as this many states.
_LOOP_OVERHEAD = 60
_STATES_BETWEEN_CHECKS = 1e8


class DenseTable:
    """The recursion for one budget; it answers every smaller budget too."""

    def __init__(self, problem: Subproblem, budget: int, limits: Limits) -> None:
        limits.require(self.size(problem, budget))
        self.budget = budget
        cells, options = problem.cost.shape
        moves = problem.transitions
        self._entry = moves.entry
        self._stride = _stride(cells)
        self._tables = (problem.cost, problem.usage, moves.jump, moves.additive)
        stretches = -(-cells // self._stride)
        # Row s is the layer at the end of stretch s.
        self._stored = np.empty((stretches, options * (budget + 1)))
        self._stored[-1] = 0.0
        batch = max(1, int(stretches * _STATES_BETWEEN_CHECKS / self.states(problem, budget)))
        for last in range(stretches - 1, 0, -batch):
            limits.check()
            _recurse(*self._tables, self._stored, self._stride, last, max(0, last - batch))

    def path(self, budget: int) -> Ints:
        path = np.empty(len(self._tables[0]), np.int64)
        _trace(*self._tables, self._entry, self._stored, self._stride, budget, path)
        return path

    @staticmethod
    def size(problem: Subproblem, budget: int) -> float:
        """The bytes needed, at most."""
        cells, options = problem.cost.shape
        stride = _stride(cells)
        return 8.0 * options * (budget + 1) * (cells / stride + stride + 5)

    @staticmethod
    def states(problem: Subproblem, budget: int) -> float:
        """The work, in updates of one state."""
        cells, options = problem.cost.shape
        sweeps = 1 if problem.transitions.additive else (options + 1) / 2
        return cells * options * sweeps * (budget + _LOOP_OVERHEAD)


def _stride(cells: int) -> int:
    return max(1, math.isqrt(cells) // 2)


@kernel
def _step(
    cost: Floats,
    usage: Ints,
    jump: Floats,
    additive: bool,
    cell: int,
    layers: Floats,
    source: int,
    target: int,
    width: int,
) -> None:
    """Compute the layer before `cell`, at offset `target`, from the one at `source`.

    Offsets are unsigned: a test for negative indices would stop the loops from vectorizing.
    """
    options = cost.shape[1]
    size = np.uint64(width)
    if not additive:
        for index in range(np.uint64(target), np.uint64(target + options * width)):
            layers[index] = np.inf
    for option in range(options):
        shift = np.uint64(min(usage[cell, option], width))
        own = cost[cell, option]
        after = np.uint64(source + option * width)
        row = np.uint64(target + option * width)
        if not additive:
            for last in range(options):
                into, paid = np.uint64(target + last * width) + shift, own + jump[last, option]
                if paid < np.inf:
                    for b in range(size - shift):
                        layers[into + b] = lesser(layers[into + b], layers[after + b] + paid)
        elif option == 0:
            for b in range(shift):
                layers[row + b] = np.inf
            for b in range(size - shift):
                layers[row + shift + b] = layers[after + b] + own
        else:
            below, step = row - size, jump[option, option - 1]
            for b in range(shift):
                layers[row + b] = layers[below + b] + step
            for b in range(size - shift):
                layers[row + shift + b] = lesser(
                    layers[after + b] + own, layers[below + shift + b] + step
                )
    if additive:
        for option in range(options - 2, -1, -1):
            row, step = np.uint64(target + option * width), jump[option, option + 1]
            for b in range(size):
                layers[row + b] = lesser(layers[row + b], layers[row + size + b] + step)


@kernel
def _recurse(
    cost: Floats,
    usage: Ints,
    jump: Floats,
    additive: bool,
    stored: Floats,
    stride: int,
    last: int,
    first: int,
) -> None:
    """Fill the stored layers from `last` - 1 down to `first`."""
    cells, options = cost.shape
    size = stored.shape[1]
    layers = np.empty(2 * size)
    source, target = 0, size
    for index in range(size):
        layers[index] = stored[last, index]
    for stretch in range(last, first, -1):
        for cell in range(min(cells, (stretch + 1) * stride) - 1, stretch * stride - 1, -1):
            _step(cost, usage, jump, additive, cell, layers, source, target, size // options)
            source, target = target, source
        for index in range(size):
            stored[stretch - 1, index] = layers[np.uint64(source + index)]


@kernel
def _trace(
    cost: Floats,
    usage: Ints,
    jump: Floats,
    additive: bool,
    entry: Floats,
    stored: Floats,
    stride: int,
    budget: int,
    path: Ints,
) -> None:
    cells, options = cost.shape
    full_width = stored.shape[1] // options
    layers = np.empty(stride * options * (budget + 1))
    for stretch in range(len(stored)):
        start, stop = stretch * stride, min(cells, (stretch + 1) * stride)
        reachable = 0
        for cell in range(start, stop):
            most = 0
            for option in range(options):
                most = max(most, usage[cell, option])
            reachable += most
        lowest = max(0, budget - reachable)
        width = budget - lowest + 1
        size = options * width
        end = (stop - start - 1) * size  # layer j follows cell start + j
        for option in range(options):
            for b in range(width):
                layers[end + option * width + b] = stored[stretch, option * full_width + lowest + b]
        for cell in range(stop - 1, start, -1):
            source = (cell - start) * size
            _step(cost, usage, jump, additive, cell, layers, source, source - size, width)
        for cell in range(start, stop):
            least, chosen = np.inf, 0
            for option in range(options):
                left = budget - usage[cell, option]
                if left >= 0:
                    switch = entry[option] if cell == 0 else jump[path[cell - 1], option]
                    after = layers[(cell - start) * size + option * width + left - lowest]
                    if after + cost[cell, option] + switch < least:
                        least, chosen = after + cost[cell, option] + switch, option
            path[cell] = chosen
            budget -= usage[cell, chosen]
