"""Steps until none helps: over the groups in turn, and from coarse grids to the problem's own."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..compiled import Ints
from .groups import Frame, Group
from .proximal_gradient import ProximalGradient
from .run import Run
from .segments import Segments
from .settings import Point
from .trust_region import TrustRegion

_COARSEST_CELLS = 16
_SHIFTS = 8


class Stepper(Protocol):
    def step(self, point: Point) -> Point | None: ...


METHODS: dict[str, Callable[[Run, Frame], Stepper]] = {"tr": TrustRegion, "pg": ProximalGradient}


def descend(
    run: Run, groups: list[Group], point: Point, starts: Ints | None = None, *, to_end: bool = False
) -> Point:
    """Step until `point` is stationary for every group, on the cells that begin at `starts`.

    Steps that only shift the switches zigzag down a narrow valley. Unless `to_end`, a long series
    of them ends the descent if polishing follows, whose Newton steps do that job far better.
    """
    steppers = [METHODS[run.settings.method](run, Frame(group, starts)) for group in groups]
    patience = _SHIFTS * len(groups) if run.settings.polish and not to_end else math.inf
    turn = idle = shifts = 0
    sequence = Segments.of(point.schedule).rows
    while idle < len(steppers) and shifts < patience:
        following = steppers[turn % len(steppers)].step(point)
        turn, idle = turn + 1, idle + 1
        if following is not None:
            before, sequence = sequence, Segments.of(following.schedule).rows
            point, idle = following, 0
            shifts = shifts + 1 if np.array_equal(before, sequence) else 0
    return point


def descend_coarse_to_fine(run: Run, groups: list[Group], point: Point) -> Point:
    """Descend on ever finer grids.

    Each grid keeps the iterate's switches among its edges. It holds the iterate exactly, so no
    projection can spoil a good start.
    """
    cells = run.problem.grid.cells
    halvings = max(0, (cells // _COARSEST_CELLS).bit_length() - 1) if run.settings.refine else 0
    for halving in range(halvings, 0, -1):
        regular = np.arange(0, cells, 2**halving)
        starts = np.union1d(regular, Segments.of(point.schedule).edges[:-1])
        point = descend(run, groups, point, starts)
    return descend(run, groups, point)
