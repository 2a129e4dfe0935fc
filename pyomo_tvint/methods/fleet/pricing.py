"""The pricing problem: each unit's cheapest schedule, at given prices on the shared rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Floats
from ...runtime.threads import Mapper
from ..structure.fleet import SHARED, Fleet
from .master import Column

UNBOUNDED = -1e30  # stands for -inf in a `Room`, where that would give NaN in differences
_BATCHES = 16  # tasks in a round: enough to balance the workers, and few enough for their overhead

BatchMapper = Callable[[list[list[Any]]], Iterable[list[Any]]]


class Room(NamedTuple):
    """For each unit, and the upper and then the lower side of each shared row, during a dive.

    `left` is what remains once every undecided unit has put its `least` on the side. A unit that
    takes more than that pays the row's penalty, which steers it and is no part of its cost.
    """

    left: Floats
    least: Floats


def least_loads(linear: LinearProgram, fleet: Fleet) -> Floats:
    """The least that each unit, and last the shared columns, can put on each side of a row."""
    shared = linear.matrix[fleet.unit_of_row == SHARED]
    entries = sparse.vstack([shared, -shared], "coo")
    ends = np.where(entries.data > 0, linear.lower[entries.col], linear.upper[entries.col])
    least = np.zeros((len(fleet.members) + 1, entries.shape[0]))
    np.add.at(least, (fleet.unit_of_column[entries.col], entries.row), entries.data * ends)
    return least.clip(UNBOUNDED)


class Pricing(Protocol):
    """`job` answers a batch of tasks, here or on a worker. The master's J lacks `offset`."""

    job: Any
    offset: float

    def work(self, unit: int, width: int) -> float:
        """Of one proposal. The `width` is the labels of a beam, or the pieces of a function."""

    def propose(
        self, prices: Floats, units: Sequence[int], room: Room | None, width: int, map_: BatchMapper
    ) -> list[Column | None]:
        """For each of the `units`; None if it finds no schedule."""

    def bound(self, prices: Floats, here: Mapper) -> float:
        """A proved lower bound on what the units add to the Lagrangian function, or -inf."""


def in_batches(map_: BatchMapper, tasks: list[Any]) -> list[Any]:
    """The answers in the order of the `tasks`."""
    batches, answers = min(_BATCHES, len(tasks)), list(tasks)
    for first, batch in enumerate(map_([tasks[first::batches] for first in range(batches)])):
        answers[first::batches] = batch
    return answers
