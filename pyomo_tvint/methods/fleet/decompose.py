"""The method for fleets: column generation, and dives that fix one unit after another."""

from functools import cache, partial

import numpy as np

from ...continuous.highs import Highs
from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Floats
from ...runtime.threads import Mapper, mapping_on
from ...runtime.workers import Workers
from ..board import is_notable
from ..method import PLAIN, Declined, Method
from ..neighbourhoods.parts import branch_within
from ..run import Run
from ..settings import FAIR_GAP
from ..structure.fleet import SHARED, Fleet
from ..structure.stages import Infeasible, Unsuited
from ..through_time.slacks import Slacks, slacks_of
from .beam_pricing import BeamPricing, stage_models_of
from .bundles import MOST_BUNDLES, Bundles
from .columns import Columns
from .diving import CAREFUL, HASTY, Diver
from .exact_pricing import ExactPricing
from .grid_pricing import GridPricing
from .master import Column
from .pricing import Pricing
from .turns import Turns

_FREED_SHARE = 0.4  # of the units, for the next dive: enough to reach into every crowded cell
_LEAST_WORK, _MOST_ROUNDS = 1e9, 4  # of one call; about one dive in three gains
_PENALTY = 0.1  # times the model's, since the duals of shared rows gather no later cells

_Priced = tuple[Pricing, LinearProgram, Fleet]  # with the master's program and its units


class Decomposition(Method):
    """Dantzig-Wolfe decomposition. The first call solves the master and dives; later ones dive.

    A dive fixes a unit's continuous decisions along with its levels, although they could still give
    way. So in a linear fleet with decisions, the second call branches with all of them free.
    """

    name = "decomposition"
    _dives: "_Dives | None" = None
    _has_branched = False

    def share(self) -> float:
        return max(4.0, self.run.bulk)

    def tries(self) -> float:
        return 8 if self.run.best.violation else 2

    def declines(self) -> str | None:
        if self.run.is_plain:
            return PLAIN
        if self.run.board.bound == np.inf:
            return "the model is infeasible"
        return None if self.run.fleet else "the model is not many units that share a few rows"

    def prospect(self) -> float:
        """Further dives cannot beat the master's mixture by much."""
        best = self.run.best
        if self._dives is None or best.violation or not best.objective:
            return super().prospect()
        return min(super().prospect(), self._dives.loss / abs(best.objective))

    def call(self, gap: float) -> bool:
        with self.run.meter.limited(np.inf):  # a dive is judged as a whole
            if self._dives is None:
                self._dives = _Dives(self.run, self._pricing())
            elif self.run.is_linear and self.run.has_decisions and not self._has_branched:
                self._has_branched = True
                return self._dives.branch(gap / 2)
            return self._dives.go_on()

    def _pricing(self) -> _Priced:
        run, problem, fleet = self.run, self.run.equations, self.run.fleet
        assert fleet is not None
        if run.is_linear:
            shared = _PENALTY * problem.transcription.prices[fleet.unit_of_row == SHARED]
            relaxed = cache(partial(_relaxed, run))
            try:
                pricing = ExactPricing(problem, fleet, shared, relaxed, run.limits, run.clock)
            except Infeasible:
                run.prove(np.inf)
                raise Declined("a unit's own rows conflict") from None
            except Unsuited:
                pass
            else:
                return pricing, LinearProgram.of(problem.transcription), fleet
        slacks = slacks_of(problem, fleet.unit_of_column != SHARED)
        if slacks.leaves_decisions and not run.is_linear:
            is_known = run.best.objective < np.inf
            reference = problem.primal(run.best) if is_known else problem.transcription.guess
            with np.errstate(all="ignore"):
                on_grid = GridPricing(problem, fleet, reference)
            run.charge(on_grid.setup_work)
            return on_grid, on_grid.linear, on_grid.fleet
        if slacks.leaves_decisions:
            raise Declined("neither the recursion nor a beam can make the units' decisions")
        return _beam_pricing(run, slacks)


def _relaxed(run: Run) -> Floats | None:
    if not run.is_large_fleet:
        return run.linear_relaxation.primal
    highs = Highs(
        run.mixed_integer.program.relaxed(), run.clock, run.equations.transcription.steepness
    )
    highs.prefer_interior_point()
    return highs.solve().primal


def _beam_pricing(run: Run, slacks: Slacks) -> _Priced:
    problem, fleet, transcription = run.equations, run.fleet, run.equations.transcription
    assert fleet is not None
    reference = transcription.guess
    reference[slacks.columns] = transcription.lower[slacks.columns]
    linear = LinearProgram.of(transcription, None if transcription.is_linear else reference)
    models = stage_models_of(problem, fleet, slacks, reference)
    if models is None:
        raise Declined("some unit has no stages in time")
    pricing = BeamPricing(
        problem, fleet, linear, models, reference, _PENALTY * transcription.prices
    )
    return pricing, linear, fleet


