"""The method for a nonlinear plant with a few states, or with equations that a level switches.

A round is a backward pass on a grid and a beam that it guides. The true model, which may be an NLP
over the whole horizon, sees only the beam's best schedules. Later rounds have more work, and draw
the grid and the samples of the decisions closer around the best trajectory.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from ...continuous.value_function import ValueFunction
from ...runtime.compiled import Floats
from ...runtime.status import Stop
from ...simulation.functions import ArrayFunction
from ..board import beats, is_notable
from ..method import NO_EQUATIONS, PLAIN, Declined, Method
from ..run import Run
from ..settings import BUDGET, FAIR_GAP
from ..through_time.beam import NARROWEST
from .actions import Actions, sampled
from .cost_to_go import JOINT_AXES, CostToGo, cost_to_go, sides_for
from .costates import priced
from .forward import Path, best_paths, best_shares, label_work, overhead
from .plant import Plant
from .source import Source

FIRST_SHARE = 0.01  # of the budget, for the first round's tables; its beam gets as much
_FEW_CELLS = 24  # with fewer, the first round has less work
_GROWTH = 2.5  # of the work after a round without a gain, and of a penalty that was too low
_ZOOMS = 1.0, 0.3, 0.1  # the shares of the states' ranges that the rounds look at in turn
_LABEL_BYTES = 200  # in each cell, at the most


class GridRecursion(Method):
    """Each call is one round.

    It comes first where a beam cannot solve the cells, or one table is nearly exact. On other
    models the relaxation and the beam are faster, and it `backs_up` those.
    """

    name = "grid recursion"

    def __init__(self, run: Run, backs_up: bool = False) -> None:
        super().__init__(run)
        self._backs_up = backs_up
        self._plant: Plant | None = None
        self._rounds, self._stiffness = 0, 1.0
        self._work = FIRST_SHARE * BUDGET * min(1.0, run.problem.grid.cells / _FEW_CELLS)
        self._path: Path | None = None  # the best so far
        self._shares: Floats | None = None  # the best decisions along it, for each mode
        self._gain = 0.0  # by which the true model last improved on a path
        self._judged: dict[bytes, float] = {}  # J of each schedule that has been evaluated

    @cached_property
    def _source(self) -> Source:
        return Source(self.run.equations, self.run.limits.memory)

    def share(self) -> float:
        return 1.5  # a third of it may go into setting up a network's modes

    def tries(self) -> float:
        """The more states, the coarser the first grids are."""
        axes = 1 if self._plant is None else self._plant.cells.axes
        return 1 + min(axes, JOINT_AXES) + 3 * bool(self.run.best.violation)

    def declines(self) -> str | None:
        run = self.run
        if not run.has_equations:
            return NO_EQUATIONS
        if run.is_linear:
            return "the model is linear"
        if any(
            isinstance(callback, ArrayFunction)
            for callback in run.equations.transcription.callbacks
        ):
            return "a functional reads the whole horizon"
        if run.fleet and not run.best.violation and self._plant is None:
            return "the units are many, and a schedule is known"
        if run.is_plain:
            return PLAIN
        is_first_choice = run.is_binding and self._source.is_first_choice
        return "other methods suit it better" if is_first_choice == self._backs_up else None

    def defers(self) -> str | None:
        run, best, relaxed = self.run, self.run.best, self.run.board.relaxed
        if not run.is_binding:
            return "no constraint binds"
        if not self._backs_up or best.violation or self._plant is not None:
            return None
        if run.equations.has_cell_problems:
            return None
        if not run.has_decisions or self._source.holds_decisions:
            return "a feasible schedule is known, and a grid would be slow"
        is_near = relaxed is not None and best.smooth - relaxed <= FAIR_GAP * abs(best.objective)
        return "the schedule is nearly as good as the relaxation" if is_near else None

    def call(self, gap: float) -> bool:
        self._work = min(self._work, self.run.meter.stall_limit / 2)
        with trial_states(self.run):
            return self._round()

    def _round(self) -> bool:
        """Return whether the round has searched the whole horizon with success."""
        run, before, plant = self.run, self.run.best, self._source.plant(self._reference())
        spent = plant.cells.work if plant is self._plant else 0.0
        if plant is not self._plant:
            self._plant, self._path, self._shares = plant, None, None
        plant = plant._replace(penalty=plant.penalty * self._stiffness)
        actions = sampled(plant.cells.decisions, self._shares)
        to_go = self._cost_to_go(plant, actions)
        each = label_work(plant, actions, to_go, plant.cells.trial_work)
        widest = run.limits.memory / _LABEL_BYTES / len(plant.stages)
        width = int(max(min(max(self._work, to_go.work) / each, widest), NARROWEST))
        paths = best_paths(plant, actions, to_go, width, run.clock.check)
        if not paths:
            raise Declined("no schedule gets through the cells")

        self._learn(plant, actions, to_go, paths)
        self._stiffness *= _GROWTH if paths[0].violation else 1
        self._rounds += 1
        if paths[0].violation or not is_notable(run.best, before):
            self._work = _GROWTH * max(self._work, to_go.work)
        run.charge(to_go.work + overhead(plant, actions, to_go, width) + plant.cells.work - spent)
        if paths[0].violation or run.best.violation or self._source.holds_decisions:
            return False
        # With decisions, a grid of several states is too coarse to spare the local search.
        if plant.cells.axes == 1 or not plant.cells.decisions.any():
            run.post(is_best_on_grid=True)
        # Tables of single states miss what a decision can make up for, far from their trajectory.
        return plant.cells.axes <= JOINT_AXES or not plant.cells.decisions.any()

    def _learn(self, plant: Plant, actions: Actions, to_go: CostToGo, paths: list[Path]) -> None:
        """Judge the paths, and note the trajectory and the decisions to search around next."""
        run, has_decisions = self.run, bool(plant.cells.decisions.any())
        has_freedom = has_decisions or self._source.holds_decisions
        for path in paths if has_freedom or not run.has_decisions else paths[:1]:
            self._judge(plant, path, has_freedom)
        known = [paths[0]] if self._path is None else [self._path, paths[0]]
        self._path = min(known, key=lambda path: (path.violation, path.cost))
        if has_decisions:
            self._shares = best_shares(plant, actions, to_go, self._path)

    def _reference(self) -> Floats:
        """The point that gives their values to the decisions that span the horizon."""
        run, posted = self.run, self.run.board.reference
        if posted is not None and (run.best.violation or self._plant is None):
            return posted.primal
        is_known = run.best.objective < np.inf
        return run.equations.primal(run.best) if is_known else self._source.reference

    def _cost_to_go(self, plant: Plant, actions: Actions) -> CostToGo:
        """The backward pass, over the whole range of the states or around the best path."""
        run, box, prices = self.run, plant.box, None
        centre = (box.low + box.high) / 2
        if self._path is not None:
            centre, zoom = self._path.states, _ZOOMS[self._rounds % len(_ZOOMS)]
            # The grid must hold at least two steps to each side.
            reach = np.maximum(zoom * (box.high - box.low).max(axis=0) / 2, 2 * plant.stride)
            box = box.around(centre, reach) if zoom < 1 else box
        elif run.board.reference is not None or not run.best.violation:
            states = plant.by_edge(plant.cells.states_at(self._source.reference))
            centre = np.where(np.isnan(states), centre, states)
        if plant.cells.axes > JOINT_AXES:
            prices, work = priced(plant, actions, box, centre, run.clock)
            run.charge(work)
        sides = sides_for(plant, actions, self._work, run.limits.memory)
        return cost_to_go(plant, actions, box, sides, prices, run.clock.check)

    def _judge(self, plant: Plant, path: Path, has_freedom: bool) -> None:
        """Evaluate the path's schedule, unless that takes an NLP and is unlikely to gain."""
        run, schedule = self.run, self._source.group.modes[path.trials.modes]
        cost, key = self._source.objective(plant, path), schedule.tobytes()
        if isinstance(model := run.problem.model, ValueFunction):
            hope = cost - self._gain * (key not in self._judged)
            if key in self._judged and (path.violation or cost >= self._judged[key]):
                return
            is_hopeless = hope >= run.best.objective - model.precision * abs(hope)
            if not run.best.violation and (is_hopeless or (path.violation and not has_freedom)):
                return
            model.adopt(plant.cells.completed(self._source.reference, path.trials))
        before, iterate = run.best, run.evaluate(schedule)
        self._judged[key] = cost if iterate.violation else iterate.objective
        if not (path.violation or iterate.violation):
            self._gain = cost - iterate.objective
        if beats(iterate, before):
            run.accept(iterate, self.name)


@contextmanager
def trial_states(run: Run) -> Iterator[None]:
    """For a round, which is judged as a whole, and tries states at which the model may fail."""
    try:
        with run.meter.limited(np.inf), np.errstate(all="ignore"):
            yield
    except (Stop, Declined):
        raise
    except Exception as error:
        if not run.equations.transcription.callbacks:
            raise
        raise Declined(f"a callback fails at a trial state: {error}") from None
