"""Steps until none helps: over the groups in turn, and from coarse grids to the problem's own."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...problem.iterate import Iterate
from ...problem.segments import Segments
from ...runtime.compiled import Ints
from ..block_coordinate import in_turn
from ..groups import StepSpace
from ..merit import Merit
from ..run import Run
from .proximal_gradient import ProximalGradient
from .trust_region import TrustRegion

_COARSEST_CELLS = 16  # room for a few pulses; fewer cells cannot show where they belong
_SHIFTS = 8  # about the evaluations that one Newton step on the switching times takes


class Stepper(Protocol):
    def step(self, iterate: Iterate) -> Iterate | None: ...


METHODS: dict[str, Callable[[Run, Merit, StepSpace], Stepper]] = {
    "tr": TrustRegion,
    "pg": ProximalGradient,
}


def descend(
    run: Run,
    merit: Merit,
    iterate: Iterate,
    starts: Ints | None = None,
    *,
    to_end: bool = False,
) -> Iterate:
    """Step until `iterate` is stationary for every group, on the cells that begin at `starts`.

    Steps that only shift the switches zigzag down a narrow valley. Unless `to_end`, a long series
    of them ends the descent if polishing follows, whose Newton steps do that job far better.
    """
    method = METHODS[run.settings.method]
    steps = [method(run, merit, StepSpace(group, starts)).step for group in run.groups]
    stall_limit = _SHIFTS * len(steps) if run.settings.polish and not to_end else math.inf
    shifts, sequence = 0, Segments.of(iterate.schedule).rows
    for following in in_turn(steps, iterate):
        iterate, before, sequence = following, sequence, Segments.of(following.schedule).rows
        shifts = shifts + 1 if np.array_equal(before, sequence) else 0
        if shifts >= stall_limit:
            break
    return iterate


def descend_coarse_to_fine(run: Run, merit: Merit, iterate: Iterate) -> Iterate:
    """Descend on ever finer grids.

    Each grid keeps the iterate's switches among its edges. It holds the iterate exactly, so no
    projection can spoil a good start.
    """
    cells = run.problem.grid.cells
    halvings = max(0, (cells // _COARSEST_CELLS).bit_length() - 1) if run.settings.refine else 0
    for halving in range(halvings, 0, -1):
        is_start = np.zeros(cells, bool)
        is_start[:: 2**halving] = is_start[Segments.of(iterate.schedule).edges[:-1]] = True
        iterate = descend(run, merit, iterate, np.flatnonzero(is_start))
    return descend(run, merit, iterate)
