"""The segments that might be removed from a schedule, or inserted into it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.iterate import Iterate
from ...problem.segments import Segments
from ...runtime.compiled import Floats, Ints
from ...subproblem import Switching
from ..evaluator import Evaluator
from ..merit import Merit

# The other levels that are tried inside one segment: usually the one above and the one below.
_INSERTED_LEVELS = 2


class Edit(NamedTuple):
    """Give the controls `members` the `levels` on the cells from `start` up to `stop`.

    `predicted` is the change in merit to first order, if that is known.
    """

    kind: str
    members: tuple[int, ...]
    levels: tuple[int, ...]
    start: int
    stop: int
    predicted: float = -np.inf

    def applied_to(self, schedule: Ints) -> Ints:
        edited = schedule.copy()
        edited[self.start : self.stop, self.members] = self.levels
        return edited


def removals(schedule: Ints) -> list[Edit]:
    """Each segment handed to a neighbour, shortest first.

    The paper shows that a back-and-forth switch never pays if it is short enough.
    """
    everyone = tuple(range(schedule.shape[1]))
    edits: dict[Edit, None] = {}
    for members in dict.fromkeys([*((member,) for member in everyone), everyone]):
        edges, rows = (part.tolist() for part in Segments.of(schedule[:, members]))
        for index in range(len(rows)):
            for neighbour in rows[max(0, index - 1) : index] + rows[index + 1 : index + 2]:
                edits[Edit("removal", members, tuple(neighbour), *edges[index : index + 2])] = None
    return sorted(edits, key=lambda edit: edit.stop - edit.start)


def insertions(evaluator: Evaluator, merit: Merit, iterate: Iterate) -> list[list[Edit]]:
    """For each place where the costs favour another level, insertions of growing length.

    The most promising place comes first. The paper shows that an insertion pays if the gradient,
    summed over it, outweighs the two new jumps and the curvature. The curvature is not known, so
    the lengths double.
    """
    found, schedule = [], evaluator.problem.own_levels(iterate.schedule)
    for member, control in enumerate(evaluator.problem.controls):
        table = evaluator.cost_table(
            merit, iterate, [member], np.arange(len(control.own_levels))[:, None]
        )
        rules, path = evaluator.problem.switching[member], schedule[:, member]
        edges, rows = (part.tolist() for part in Segments.of(schedule[:, [member]]))
        for start, stop, (present,) in zip(edges[:-1], edges[1:], rows, strict=True):
            gains = -np.minimum(table[start:stop], 0.0).sum(axis=0)
            per_step = gains / np.maximum(1, control.steps[present, : len(gains)]) ** 2
            for level in np.argsort(-per_step, kind="stable")[:_INSERTED_LEVELS].tolist():
                if gains[level] > 0:
                    centre = start + int(table[start:stop, level].argmin())
                    shortest = 1 if rules.reach is None else rules.reach[centre, level] - centre
                    edits = []
                    for first, last, cost in _growing_spans(table[start:stop, level], shortest):
                        span = start + first, start + last
                        cost += _added_jumps(rules, path, level, *span)
                        edits.append(Edit("insertion", (member,), (level,), *span, cost))
                    found.append((per_step[level], edits))
    return [edits for _, edits in sorted(found, key=lambda place: -place[0])]


def _growing_spans(costs: Floats, length: int) -> Iterator[tuple[int, int, float]]:
    """For each length, the cheapest span of cells that holds the cheapest cell, and its cost."""
    centre, barred, length = int(costs.argmin()), np.isinf(costs), int(length)
    totals = np.append(0.0, np.where(barred, np.abs(costs[~barred]).sum(), costs).cumsum())
    while length < len(costs):
        low, high = max(0, centre - length + 1), min(centre, len(costs) - length) + 1
        sums = totals[low + length : high + length] - totals[low:high]
        cheapest = int(sums.argmin())
        yield low + cheapest, low + cheapest + length, sums.item(cheapest)
        length *= 2
    yield 0, len(costs), totals.item(-1)


def _added_jumps(rules: Switching, path: Ints, level: int, start: int, stop: int) -> float:
    """The extra switching cost if `level` replaces cells that lie within one segment."""
    present, entering = path[start], rules.jump[path[start - 1]] if start else rules.entry
    added = entering[level] - entering[present]
    if stop < len(path):
        added += rules.jump[level, path[stop]] - rules.jump[present, path[stop]]
    return float(added)
