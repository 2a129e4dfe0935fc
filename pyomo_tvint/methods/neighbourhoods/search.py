"""The method that fixes most of the best schedule, and lets HiGHS decide the rest."""

from functools import cached_property

import numpy as np

from ...runtime.compiled import Floats
from ...runtime.threads import mapping_on
from ..settings import relative_gap
from .branching import LinearMethod
from .parts import Parts

_CHOICES_PER_SHARE = 5000  # a larger model gets work in proportion, so that one sweep ends


class Neighbourhoods(LinearMethod):
    """Sweeps over parts of the best schedule: see `Parts`."""

    name = "neighbourhoods"

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.run.mixed_integer, self.run.equations.whole, self.run.clock)

    def share(self) -> float:
        return 2 * max(1.0, self.run.mixed_integer.choices / _CHOICES_PER_SHARE)

    def tries(self) -> float:
        return 2

    def declines(self) -> str | None:
        is_lost = self.run.best.objective == np.inf
        return super().declines() or ("there is no schedule to start from" if is_lost else None)

    def call(self, gap: float) -> None:
        run, parts, start = self.run, self._parts, self.point_of(self.run.best)
        if start is None:
            return

        def goes_on(point: Floats, work: float) -> bool:
            run.charge(work)
            penalty, value = parts.rank(point)
            is_close = not penalty and relative_gap(value, run.board.bound) <= gap
            return run.meter.left > 0 and not (is_close or run.clock.is_over)

        with mapping_on(min(2, run.settings.threads or 2)) as map_:
            point = parts.sweep(start, run.random, map_, goes_on)
        if point is not start:
            self.offer(point, "neighbourhood")
