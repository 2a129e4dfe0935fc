"""Steps until none helps: over the groups in turn, and from coarse grids to the problem's own."""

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


class Stepper(Protocol):
    def step(self, point: Point) -> Point | None: ...


METHODS: dict[str, Callable[[Run, Frame], Stepper]] = {"tr": TrustRegion, "pg": ProximalGradient}


def descend(run: Run, groups: list[Group], point: Point, starts: Ints | None = None) -> Point:
    """Step until `point` is stationary for every group, on the cells that begin at `starts`."""
    steppers = [METHODS[run.settings.method](run, Frame(group, starts)) for group in groups]
    turn = idle = 0
    while idle < len(steppers):
        following = steppers[turn % len(steppers)].step(point)
        point, idle = (point, idle + 1) if following is None else (following, 0)
        turn += 1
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
