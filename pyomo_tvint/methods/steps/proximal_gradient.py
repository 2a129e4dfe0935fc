"""The proximal-gradient step.

Minimize ``costs(u) + tau / 2 * |u - iterate|^2 + beta * TV(u)`` in the L2 norm. The step must
satisfy the decrease condition ``J(iterate) - J(u) >= eta * |u - iterate|^2``. If the first tau
does, it is halved for as long as the condition holds; if not, it is doubled until it holds.
"""

import numpy as np

from ...problem.iterate import Iterate
from ..groups import StepSpace
from ..merit import Merit
from ..run import Run

# The paper's tau = 0.01 and eta = 1e-6, taken relative to the size of the gradient.
_FIRST_TAU = 1e-2
_ETA = 1e-6


class ProximalGradient:
    """Takes proximal-gradient steps in one step space."""

    def __init__(self, run: Run, merit: Merit, space: StepSpace) -> None:
        self._run, self._merit, self._space = run, merit, space
        values = run.problem.values(space.group.modes, space.group.members)
        self._squared_distance = ((values[:, None] - values) ** 2).sum(axis=2)

    def step(self, iterate: Iterate) -> Iterate | None:
        """The next iterate, or None if the step is zero."""
        run, merit, space = self._run, self._merit, self._space
        table = run.cost_table(merit, iterate, space.group.members, space.group.modes)
        linear = space.subproblem(iterate.schedule, table)
        squares = self._squared_distance[linear.current] * np.diff(space.grid.edges)[:, None]
        movable = (squares > 0) & np.isfinite(linear.cost)
        if not movable.any():
            return None
        scale = np.abs(linear.cost[movable] / squares[movable]).max()
        scale = scale or linear.magnitude() / squares.sum()
        if not 0 < scale < np.inf:
            return None

        def attempt(tau: float) -> tuple[Iterate, bool]:
            proximal = linear._replace(cost=linear.cost + tau / 2 * squares)
            path = run.solve(run.solver(proximal), None)
            assert path is not None, "the iterate itself is admissible"
            moved = squares[np.arange(len(path)), path].sum()
            if moved == 0:
                return iterate, True
            trial = run.evaluate(space.schedule(iterate.schedule, path))
            enough = merit(iterate) - merit(trial) >= _ETA * scale * moved
            return trial, enough and merit.improves(trial, iterate)

        tau = _FIRST_TAU * scale
        chosen, holds = attempt(tau)
        while holds and tau > _ETA * scale:
            tau /= 2
            longer, is_accepted = attempt(tau)
            if not is_accepted:
                break
            chosen = longer
        while not holds:  # a large enough tau gives the step zero, for which the condition holds
            tau *= 2
            chosen, holds = attempt(tau)
        return None if chosen is iterate else run.accept(chosen, "proximal", space.grid.cells)