class _Dives:
    """Solves the master, and then dives, frees some units of the best dive, and dives again."""

    def __init__(self, run: Run, priced: _Priced) -> None:
        (pricing, linear, fleet), enter = priced, run.resources.enter_context
        takes_turns = isinstance(pricing, GridPricing) and SHARED not in fleet.unit_of_column
        if len(fleet.members) > MOST_BUNDLES and not takes_turns:
            pricing = bundles = Bundles(pricing, linear, fleet, MOST_BUNDLES)
            fleet = bundles.fleet
        here = enter(mapping_on(run.settings.threads))
        price: Mapper = partial(here, partial(pricing.job, clock=run.clock))
        if run.executor is not None:
            price = enter(Workers(pricing.job, run.clock, run.executor)).map
        penalties = _PENALTY * run.equations.transcription.prices
        root = Columns(run, fleet, linear, penalties, pricing, price, here)
        if run.is_linear and (run.settings.rel_gap or 0.0) >= FAIR_GAP:
            _dive_hastily(run, fleet, root)
        if not root.converge():
            raise Declined("some unit finds no schedule")
        run.charge(root.work)
        if run.is_linear:
            _prove(run, root)
        self._run, self._fleet, self._root = run, fleet, root.master
        self._divers: list[Diver] | list[Turns]
        if takes_turns:
            assert isinstance(pricing, GridPricing)
            seeds = run.random.integers(2**32, size=len(CAREFUL)).tolist()
            self._divers = [Turns(fleet, root, pricing, run.clock, seed) for seed in seeds]
        else:
            self._divers = [Diver(run.equations, fleet, root, pace) for pace in CAREFUL]
        # An executor takes one list of tasks at a time.
        self._map = enter(mapping_on(run.settings.threads if run.executor is None else 1))
        self._is_freed = np.ones((len(self._divers), len(fleet.members)), bool)
        self._kept, self._value = list[Column](), np.inf

    @property
    def loss(self) -> float:
        """What the best dive costs beyond the master's mixture."""
        return self._value - self._root.value

    def go_on(self) -> bool:
        """Dive for a while, or until a dive pays. Return whether one is feasible and the best."""
        run, before, began, is_best = self._run, self._run.best, self._run.meter.spent, False
        for _ in range(_MOST_ROUNDS):
            is_best |= self._dive()
            has_paid = is_notable(run.best, before)
            if has_paid or run.meter.spent - began > _LEAST_WORK or run.board.bound == np.inf:
                break
        if is_best and isinstance(self._divers[0], Turns):
            run.post(is_best_on_grid=True)
        if run.best.violation:  # the other methods, or the report, can start from a near miss
            self._divers[0].adopt(self._kept)
            run.offer(run.evaluate_repaired(self._divers[0].schedule()), "decomposition")
        return is_best

    def branch(self, gap: float) -> bool:
        """Let HiGHS choose among the levels that the master's mixture or the best schedule uses."""
        run, root, program = self._run, self._root, self._run.mixed_integer.program
        (chosen,), upper = run.mixed_integer.chosen, program.upper.copy()
        start = None if run.best.violation else run.point_of(run.best)
        is_used = np.zeros(len(upper), bool) if start is None else start > 0.5
        for column in map(root.column, np.flatnonzero(root.shares > 0).tolist()):
            for member, path in zip(self._fleet.members[column.unit], column.path.T, strict=True):
                is_used[chosen[member][np.arange(len(path)), path]] = True
        binaries = np.concatenate([own.ravel() for own in chosen])
        upper[binaries[~is_used[binaries]]] = 0.0
        if (point := branch_within(run, program.lower, upper, gap, start)) is not None:
            run.offer_point(point, "decomposition")
        return not run.best.violation

    def _dive(self) -> bool:
        run, divers, is_best = self._run, self._divers, False
        before = sum(diver.work for diver in divers)
        if not all(list(self._map(type(divers[0]).dive, divers, self._is_freed))):
            raise Declined("HiGHS fails on the master")
        run.charge(sum(diver.work for diver in divers) - before)
        for diver in divers:
            run.clock.check()
            iterate = run.measure(diver.schedule())
            run.offer(iterate, "decomposition")
            is_best |= iterate.violation == 0 and iterate.rank <= run.best.rank
            if diver.value < self._value:
                self._kept, self._value = diver.choice(), diver.value
        for diver in divers:
            diver.adopt(self._kept)
        self._is_freed = run.random.random(self._is_freed.shape) < _FREED_SHARE
        return is_best


def _dive_hastily(run: Run, fleet: Fleet, root: Columns) -> None:
    """A rough master and one coarse dive often prove a loose `rel_gap`, which ends the search."""
    if root.generate((run.settings.rel_gap or 0.0) / 2):
        _prove(run, root)
        diver = Diver(run.equations, fleet, root, HASTY)
        if run.board.bound < np.inf and diver.dive(np.ones(len(fleet.members), bool)):
            run.charge(diver.work)
            run.offer(run.measure(diver.schedule()), "decomposition")


def _prove(run: Run, columns: Columns) -> None:
    master = columns.master
    if not columns.proves_infeasibility():
        return run.prove(columns.bound(columns.best_prices))
    run.prove(np.inf)
    name = run.equations.transcription.names.row(int(master.rows[np.abs(master.prices).argmax()]))
    run.post(detail=f"The units need more than shared limits such as {name} allow.")
