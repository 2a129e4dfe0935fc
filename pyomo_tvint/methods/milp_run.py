"""A search on a bare MILP: that of a model without a block, or of several time grids together."""

import numpy as np

from ..continuous.multipliers import with_integers_of
from ..continuous.optimizers import LpOptimizer
from ..continuous.transcription import Transcription
from ..problem.iterate import Iterate
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from .base_run import BaseRun, Observer
from .meter import Meter
from .mixed_integer import MixedInteger
from .settings import Settings
from .structure.plant import Plant


class MilpRun(BaseRun):
    """Its iterates have no schedule; their `primal` is a point of the MILP."""

    is_linear = is_alone = True
    is_plain = False

    def __init__(
        self,
        transcription: Transcription,
        mixed: MixedInteger,
        plant: Plant | None,
        settings: Settings,
        clock: Clock,
        observer: Observer | None = None,
    ) -> None:
        random = np.random.default_rng(settings.seed)
        super().__init__(settings, clock, Meter(clock), random, observer)
        self._transcription, self._mixed, self._plant = transcription, mixed, plant
        self.size = sum(mixed.program.matrix.shape)

    @property
    def transcription(self) -> Transcription:
        return self._transcription

    @property
    def mixed_integer(self) -> MixedInteger:
        return self._mixed

    @property
    def plant(self) -> Plant | None:
        return self._plant

    def point_of(self, iterate: Iterate) -> Floats | None:
        return iterate.primal

    def offer_point(self, point: Floats, move: str) -> None:
        point = np.where(self._mixed.program.is_integer, point.round(), point)
        penalty, value = self._mixed.rank(point, self._transcription)
        figures = value, value, np.array([penalty]), penalty, LpOptimizer.precision
        self.evaluations += 1
        self.offer(Iterate(self.best.schedule, *figures, point), move)

    def offer_integers(self, primal: Floats, schedule: Ints, move: str) -> None:
        found = with_integers_of(self._mixed.program, primal.round(), self.clock)
        self.charge(found.work)
        if found.primal is not None and found.dual is not None:
            self.offer_point(found.primal, move)

    def _figures(self, iterate: Iterate) -> tuple[int, float, float]:
        assert iterate.primal is not None
        worst = self._mixed.program.excess(iterate.primal).max() if iterate.violation else 0.0
        return self._mixed.cells, 0.0, float(worst)
