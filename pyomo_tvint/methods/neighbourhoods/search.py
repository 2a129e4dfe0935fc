"""Large neighbourhood search: free a part of the best schedule, and solve that part exactly."""

from functools import cached_property

import numpy as np

from ...runtime.compiled import Floats
from ...runtime.threads import mapping_on
from ..bellman.recursion import FEW_PIECES, Recursion, pass_work, stage_work
from ..board import is_notable
from ..method import NO_START, LinearMethod
from ..settings import relative_gap
from ..structure.stages import Infeasible, Unsuited
from ..structure.stores import Store, part_of
from ..structure.structure import Structure
from .parts import Parts

_SIZE_PER_SHARE = 5000  # rows and columns; a larger model gets work in proportion
_JOINT_UNITS = 3  # in one recursion, whose states multiply with each


class Neighbourhoods(LinearMethod):
    """Each call is one sweep over the model.

    While that gains, a part is one store over the whole horizon, and the recursion solves it.
    Otherwise a part is some units in a window of time, and HiGHS solves it: see `Parts`.
    """

    name = "neighbourhoods"
    _do_stores_gain = True

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.run)

    def share(self) -> float:
        return max(2.0, sum(self.run.mixed_integer.program.matrix.shape) / _SIZE_PER_SHARE)

    def tries(self) -> float:
        return 2

    def declines(self) -> str | None:
        if reason := super().declines():
            return reason
        if self.run.board.bound == np.inf:
            return "the model is infeasible"
        return NO_START if self.run.best.objective == np.inf else None

    def defers(self) -> str | None:
        return self.run.why_settled()

    def call(self, gap: float) -> None:
        run, before = self.run, self.run.best
        if self._do_stores_gain and not before.violation:
            self._sweep_stores()
            self._do_stores_gain = is_notable(run.best, before)
            if self._do_stores_gain:
                return
        self._sweep_windows(gap)

    def _sweep_windows(self, gap: float) -> None:
        run, start = self.run, self.run.point_of(self.run.best)
        if start is None:
            return

        def goes_on(point: Floats) -> bool:
            penalty, value = run.mixed_integer.rank(point, run.transcription)
            is_close = not penalty and relative_gap(value, run.board.bound) <= gap
            return run.meter.left > 0 and not (is_close or run.clock.is_over)

        with mapping_on(min(2, run.settings.threads or 2)) as map_:
            point = self._parts.sweep(start, map_, goes_on)
        if point is not start:
            run.offer_point(point, "neighbourhood")

    def _sweep_stores(self) -> None:
        """A store whose columns all belong to it alone can move while the others are held."""
        run, plant, best = self.run, self.run.plant, self.run.best
        if plant is None or (point := run.point_of(best)) is None:
            return
        primal, unit = point[: len(plant.cell_of)].copy(), run.mixed_integer.unit
        schedule = best.schedule.reshape(len(plant.places), len(plant.controls)).copy()
        copies = np.bincount(np.concatenate([store.columns for store in run.stores]))
        by_column, has_gained = plant.program.matrix.tocsc(), False
        with run.meter.limited(run.meter.stall_limit):
            for store in (store for store in run.stores if copies[store.columns].max() == 1):
                units = run.random.permutation(np.setdiff1d(unit[store.columns], -1))
                for first in range(0, len(units), _JOINT_UNITS):
                    run.check()
                    freed = np.append(units[first : first + _JOINT_UNITS], -1)
                    columns = store.columns[np.isin(unit[store.columns], freed)]
                    part = Store(columns, np.unique(by_column[:, columns].indices))
                    gain = self._improve(part, primal, schedule)
                    if gain is None:
                        break
                    has_gained |= gain
                else:
                    continue
                break
        if has_gained:
            run.offer_integers(primal, schedule, "neighbourhood")

    def _improve(self, store: Store, primal: Floats, schedule: np.ndarray) -> bool | None:
        """Change the arrays in place if that gains. None if the recursion does not suit."""
        run = self.run
        assert run.plant is not None
        plant, columns, _, members = part_of(run.plant, *store, primal)
        try:
            structure = Structure(plant, run.limits)
            if pass_work(structure, FEW_PIECES) > run.meter.left:
                return None
            plan = Recursion(structure, plant.program.cost, 0.0, run.limits).solve(FEW_PIECES)
        except Infeasible:  # the held columns meet their rows only within the tolerances
            return False
        except Unsuited:
            return None
        run.charge(plan.work + stage_work(structure))
        paths = zip(plant.switching, schedule.T[members], strict=True)
        present = plant.program.value(primal[columns])
        present += sum(rules.charge(path[None])[0] for rules, path in paths)
        if plan.primal is None or plan.value >= present - run.best.precision * abs(present):
            return False
        primal[columns], schedule[:, members] = plan.primal, plan.schedule
        return True
