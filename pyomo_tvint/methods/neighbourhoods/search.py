"""Large neighbourhood search: free a part of the best schedule, and solve that part exactly."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...runtime.threads import mapping_on
from ..bellman.recursion import FEW_PIECES, Recursion, pass_work, stage_work
from ..board import is_notable
from ..method import NO_START, LinearMethod
from ..settings import relative_gap
from ..structure.plant import Part, Plant
from ..structure.stages import Infeasible, Unsuited
from ..structure.stores import Store, part_of
from ..structure.structure import Structure
from .parts import Parts

_JOINT_UNITS = 3  # in one recursion, whose states multiply with each


class Neighbourhoods(LinearMethod):
    """Each call is one sweep over the model.

    While that gains, a part is one store over the whole horizon, and the recursion solves it.
    Otherwise a part is a window of time, and HiGHS solves it: see `Parts`.
    """

    name = "neighbourhoods"
    _do_stores_gain = True

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.run)

    def share(self) -> float:
        return 2 * self.run.bulk

    def tries(self) -> float:
        return 2

    def declines(self) -> str | None:
        if reason := super().declines():
            return reason
        if self.run.board.bound == np.inf:
            return "the model is infeasible"
        return NO_START if self.run.best.objective == np.inf else None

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
        run, plant, best = self.run, self.run.plant, self.run.best
        if plant is None or (point := run.point_of(best)) is None:
            return
        primal, has_gained = point[: len(plant.cell_of)].copy(), False
        schedule = best.schedule.reshape(len(plant.control_columns), len(plant.controls)).copy()
        with run.meter.limited(run.meter.stall_limit), suppress(Unsuited):
            for part in self._store_parts(plant):
                run.check()
                with suppress(Infeasible):  # the held columns meet their rows only nearly
                    has_gained |= self._improve(part_of(plant, *part, primal), primal, schedule)
        if has_gained:
            run.offer_integers(primal, schedule, "neighbourhood")

    def _store_parts(self, plant: Plant) -> Iterator[Store]:
        """A few units of each store that can move alone, with all rows that read their columns."""
        stores, unit = self.run.stores, self.run.mixed_integer.unit
        copies = np.bincount(np.concatenate([store.columns for store in stores]))
        by_column = plant.program.matrix.tocsc()
        for own in (store.columns for store in stores if copies[store.columns].max() == 1):
            units = self.run.random.permutation(np.setdiff1d(unit[own], -1))
            for first in range(0, len(units), _JOINT_UNITS):
                columns = own[np.isin(unit[own], [-1, *units[first : first + _JOINT_UNITS]])]
                yield Store(columns, np.unique(by_column[:, columns].indices))

    def _improve(self, part: Part, primal: Floats, schedule: Ints) -> bool:
        """Write the part's optimum into the arrays if that gains, and return whether it does."""
        run, (plant, columns, _, members) = self.run, part
        structure = Structure(plant, run.limits)
        if pass_work(structure, FEW_PIECES) > run.meter.left:
            raise Unsuited("the part has too many states")
        plan = Recursion(structure, plant.program.cost, 0.0, run.limits).solve(FEW_PIECES)
        run.charge(plan.work + stage_work(structure))
        paths = zip(plant.switching, schedule.T[members], strict=True)
        present = plant.program.value(primal[columns])
        present += sum(rules.charge(path[None])[0] for rules, path in paths)
        if plan.primal is None or plan.schedule is None or plan.value >= present:
            return False
        primal[columns], schedule[:, members] = plan.primal, plan.schedule
        return True
