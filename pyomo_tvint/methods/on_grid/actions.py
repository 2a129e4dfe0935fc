"""What the recursion may do in a cell: each mode, with samples of its continuous decisions."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ..cell_equations.cells import Trials

# By the number of decisions: samples over the whole range, and around the best known.
_WIDE, _NEAR = (1, 13, 25, 64), (0, 5, 9, 27)


class Actions(NamedTuple):
    """Mode k has the actions from ``first[k]`` on. `shares` is by decision, stage and action."""

    mode: Ints
    first: Ints
    shares: Floats

    def trials(self, stages: Ints, states: Floats) -> Trials:
        """Of all actions, by stage, action and point. `states` is by stage, axis and point."""
        count, (_, axes, points) = len(self.mode), states.shape
        states = np.broadcast_to(
            states.swapaxes(0, 1)[:, :, None], (axes, len(stages), count, points)
        )
        return Trials(
            stages.repeat(count * points),
            np.tile(self.mode.repeat(points), len(stages)),
            states.reshape(axes, -1),
            self.shares[:, stages].reshape(len(self.shares), -1).repeat(points, axis=1),
        )


def sampled(decisions: Ints, centres: Floats | None = None) -> Actions:
    """The actions of cells that have so many `decisions`, by stage and mode.

    A lattice covers the decisions' whole range. If `centres` has the best shares known, a second
    lattice around those reaches a quarter of the first one's spacing.
    """
    blocks = []
    for mode, own in enumerate(decisions.T):
        usual = min(int(np.median(own[own > 0])), len(_WIDE) - 1) if own.any() else 0
        wide, near = _WIDE[usual], 0 if centres is None else _NEAR[usual]
        block = np.zeros((max(1, decisions.max()), len(own), wide + near))
        for count in np.unique(own[own > 0]).tolist():
            block[:count, own == count, :wide] = _lattice(count, wide)[:, None]
            if centres is not None:
                reach = 0.25 / max(1.0, wide ** (1 / count) - 1)
                offsets = reach * (2 * _lattice(count, near)[:, None] - 1)
                offsets[..., np.abs(offsets).sum(axis=0).argmin()] = 0.0
                block[:count, own == count, wide:] = (
                    centres[:count, own == count, mode, None] + offsets
                )
        blocks.append(block.clip(0, 1))
    counts = [block.shape[2] for block in blocks]
    return Actions(
        np.arange(len(counts)).repeat(counts), np.cumsum([0, *counts]), np.dstack(blocks)
    )


@cache
def _lattice(dimensions: int, count: int) -> Floats:
    """The finest lattice in the unit cube that has at most `count` points, and random others."""
    side = int(count ** (1 / dimensions) + 1e-9)
    ticks = np.linspace(0, 1, side) if side > 1 else [0.5]
    points = np.random.default_rng(0).uniform(-0.25, 1.25, (count, dimensions)).clip(0, 1)
    points[: side**dimensions] = list(itertools.product(ticks, repeat=dimensions))
    return points.T
