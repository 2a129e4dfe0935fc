"""The proximal-gradient step.

Minimize ``prices(u) + tau / 2 * |u - iterate|^2 + beta * TV(u)`` in the L2 norm. The step must
satisfy the decrease condition ``J(iterate) - J(u) >= eta * |u - iterate|^2``. If the first tau
does, it is halved for as long as the condition holds; if not, it is doubled until it holds.
"""

import numpy as np

from .groups import Frame
from .run import Run, improves
from .settings import Point

# The paper's tau = 0.01 and eta = 1e-6, taken relative to the size of the gradient.
_FIRST_TAU = 1e-2
_ETA = 1e-6
_MAX_TRIALS = 64


class ProximalGradient:
    """Takes proximal-gradient steps on one frame."""

    def __init__(self, run: Run, frame: Frame) -> None:
        self._run, self._frame = run, frame
        values = run.problem.values(frame.group.options, frame.group.members)
        self._squared_distance = ((values[:, None] - values) ** 2).sum(axis=2)

    def step(self, point: Point) -> Point | None:
        """The next iterate, or None if the step is zero."""
        run, frame = self._run, self._frame
        table = run.price_table(point, frame.group.members, frame.group.options)
        linear = frame.subproblem(point.schedule, table)
        squares = self._squared_distance[linear.current] * np.diff(frame.grid.edges)[:, None]
        movable = (squares > 0) & np.isfinite(linear.cost)
        if not movable.any():
            return None
        scale = np.abs(linear.cost[movable] / squares[movable]).max()
        scale = scale or linear.magnitude() / squares.sum()

        def attempt(tau: float) -> tuple[Point, bool]:
            proximal = linear._replace(cost=linear.cost + tau / 2 * squares)
            path = run.solve(run.solver(proximal), None)
            assert path is not None, "the iterate itself is admissible"
            moved = squares[np.arange(len(path)), path].sum()
            if moved == 0:
                return point, True
            trial = run.evaluate(frame.schedule(point.schedule, path))
            enough = point.merit - trial.merit >= _ETA * scale * moved
            return trial, enough and improves(trial, point)

        tau = _FIRST_TAU * scale
        chosen, holds = attempt(tau)
        if holds:
            while tau > _ETA * scale:
                tau /= 2
                longer, holds = attempt(tau)
                if not holds:
                    break
                chosen = longer
        else:
            for _ in range(_MAX_TRIALS):
                tau *= 2
                chosen, holds = attempt(tau)
                if holds:
                    break
            else:
                return None
        return None if chosen is point else run.accept(chosen, "proximal", frame.grid.cells)
