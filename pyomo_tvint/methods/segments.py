"""A schedule as segments, and the segments that might be removed or inserted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..compiled import Floats, Ints
from .run import Evaluator
from .settings import Point

# How many other levels are tried inside one segment.
_INSERTED_LEVELS = 2


class Segments(NamedTuple):
    """Segment j holds ``rows[j]`` from cell ``edges[j]`` to ``edges[j + 1]``; it may be empty."""

    edges: Ints
    rows: Ints

    @classmethod
    def of(cls, schedule: Ints) -> "Segments":
        """The minimal representation: no segment is empty, and neighbours differ."""
        changes = np.flatnonzero((schedule[1:] != schedule[:-1]).any(axis=1)) + 1
        edges = np.concatenate([[0], changes, [len(schedule)]])
        return cls(edges, schedule[edges[:-1]])

    def full(self) -> "Segments":
        """The full representation of one scalar control: empty segments fill skipped levels."""
        edges, levels = [0], [int(self.rows[0, 0])]
        for edge, level in zip(self.edges[1:-1], self.rows[1:, 0], strict=True):
            direction = 1 if level > levels[-1] else -1
            passed = range(levels[-1] + direction, level + direction, direction)
            edges += [edge] * len(passed)
            levels += passed
        return Segments(np.array([*edges, self.edges[-1]]), np.array(levels)[:, None])

    def schedule(self) -> Ints:
        return self.rows.repeat(np.diff(self.edges), axis=0)


class Edit(NamedTuple):
    """Give the controls `members` the `levels` on the cells from `start` up to `stop`."""

    kind: str
    members: tuple[int, ...]
    levels: tuple[int, ...]
    start: int
    stop: int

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


def insertions(evaluator: Evaluator, point: Point) -> list[list[Edit]]:
    """Where the prices favour another level: ever longer segments there, the best place first.

    The paper shows that an insertion pays if the gradient, summed over it, outweighs the two new
    jumps and the curvature. The curvature is not known, so the lengths double.
    """
    found = []
    for member, control in enumerate(evaluator.problem.controls):
        table = evaluator.price_table(point, [member], np.arange(len(control.levels))[:, None])
        reach = evaluator.problem.switching[member].reach
        edges, rows = Segments.of(point.schedule[:, [member]])
        for start, stop, (present,) in zip(edges[:-1], edges[1:], rows, strict=True):
            gains = -np.minimum(table[start:stop], 0.0).sum(axis=0)
            per_step = gains / np.maximum(1, control.steps[present]) ** 2
            for level in np.argsort(-per_step, kind="stable")[:_INSERTED_LEVELS].tolist():
                if gains[level] > 0:
                    centre = start + int(table[start:stop, level].argmin())
                    shortest = 1 if reach is None else reach[centre, level] - centre
                    spans = _growing_spans(table[start:stop, level], shortest)
                    edits = [
                        Edit("insertion", (member,), (level,), int(start + a), int(start + b))
                        for a, b in spans
                    ]
                    found.append((per_step[level], edits))
    return [edits for _, edits in sorted(found, key=lambda place: -place[0])]


def _growing_spans(prices: Floats, length: int) -> Iterator[tuple[int, int]]:
    """For each length, the cheapest span of cells that holds the cheapest cell."""
    centre, barred = int(prices.argmin()), np.isinf(prices)
    totals = np.append(0.0, np.where(barred, np.abs(prices[~barred]).sum(), prices).cumsum())
    while length < len(prices):
        firsts = np.arange(max(0, centre - length + 1), min(centre, len(prices) - length) + 1)
        first = int(firsts[(totals[firsts + length] - totals[firsts]).argmin()])
        yield first, first + length
        length *= 2
    yield 0, len(prices)
