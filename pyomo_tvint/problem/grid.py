"""The cells of a control, and their integer weights in the trust region."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.compiled import Floats, Ints

# pyomo.dae rounds time points to six decimals.
_POINT_ROUNDING = 1e-6
# Timestamps are exact, so this only has to absorb the rounding of sums of seconds.
_ELAPSED_ROUNDING = 1e-13
_LARGEST_DIVISOR = 64  # of the shortest cell, in the search for a common unit
_LARGEST_MEAN_WEIGHT = 256  # the budget, and so the DP's table, grows in proportion
# Where the widths have no common length, the mean cell gets this weight.
_ROUNDED_MEAN_WEIGHT = 8


@dataclass(frozen=True)
class Grid:
    """Cell i runs from ``edges[i]`` to ``edges[i + 1]``, about ``weights[i] * unit`` long.

    Two lengths of time count as equal if they differ by at most `tolerance`. A grid that was
    made from a control's own has an `origin`: how many own cells begin before each edge.
    """

    edges: Floats
    weights: Ints
    unit: float
    tolerance: float
    origin: Ints | None = None

    @classmethod
    def from_edges(cls, edges: Floats) -> "Grid":
        widths = np.diff(edges)
        length = float(edges[-1] - edges[0])
        tolerance = min(1.01 * _POINT_ROUNDING, 0.05 * widths.min()) + 4e-15 * np.abs(edges).max()
        shortest = widths[widths <= widths.min() + 2 * tolerance].mean()
        for divisor in range(1, _LARGEST_DIVISOR + 1):
            weights = np.rint(widths * divisor / shortest).astype(np.int64)
            if weights.mean() > _LARGEST_MEAN_WEIGHT:
                break
            unit = length / weights.sum()
            if np.abs(widths - weights * unit).max() <= tolerance:
                return cls(edges, weights, unit, tolerance)
        return cls._rounded(edges, length / len(widths) / _ROUNDED_MEAN_WEIGHT, tolerance)

    @classmethod
    def _rounded(cls, edges: Floats, unit: float, tolerance: float) -> "Grid":
        weights = np.maximum(1, np.rint(np.diff(edges) / unit)).astype(np.int64)
        return cls(edges, weights, unit, tolerance)

    @property
    def cells(self) -> int:
        return len(self.weights)

    @property
    def length(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    def duration(self, start: int, stop: int) -> float:
        """The time between two edges; free of their rounding, if the widths have a common unit."""
        span = float(self.edges[stop] - self.edges[start])
        nominal = float(self.unit * self.weights[start:stop].sum())
        return nominal if abs(nominal - span) <= self.tolerance else span

    def merged(self, starts: Ints) -> "Grid":
        """The coarser grid whose cells begin at the cells `starts` of this one."""
        edges = np.append(self.edges[starts], self.edges[-1])
        merged = self._rounded(edges, self.length / len(starts), self.tolerance)
        origin = np.append(starts, self.cells)
        return replace(merged, origin=origin if self.origin is None else self.origin[origin])

    def in_seconds(self, elapsed: Floats) -> "Grid":
        """For a grid whose edges count periods, which have the seconds `elapsed` at theirs."""
        edges = np.interp(self.edges, np.arange(len(elapsed)), elapsed)
        return replace(self, edges=edges, tolerance=_ELAPSED_ROUNDING * edges[-1])

    def first_edge_from(self, time: Floats) -> Ints:
        """The first edge at or after `time`, or the last edge."""
        return np.minimum(np.searchsorted(self.edges, time - self.tolerance), self.cells)

    def last_edge_until(self, time: Floats) -> Ints:
        """The last edge at or before `time`, or the first edge."""
        return np.maximum(np.searchsorted(self.edges, time + self.tolerance, "right") - 1, 0)
